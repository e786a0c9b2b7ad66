//! A node with one radio, on Linux's own Wi-Fi stack: `mac80211_hwsim`, two hostapd access points with WPA2, and
//! wpa_supplicant.

use roamcast_lab::site::node_config;

use crate::ffmpeg::Clip;
use crate::support::*;

scenarios!([(ipv4, "auto", V4)] every_picture_survives_ten_roams);
scenarios!([(ipv6, "auto", V6)] a_roam_is_noticed_though_the_carrier_stays);

const NETWORK: &str = "roamcast";
const PASSPHRASE: &str = "only-for-the-lab";

/// Three radios that hear each other: two access points, and the node's station.
struct Air {
    station: Host,
    /// The access points' addresses.
    bssids: Vec<String>,
    control: String,
    _processes: Vec<Process>,
}

impl Air {
    /// Each access point is bridged to an agent's link. `prepare` is run on the station before it connects.
    fn new(site: &Site, agents: [&Agent; 2], prepare: &str) -> Result<Self> {
        let switches = &site.lab.switches;
        let station = site.lab.host("station")?;
        run_on_machine("modprobe -r mac80211_hwsim; modprobe mac80211_hwsim radios=3")?;
        for (radio, host) in [(0, &station), (1, switches), (2, switches)] {
            let resident = Process::spawn(&site.lab, "resident", host.command("sleep")?.arg("60"))?;
            let phy = format!("$(cat /sys/class/net/wlan{radio}/phy80211/name)");
            run_on_machine(&format!("iw phy {phy} set netns {}", resident.id()))?;
        }

        let mut processes = Vec::new();
        let mut bssids = Vec::new();
        for (agent, radio) in agents.into_iter().zip(["wlan1", "wlan2"]) {
            let file = site.lab.dir().join(format!("{radio}.conf"));
            let security = format!("wpa=2\nwpa_key_mgmt=WPA-PSK\nrsn_pairwise=CCMP\nwpa_passphrase={PASSPHRASE}");
            let link = &agent.router.link.name;
            std::fs::write(
                &file,
                format!("interface={radio}\nbridge={link}\nssid={NETWORK}\nhw_mode=g\nchannel=1\n{security}\n"),
            )?;
            let hostapd = Process::spawn(&site.lab, radio, switches.command("hostapd")?.arg(file))?;
            wait_until("the access point is up", || {
                Ok(execute(switches, &format!("iw dev {radio} info"))?.contains("ssid"))
            })?;
            bssids.push(switches.link(radio)?.mac.unwrap().to_string());
            processes.push(hostapd);
        }

        execute(&station, prepare)?;
        let control = site.lab.dir().join("supplicant").display().to_string();
        let file = site.lab.dir().join("supplicant.conf");
        let network = format!("network={{\nssid=\"{NETWORK}\"\npsk=\"{PASSPHRASE}\"\nscan_freq=2412\n}}");
        std::fs::write(&file, format!("ctrl_interface={control}\n{network}\n"))?;
        processes.push(Process::spawn(
            &site.lab,
            "supplicant",
            station.command("wpa_supplicant")?.args(["-i", "wlan0", "-c"]).arg(file),
        )?);
        Ok(Self { station, bssids, control, _processes: processes })
    }

    fn ask(&self, command: &str) -> String {
        execute(&self.station, &format!("wpa_cli -p {} -i wlan0 {command}", self.control)).unwrap_or_default()
    }

    /// The access point that the station is connected to, once it is.
    fn access_point(&self) -> Result<usize> {
        wait_for("the station is connected", || {
            let status = self.ask("status");
            let found = self.bssids.iter().position(|bssid| status.contains(&format!("bssid={bssid}")));
            Ok(found.filter(|_| status.contains("wpa_state=COMPLETED")))
        })
    }

    fn roam(&self) -> Result<usize> {
        let next = 1 - self.access_point()?;
        assert_eq!(self.ask(&format!("roam {}", self.bssids[next])).trim(), "OK");
        wait_until("the station has roamed", || Ok(self.access_point()? == next))?;
        Ok(next)
    }
}

fn run_on_machine(line: &str) -> Result<()> {
    let output = std::process::Command::new("sh").args(["-ec", line]).output()?;
    anyhow::ensure!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

/// Returns how often the carrier of the node's interface has come up meanwhile.
fn roam_under_video(site: &Site, interface: &str, prepare: &str, roams: usize) -> Result<u32> {
    let clip = Clip::encode(site)?;
    // A node hears no advertisement that it has not asked for, and so must notice each roam by itself.
    let [home, first, second] = agents(site, "advertisement-interval = \"1800s\"");
    let visited = [&first, &second];
    [&home, &first, &second].iter().try_for_each(|agent| agent.daemon.status().map(drop))?;
    let air = Air::new(site, visited, prepare)?;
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
