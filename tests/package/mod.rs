//! The Debian package: installed, run as its unit says, upgraded and purged.

mod machine;
mod service;

use std::fs;

use nix::sys::signal::Signal;

use self::machine::Machine;
use self::service::Service;
use crate::support::*;

scenarios! {
    [(ipv4, "xdp", V4)]
    it_installs_and_serves_with_just_the_units_capabilities,
}

const CONFIG: &str = "/etc/roamcast/roamcast.toml";

fn it_installs_and_serves_with_just_the_units_capabilities(site: &Site) -> Result<()> {
    let (package, router, foreign) = (machine::package(site)?, site.router(1)?, site.agent(2, "")?);
    let machine = Machine::new(site, &router.host)?;
    machine.install(&package)?;
    assert_complete(&machine)?;

    let service = Service::prepare(&machine, site)?;
    let configure = |text: &str| machine.execute(&format!("umask 027; cat >{CONFIG} <<'END'\n{text}\nEND"));
    let reloads = || anyhow::Ok(service.command(service.get("ExecReload"))?.output()?.status.success());
    configure(&site.agent_config(1, "").replace("198.18.1.11", "198.18.1.99"))?;
    let mut daemon = service.start(site)?;
    service.await_notice("WATCHDOG=1")?;
    let status = fs::read_to_string(format!("/proc/{}/status", daemon.id()))?;
    assert!(status.contains("CapEff:\t000000c000003400") && !status.contains("Uid:\t0\t"), "{status}");
    let Member { receiver, node } = Member::new(site.node(1, 10, 1, "")?)?;
    node.move_to(&foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let first = receiver.follow(&stream)?;
    let doctor = service.command(&format!("roamcast doctor -c {CONFIG}"))?.output()?;
    assert!(doctor.status.success(), "{}", String::from_utf8_lossy(&doctor.stdout));

    configure("[agent]")?;
    assert!(!reloads()?);
    configure(&site.agent_config(1, ""))?;
    assert!(reloads()?);
    site.node(1, 11, 1, "")?.move_to(&foreign)?;

    // A crash, and then an upgrade.
    machine.install(&package)?;
    for signal in [Signal::SIGKILL, service.get("RestartKillSignal").parse()?] {
        daemon.signal(signal)?;
        assert_eq!(daemon.wait()?.success(), signal != Signal::SIGKILL);
        stream.run_for(100)?;
        daemon = service.start(site)?;
        stream.run_for(100)?;
    }
    assert_whole(&receiver, &stream, first);
    assert!(machine.execute("roamcast show bindings")?.contains("198.18.1.10"));
    node.move_onto(&router.link)?;
    assert_flows(&receiver, &stream);

    daemon.signal(Signal::SIGTERM)?;
    assert!(daemon.wait()?.success());
    let entries: Vec<Value> = daemon.output().lines().map(serde_json::from_str).collect::<Result<_, _>>()?;
    assert!(!entries.is_empty() && entries.iter().all(|entry| entry["level"] != "error"), "{entries:?}");
    assert!(router.host.link("roamcast0").is_err() && router.host.link("eth0")?.xdp_program.is_none());
    assert_eq!(machine.execute("find /run/roamcast -name '*198.18*'")?, "");

    machine.execute("dpkg --no-triggers --purge roamcast")?;
    let left =
        machine.execute("find /etc/roamcast /var/lib /usr/bin /usr/lib/systemd -maxdepth 2 -name 'roamcast*'")?;
    assert_eq!(left, format!("/etc/roamcast\n{CONFIG}\n"));
    Ok(())
}

fn assert_complete(machine: &Machine) -> Result<()> {
    assert_eq!(machine.execute("dpkg --verify roamcast")?, "");
    let verify = "systemd-analyze verify roamcast.service roamcast@ipv6.service run-roamcast-bpf.mount";
    // It only warns of a key that it does not know.
    assert!(!machine.execute(verify)?.contains("roamcast"), "{:?}", machine.execute(verify));
    assert!(machine.execute("man roamcast-run | cat")?.contains("--log-format"));
    let complete = "source /usr/share/bash-completion/completions/roamcast; COMP_WORDS=(roamcast doc); COMP_CWORD=1
                    _roamcast roamcast doc roamcast; echo $COMPREPLY";
    assert_eq!(machine.execute(&format!("bash -c '{complete}'"))?, "doctor\n");
    machine.execute("for file in /usr/share/doc/roamcast/examples/*; do roamcast check -c $file; done").map(drop)
}
