//! Video from the real ffmpeg, in the datagrams that it makes by default, with every MTU at 1500.

use std::process::Command;

use crate::fragments::assert_no_slow_path;
use crate::support::*;

scenarios! {
    [(xdp, "xdp", V4), (xdp_ipv6, "xdp", V6)]
    every_picture_survives_a_move_and_a_failing_provider,
}

const VIDEO: SocketAddrV4 = SocketAddrV4::new(*GROUP.ip(), 1234);
const PROVIDERS: [&str; 2] = ["198.18.0.1", "198.18.0.2"];
const QUIET: &str = "-nostdin -v error";
/// Two seconds, with enough noise for each picture to take a run of full-size datagrams.
const ENCODE: &str = "-f lavfi -i testsrc2=size=320x240:rate=25,noise=alls=20:allf=t -t 2 -c:v mpeg2video -q:v 5";
const CHECKSUMS: &str = "-fps_mode passthrough -flush_packets 1 -f framemd5 -";
const CLIP: &str = "clip.nut";
/// Pictures to watch after each event.
const PICTURES: usize = 25;

fn every_picture_survives_a_move_and_a_failing_provider(site: &Site) -> Result<()> {
    let clip = encode_clip(site)?;
    let [home, other_home, first, second] = agents(site, "");
    // A visitor from the other home makes that a provider too.
    let others = [Member::at(site, &other_home, 10, &first)?, Member::at(site, &other_home, 11, &second)?];
    let Member { receiver, node } = Member::new(site.node(1, 10, 2, "")?)?;
    home.daemon.status()?;
    node.move_to(&first)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    receiver.follow(&stream)?;
    await_merging(&first)?;
    stream.stop();
    let url = format!("udp://{}", socket_in_family(site.lab.family, VIDEO));
    let mut player = ffmpeg(site, &node.host, &format!("-analyzeduration 500000 -i {url} {CHECKSUMS}"))?;
    let player = Process::spawn(&site.lab, "player", &mut player)?;
    let socket = format!(":{:04X} ", VIDEO.port());
    wait_until("ffmpeg listens", || Ok(execute(&node.host, "cat /proc/net/udp /proc/net/udp6")?.contains(&socket)))?;
    // A NIC hands one flow to one CPU. Behind a veth that is the sender's, so the sender must not wander.
    let send = format!("-c 0 ffmpeg {QUIET} -re -stream_loop 60 -i {CLIP} -c copy -f mpegts {url}?ttl=16");
    let mut camera = site.source.command("taskset")?;
    let _camera = Process::spawn(&site.lab, "camera", camera.current_dir(site.lab.dir()).args(send.split(' ')))?;
    let watch = || {
        let seen = checksums(&player.output()).len();
        wait_until("more pictures are decoded", || Ok(checksums(&player.output()).len() >= seen + PICTURES))
    };
    watch()?;
    // From here on, the node is a member for ffmpeg alone.
    drop(receiver);

    node.ports[1].plug(&second.router.link)?;
    await_drops(&node.daemon, "duplicate", drops(&node.daemon, "duplicate")? + 100)?;
    await_merging(&second)?;
    node.ports[0].unplug()?;
    wait_until("the node has left", || Ok(home.daemon.show("bindings")?.len() == 1))?;
    watch()?;

    home.router.uplink.divert(None)?;
    watch()?;

    let output = player.output();
    let decoded = checksums(&output);
    let damaged = decoded.iter().zip(clip.iter().cycle()).filter(|(decoded, sent)| decoded != sent).count();
    assert_eq!(damaged, 0, "of {} pictures", decoded.len());
    let agents = [&home, &other_home, &first, &second];
    assert_no_slow_path(agents.map(|agent| &agent.daemon));
    assert_no_slow_path([&node, &others[0].node, &others[1].node].map(|node| &node.daemon));
    for agent in agents {
        let forwarded = |path| agent.daemon.counter("group_forwarded_packets_total", &[path]);
        assert!(forwarded("xdp")? > 0 && forwarded("tc")? == 0, "agent {}", agent.router.number);
    }
    for provider in [&home, &other_home] {
        assert!(provider.daemon.counter("fragmented_packets_total", &[])? > 2 * PICTURES as u64);
    }
    for agent in [&first, &second] {
        assert!(agent.daemon.counter("reassembled_packets_total", &[])? > 2 * PICTURES as u64);
    }
    Ok(())
}

/// Waits until the agent has both providers, and drops the copies of one.
fn await_merging(agent: &Agent) -> Result<()> {
    await_feeds(agent, &PROVIDERS)?;
    await_drops(&agent.daemon, "duplicate", drops(&agent.daemon, "duplicate")? + 100)
}

/// Encodes the clip beforehand, so that sending it costs little. Returns the checksums of its pictures.
fn encode_clip(site: &Site) -> Result<Vec<String>> {
    let run = |arguments: &str| {
        let output = ffmpeg(site, &site.source, arguments)?.output()?;
        anyhow::ensure!(output.status.success(), "ffmpeg {arguments}: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?)
    };
    run(&format!("{ENCODE} {CLIP}"))?;
    let pictures = checksums(&run(&format!("-i {CLIP} {CHECKSUMS}"))?);
    assert_eq!(pictures.len(), 50);
    Ok(pictures)
}

fn ffmpeg(site: &Site, host: &Host, arguments: &str) -> Result<Command> {
    let mut command = host.command("ffmpeg")?;
    command.current_dir(site.lab.dir()).args(QUIET.split(' ')).args(arguments.split(' '));
    Ok(command)
}

/// The last field of each finished line that `framemd5` prints for a picture.
fn checksums(listing: &str) -> Vec<String> {
    let pictures = listing.split_inclusive('\n').filter(|line| line.starts_with("0,") && line.ends_with('\n'));
    pictures.filter_map(|line| line.split_whitespace().last()).map(str::to_owned).collect()
}
