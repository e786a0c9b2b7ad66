//! A node that goes by its speed, from the real gpsd or from a command.

use crate::support::*;

scenarios! {
    [(xdp, "xdp", V4)]
    gpsd_tells_when_it_slows_down,
    a_command_does_too_and_may_fail,
}

/// Its agents take any stay for a long one, so that only the speed keeps them off the tree.
const AGENTS: &str = "strategy = \"predictive\"\npredictive.threshold = \"0s\"";

fn await_log(daemon: &Daemon, text: &str) -> Result<()> {
    wait_until(&format!("the log has {text:?}"), || Ok(daemon.process.output().contains(text)))
}

/// The node moves while it is fast, and then `slow_down` is called.
fn assert_joins_only_when_slow(site: &Site, member: &Member, slow_down: impl FnOnce() -> Result<()>) -> Result<()> {
    let [home, foreign] = agents(site, &format!("{PATIENT}\n{AGENTS}"));
    await_log(&member.node.daemon, "the speed is known")?;
    home.daemon.status()?;
    member.node.move_to(&home)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    member.receiver.follow(&stream)?;
    foreign.daemon.status()?;
    member.node.leave()?;
    member.node.move_to(&foreign)?;
    let first = member.receiver.follow(&stream)?;
    await_feeds(&foreign, &["198.18.0.1"])?;
    assert_eq!(foreign.daemon.counter("tree_changes_total", &["join"])?, 0);
    slow_down()?;
    await_feeds(&foreign, &["tree"])?;
    assert_whole(&member.receiver, &stream, first);
    Ok(())
}

/// NMEA 0183's recommended minimum and fix data, at a speed in knots.
fn sentences(second: u32, knots: u32) -> String {
    let time = format!("12{:02}{:02}.00", second / 60 % 60, second % 60);
    let place = "4807.038,N,01131.000,E";
    let bodies = [
        format!("GPRMC,{time},A,{place},{knots}.0,084.4,150625,,,A"),
        format!("GPGGA,{time},{place},1,08,0.9,545.4,M,46.9,M,,"),
    ];
    bodies.map(|body| format!("${body}*{:02X}\r\n", body.bytes().fold(0, |sum, byte| sum ^ byte))).concat()
}

fn gpsd_tells_when_it_slows_down(site: &Site) -> Result<()> {
    let member = Member::new(site.node(1, 10, 1, "speed.gpsd = \"127.0.0.1:2947\"")?)?;
    let host = &member.node.host;
    execute(host, "ip link set lo up")?;
    // The node was there first, and has to try again.
    await_log(&member.node.daemon, "gpsd at 127.0.0.1:2947")?;
    let mut gpsd = host.command("unshare")?;
    // Its shared memory is then its own.
    gpsd.arg("--ipc").arg(program("gpsd")).args(["--foreground", "--nowait", "udp://127.0.0.1:10110"]);
    let _gpsd = Process::spawn(&site.lab, "gpsd", &mut gpsd)?;
    let receiver_at = |first_second: u32, knots: u32| {
        let socket = sender(host)?;
        let mut seconds = first_second..;
        let send =
            move |_: &[u8]| _ = socket.send_to(sentences(seconds.next().unwrap(), knots).as_bytes(), "127.0.0.1:10110");
        anyhow::Ok(Stream::paced(10, None, send))
    };
    let mut receiver = receiver_at(0, 30)?;
    assert_joins_only_when_slow(site, &member, || {
        receiver = receiver_at(1800, 1)?;
        Ok(())
    })
}

fn a_command_does_too_and_may_fail(site: &Site) -> Result<()> {
    let file = site.lab.dir().join("speed");
    std::fs::write(&file, "fast\n")?;
    let keys = format!("speed.command = \"cat {}\"\nprediction.speed-threshold = 10", file.display());
    let member = Member::new(site.node(1, 10, 1, &keys)?)?;
    await_log(&member.node.daemon, "speed.command: it prints \"fast\"")?;
    std::fs::write(&file, "10.5\n")?;
    assert_joins_only_when_slow(site, &member, || Ok(std::fs::write(&file, "9.5")?))?;
    std::fs::remove_file(&file)?;
    await_log(&member.node.daemon, "speed.command: it ended with exit status: 1")
}
