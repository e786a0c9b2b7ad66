//! A node with one radio, and a plain station, between two real access points.

use roamcast_lab::site::node_config;

use crate::air::Air;
use crate::ffmpeg::Clip;
use crate::support::*;

scenarios!([(ipv4, "auto", V4)] every_picture_survives_ten_roams);
scenarios!([(ipv6, "auto", V6)] a_roam_is_noticed_though_the_carrier_stays);
scenarios!([(ipv4, "auto", V4), (ipv6, "auto", V6)] a_plain_station_gets_copies_of_its_own_wherever_it_associates);

/// Returns how often the carrier of the node's interface has come up meanwhile.
fn roam_under_video(site: &Site, interface: &str, prepare: &str, roams: usize) -> Result<u32> {
    let clip = Clip::encode(site)?;
    // A node hears no advertisement that it has not asked for, and so must notice each roam by itself.
    let [home, first, second] = agents(site, "advertisement-interval = \"1800s\"");
    let visited = [&first, &second];
    [&home, &first, &second].iter().try_for_each(|agent| agent.daemon.status().map(drop))?;
    let air = Air::bridged(site, visited, prepare)?;
    let config = node_config(1, 10, 1, "replay = \"1s\"").replace("wlan0", interface);
    let node = Daemon::start(&site.lab, &air.station, &config)?;
    let await_registration =
        |at: usize| wait_until("the node is a visitor", || Ok(visited[at].daemon.show("visitors")?.len() == 1));
    await_registration(air.access_point()?)?;
    let receiver = Receiver::open(&air.station, GROUP)?;
    receiver.follow(&Stream::start(&site.source, GROUP, 100)?)?;
    let showing = clip.show(site, &air.station, "")?;
    showing.watch()?;

    let carrier_ups = air.station.link(interface)?.carrier_ups;
    for _ in 0..roams {
        await_registration(air.roam()?)?;
        showing.watch()?;
    }
    showing.assert_intact();
    let [handoffs, replayed, gaps] = ["handoff_seconds_count", "replayed_packets_total", "replay_gaps_total"]
        .map(|name| node.counter(name, &[]).unwrap());
    println!("{roams} roams: {handoffs} handoffs, {replayed} datagrams replayed");
    assert!(handoffs > roams as u64 && replayed >= roams as u64 && gaps == 0, "{gaps} gaps");
    Ok(air.station.link(interface)?.carrier_ups - carrier_ups)
}

fn every_picture_survives_ten_roams(site: &Site) -> Result<()> {
    roam_under_video(site, "wlan0", "true", 10).map(drop)
}

/// mac80211 drops the carrier at each roam, which a driver that roams in its firmware does not. A bond that monitors
/// nothing hides that from the node.
fn a_roam_is_noticed_though_the_carrier_stays(site: &Site) -> Result<()> {
    let bond =
        "ip link add radio type bond mode active-backup miimon 0; ip link set wlan0 master radio; ip link set radio up";
    assert_eq!(roam_under_video(site, "radio", bond, 3)?, 0);
    Ok(())
}

/// Each agent's link is its own radio. The station sends nothing after a roam, and keeps its first address.
fn a_plain_station_gets_copies_of_its_own_wherever_it_associates(site: &Site) -> Result<()> {
    let routers = [site.router(1)?, site.router(2)?];
    let air = Air::new(site, routers.each_ref().map(|router| (&router.host, String::new())), "true")?;
    let slow_leave = membership(site.lab.family, "last-member-interval = \"25s\"");
    let agents = routers.each_ref().map(|router| {
        let radio = format!("wlan{}", router.number);
        router.host.add_address(&radio, &format!("198.19.{}.1/24", router.number)).unwrap();
        let family = site.lab.family.pick("ipv4", "ipv6");
        let link = format!("[[agent.link]]\ninterface = \"{radio}\"\ndelivery = \"unicast\"");
        let config = format!("[agent]\nfamily = \"{family}\"\nuplink = \"eth0\"\n{slow_leave}\n{link}");
        Daemon::start(&site.lab, &router.host, &config).unwrap()
    });
    agents.iter().try_for_each(|agent| agent.status().map(drop))?;
    let mut at = air.access_point()?;
    air.station.add_address("wlan0", &format!("198.19.{}.50/24", at + 1))?;
    air.station.add_route("0.0.0.0/0", "wlan0", None)?;
    let (receiver, stream) = (Receiver::open(&air.station, GROUP)?, Stream::start(&site.source, GROUP, 200)?);
    let mac = air.station.link("wlan0")?.mac.unwrap();

    for _ in 0..4 {
        receiver.follow(&stream)?;
        let capture = Capture::arriving(&air.station, "wlan0")?;
        assert_flows(&receiver, &stream);
        let is_data = |frame: &&[u8]| ip::parse(&frame[14..]).is_ok_and(|packet| packet.protocol.0 == 17);
        let frames = capture.frames().clone();
        let destinations =
            Vec::from_iter(frames.iter().map(|frame| &frame.bytes[..]).filter(is_data).map(|frame| &frame[..6]));
        assert!(destinations.len() >= 200 && destinations.iter().all(|to| *to == mac.0));
        // An access point counts for a station only the frames that it sends to that one, and has acknowledged.
        let dump = execute(&routers[at].host, &format!("iw dev wlan{} station get {mac}", at + 1))?;
        let sent = dump.lines().find_map(|line| line.trim().strip_prefix("tx packets:")).unwrap();
        assert!(sent.trim().parse::<usize>()? >= 200, "{dump}");

        // A station that roams says nothing to its old access point, and one that disconnects does.
        air.ask("disconnect");
        wait_until("the group has stopped", || Ok(row(&agents[at], GROUP)?.is_null()))?;
        air.ask("reconnect");
        air.access_point()?;
        receiver.follow(&stream)?;
        let since = receiver.arrivals().len() - 1;
        at = air.roam()?;
        receiver.follow(&stream)?;
        let numbers = Vec::from_iter(receiver.arrivals()[since..].iter().filter_map(|arrival| arrival.number()));
        println!("a roam cost {} ms", 5 * numbers.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap());
    }
    Ok(())
}
