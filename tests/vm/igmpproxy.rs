//! Debian's igmpproxy and roamcast as proxies on one network: the times to join, to leave and to resume after a move.

use std::time::Instant;

use roamcast_lab::site::Router;

use crate::support::*;

scenarios!([(ipv4, "auto", V4)] roamcast_leaves_and_resumes_sooner);

const RATE: u32 = 200;
const ROUNDS: u8 = 3;
const IGMPPROXY: &str = "quickleave\nphyint eth0 upstream\nphyint eth1 downstream\n";
const ROAMCAST: &str = "[agent]\nuplink = \"eth0\"\n[[agent.link]]\ninterface = \"eth1\"\n";

fn roamcast_leaves_and_resumes_sooner(site: &Site) -> Result<()> {
    let routers = [1, 2, 3, 4].map(|number| site.router(number).unwrap());
    let ours = [0, 1].map(|index| Daemon::start(&site.lab, &routers[index].host, ROAMCAST).unwrap());
    ours.iter().try_for_each(|daemon| daemon.status().map(drop))?;
    let file = site.lab.dir().join("igmpproxy.conf");
    std::fs::write(&file, IGMPPROXY)?;
    let _theirs = [2, 3].map(|index| {
        let mut command = routers[index].host.command("igmpproxy").unwrap();
        let process = Process::spawn(&site.lab, &format!("igmpproxy{index}"), command.arg("-n").arg(&file)).unwrap();
        let has_started = || Ok(execute(&routers[index].host, "cat /proc/net/ip_mr_vif")?.contains("eth1"));
        wait_until("igmpproxy routes", has_started).map(|()| process).unwrap()
    });

    let ours = measure(site, "roamcast", [&routers[0], &routers[1]], 0)?;
    let theirs = measure(site, "igmpproxy", [&routers[2], &routers[3]], ROUNDS)?;
    assert!(ours[1] < theirs[1] && ours[2] < theirs[2]);
    Ok(())
}

/// The medians of the three times. Each round has a group and a host of its own.
fn measure(site: &Site, name: &str, [old, new]: [&Router; 2], first: u8) -> Result<[Duration; 3]> {
    let mut rounds = Vec::new();
    for round in first..first + ROUNDS {
        let (host, group) = (site.lab.host(&format!("host{round}"))?, group(10 + round));
        let address = |router: &Router| format!("198.18.{}.{}/24", router.number, 50 + round);
        let port = site.lab.connect(&host, "eth0", &address(old), &old.link)?;
        host.add_route("0.0.0.0/0", "eth0", Some(&format!("198.18.{}.1", old.number)))?;
        let stream = Stream::start(&site.source, group, RATE)?;
        stream.run_for(RATE)?;
        let first_after = |receiver: &Receiver, moment: Instant| {
            // A host that has moved may have to wait for a general query.
            for _ in 0..300 {
                if let Some(sent) = receiver.first_sent_after(moment).and_then(|arrival| arrival.sent()) {
                    return Ok(sent - moment);
                }
                stream.run_for(RATE)?;
            }
            anyhow::bail!("{name} brings nothing")
        };

        let asked = Instant::now();
        let receiver = Receiver::open(&host, group)?;
        let join = first_after(&receiver, asked)?;
        stream.run_for(2 * RATE)?;

        let capture = Capture::arriving(&host, "eth0")?;
        let is_data = |frame: &[u8]| ip::parse(&frame[14..]).is_ok_and(|packet| packet.protocol.0 == 17);
        let count = || capture.frames().iter().filter(|frame| is_data(&frame.bytes)).count() as u32;
        drop(receiver);
        let mut after = count();
        let before = after;
        while {
            stream.run_for(RATE)?;
            std::mem::replace(&mut after, count()) != after
        } {}
        let leave = Duration::from_secs(1) * (after - before) / RATE;

        let receiver = Receiver::open(&host, group)?;
        first_after(&receiver, Instant::now())?;
        stream.run_for(12 * RATE)?;
        port.plug(&new.link)?;
        let (old_address, new_address) = (address(old), address(new));
        let gateway = format!("198.18.{}.1", new.number);
        execute(&host, &format!("ip address add {new_address} dev eth0; ip route replace default via {gateway}"))?;
        execute(&host, &format!("ip address del {old_address} dev eth0"))?;
        let moved = Instant::now();
        sender(&host)?.send_to(b"", (SOURCE, 9))?;
        let resume = first_after(&receiver, moved)?;
        println!("{name}: join {join:.1?}, leave {leave:.1?}, resume {resume:.1?}");
        rounds.push([join, leave, resume]);
    }
    Ok([0, 1, 2].map(|kind| {
        rounds.sort_by_key(|times| times[kind]);
        rounds[rounds.len() / 2][kind]
    }))
}
