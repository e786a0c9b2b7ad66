//! `roamcast doctor`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal;
use roamcast_lab::site::node_config;

use crate::support::*;

scenarios! {
    [(ipv4, "xdp", V4), (ipv6, "xdp", V6)]
    it_finds_each_fault_of_a_host_and_changes_nothing,
    it_tells_what_running_daemons_know,
}

struct Report(Vec<Value>);

impl Report {
    fn of(host: &Host, config: &Path) -> Result<Self> {
        Self::by(&mut host.command(BINARY)?, config)
    }

    fn by(roamcast: &mut Command, config: &Path) -> Result<Self> {
        let output = roamcast.args(["doctor", "--json", "-c"]).arg(config).output()?;
        let report = Self(serde_json::from_slice(&output.stdout)?);
        assert_eq!(output.status.success(), report.failures().is_empty(), "{output:?}");
        assert!(report.0.iter().all(|row| (row["status"] == "ok") == row["remedy"].is_null()), "{output:?}");
        Ok(report)
    }

    fn failures(&self) -> Vec<&Value> {
        self.0.iter().filter(|row| row["status"] == "fail").collect()
    }

    #[track_caller]
    fn row(&self, check: &str, subject: &str) -> &Value {
        let row = self.0.iter().find(|row| row["check"] == check && row["subject"] == subject);
        row.unwrap_or_else(|| panic!("no {check} of {subject} in {:#}", json!(self.0)))
    }
}

fn save(site: &Site, name: &str, config: &str) -> Result<PathBuf> {
    let path = site.lab.dir().join(name);
    fs::write(&path, text_in_family(site.lab.family, &format!("run-dir = \"run\"\n{config}")))?;
    Ok(path)
}

/// The command in a remedy.
fn command(row: &Value) -> &str {
    let mut clauses = row["remedy"].as_str().unwrap().split(", ");
    clauses.find(|clause| clause.starts_with("ip ") || clause.starts_with("sysctl ")).unwrap()
}

fn it_finds_each_fault_of_a_host_and_changes_nothing(site: &Site) -> Result<()> {
    let (family, router) = (site.lab.family, site.router(1)?);
    let (host, config) = (&router.host, save(site, "agent.toml", &site.agent_config(1, ""))?);
    let state = || execute(host, "ip -d link; ip route show table all; sysctl -a -r '^net.ipv..conf'; ip maddress");
    wait_until("both links are up", || Ok(host.link("eth0")?.running && host.link("eth1")?.running))?;
    let (before, report) = (state()?, Report::of(host, &config)?);
    assert_eq!((report.failures(), state()?), (vec![], before));
    assert!(!site.lab.dir().join("run").exists());
    for (check, subject) in [("kernel", "version"), ("kernel", "bpf"), ("rings", "eth0"), ("offloads", "eth1")] {
        assert_eq!(report.row(check, subject)["status"], "ok");
    }
    assert_eq!(report.row("peers", "all")["status"], "unknown");
    assert!(report.row("clock", "time of day").is_object());

    let unprivileged =
        Report::by(host.command("setpriv")?.args(["--bounding-set=-net_bind_service,-sys_admin", BINARY]), &config)?;
    assert_eq!(unprivileged.failures()[0]["detail"], "this process lacks CAP_NET_BIND_SERVICE");
    assert_eq!([&report, &unprivileged].map(|report| &report.row("privileges", "pins")["status"]), ["ok", "warn"]);

    let stray = save(site, "stray.toml", &site.agent_config(1, "").replace("198.18.1.11", "198.18.7.11"))?;
    let line = 1 + fs::read_to_string(&stray)?.lines().position(|line| line.ends_with("11\"")).unwrap();
    for command in ["check", "doctor"] {
        let said = execute(host, &format!("{BINARY} {command} -c {} 2>&1", stray.display()))?;
        let expected = [&format!("stray.toml:{line}: "), "198.18.7.11 is outside", "use an address in 198.18.1.0/24"];
        assert!(expected.iter().all(|words| said.contains(&text_in_family(family, words))), "{said}");
    }

    // Each remedy is carried out as it is written.
    let own: &[_] = family.pick(
        &[
            ("sysctl net.ipv4.ip_forward=0", "forwarding", "IPv4", "fail"),
            ("sysctl net.ipv4.conf.eth1.forwarding=0", "forwarding", "IPv4", "fail"),
            ("sysctl net.ipv4.conf.all.rp_filter=1", "reverse-path", "eth1", "warn"),
            ("ip link set eth1 mtu 500", "mtu", "eth1", "fail"),
        ][..],
        &[
            ("sysctl net.ipv6.conf.all.forwarding=0", "forwarding", "IPv6", "fail"),
            ("sysctl net.ipv6.conf.eth1.disable_ipv6=1", "ipv6", "eth1", "fail"),
        ],
    );
    let common =
        [("ip link set eth0 mtu 1510", "mtu", "eth0", "warn"), ("ip link set eth1 down", "interface", "eth1", "fail")];
    for (fault, check, subject, status) in common.iter().chain(own) {
        execute(host, fault)?;
        let report = Report::of(host, &config)?;
        assert_eq!(report.row(check, subject)["status"], *status, "{fault}");
        execute(host, command(report.row(check, subject)))?;
        wait_until(&format!("{fault} is mended"), || {
            Ok(Report::of(host, &config)?.row(check, subject)["status"] == "ok")
        })?;
    }

    execute(host, "ip address flush eth0; ip address flush eth1; ip link set eth1 mtu 9000")?;
    let report = Report::of(host, &config)?;
    for (check, subject, status) in [
        ("address", "198.18.0.1", "fail"),
        ("address", "eth1", "fail"),
        ("route", "198.18.0.0/26", "warn"),
        ("xdp", "eth1", "warn"),
    ] {
        assert_eq!(report.row(check, &text_in_family(family, subject))["status"], status, "{check} of {subject}");
    }

    // A bridge has no native XDP. Kernels before 6.3 do not say so.
    execute(host, "ip link delete eth1; ip link add eth1 up type bridge; ip link set eth0 master eth1")?;
    wait_until("the bridge is up", || Ok(host.link("eth1")?.running))?;
    assert_ne!(Report::of(host, &config)?.row("xdp", "eth1")["status"], "ok");
    Ok(())
}

fn it_tells_what_running_daemons_know(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "peer-timeout = \"300ms\"");
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let (first, home_agent) = (receiver.follow(&stream)?, text_in_family(site.lab.family, "198.18.0.1"));
    let visited = || Report::of(&foreign.router.host, &foreign.daemon.config);
    wait_until("the peer answers", || Ok(visited()?.row("peers", &home_agent)["status"] == "ok"))?;
    assert_eq!(visited()?.row("xdp", "eth0")["detail"], "the daemon has attached native XDP");
    let report = Report::of(&node.host, &node.daemon.config)?;
    assert_eq!((report.failures(), &report.row("peers", &home_agent)["status"]), (vec![], &json!("ok")));
    assert_whole(&receiver, &stream, first);

    let host = site.lab.host("stranger")?;
    site.lab.cable(&host, "wlan0")?.plug(&foreign.router.link)?;
    let stranger = Daemon::start(&site.lab, &host, &node_config(1, 11, 1, "").replace("5555", "6666"))?;
    wait_until("the wrong key is suspected", || {
        let report = Report::of(&host, &stranger.config)?;
        Ok(report.failures().iter().any(|row| row["remedy"].to_string().contains("same spi, algorithm and key")))
    })?;

    home.daemon.process.signal(Signal::SIGSTOP)?;
    wait_until("the peer is missed", || Ok(visited()?.row("peers", &home_agent)["status"] == "fail"))
}
