//! Linux's own Wi-Fi stack: `mac80211_hwsim`, two hostapd access points with WPA2, and wpa_supplicant.

use crate::support::*;

const NETWORK: &str = "roamcast";
const PASSPHRASE: &str = "only-for-the-lab";

/// Three radios that hear each other: two access points, and a station.
pub struct Air {
    pub station: Host,
    /// The access points' addresses.
    bssids: Vec<String>,
    control: String,
    _processes: Vec<Process>,
}

impl Air {
    /// Each access point is bridged to an agent's link. `prepare` is run on the station before it connects.
    pub fn bridged(site: &Site, agents: [&Agent; 2], prepare: &str) -> Result<Self> {
        let bridge = |agent: &Agent| (&site.lab.switches, format!("bridge={}", agent.router.link.name));
        Self::new(site, agents.map(bridge), prepare)
    }

    /// The access points are `wlan1` and `wlan2`, each in its host and with further lines for hostapd.
    pub fn new(site: &Site, places: [(&Host, String); 2], prepare: &str) -> Result<Self> {
        let station = site.lab.host("station")?;
        run_on_machine("modprobe -r mac80211_hwsim; modprobe mac80211_hwsim radios=3")?;
        for (radio, host) in [(0, &station), (1, places[0].0), (2, places[1].0)] {
            let resident = Process::spawn(&site.lab, "resident", host.command("sleep")?.arg("60"))?;
            let phy = format!("$(cat /sys/class/net/wlan{radio}/phy80211/name)");
            run_on_machine(&format!("iw phy {phy} set netns {}", resident.id()))?;
        }

        let mut processes = Vec::new();
        let mut bssids = Vec::new();
        for ((host, more), radio) in places.into_iter().zip(["wlan1", "wlan2"]) {
            let file = site.lab.dir().join(format!("{radio}.conf"));
            let security = format!("wpa=2\nwpa_key_mgmt=WPA-PSK\nrsn_pairwise=CCMP\nwpa_passphrase={PASSPHRASE}");
            std::fs::write(
                &file,
                format!("interface={radio}\n{more}\nssid={NETWORK}\nhw_mode=g\nchannel=1\n{security}\n"),
            )?;
            let hostapd = Process::spawn(&site.lab, radio, host.command("hostapd")?.arg(file))?;
            wait_until("the access point is up", || {
                Ok(execute(host, &format!("iw dev {radio} info"))?.contains("ssid"))
            })?;
            bssids.push(host.link(radio)?.mac.unwrap().to_string());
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

    pub fn ask(&self, command: &str) -> String {
        execute(&self.station, &format!("wpa_cli -p {} -i wlan0 {command}", self.control)).unwrap_or_default()
    }

    /// The access point that the station is connected to, once it is.
    pub fn access_point(&self) -> Result<usize> {
        wait_for("the station is connected", || {
            let status = self.ask("status");
            let found = self.bssids.iter().position(|bssid| status.contains(&format!("bssid={bssid}")));
            Ok(found.filter(|_| status.contains("wpa_state=COMPLETED")))
        })
    }

    pub fn roam(&self) -> Result<usize> {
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
