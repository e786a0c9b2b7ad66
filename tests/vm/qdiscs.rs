//! An operator's own qdiscs and filters. Before Linux 6.6, roamcast's TC programs are filters among them.

use aya::util::KernelVersion;

use crate::support::*;

scenarios! {
    [(tc, "tc", V4)]
    an_ingress_qdisc_is_not_taken_for_clsact_and_other_filters_stay,
}

fn an_ingress_qdisc_is_not_taken_for_clsact_and_other_filters_stay(site: &Site) -> Result<()> {
    let router = site.router(1)?;
    execute(&router.host, "tc qdisc add dev eth0 ingress")?;
    let agent = site.start(router, "")?;
    let host = &agent.router.host;
    let has_tcx = KernelVersion::current().unwrap() >= KernelVersion::new(6, 6, 0);
    if !has_tcx {
        assert!(!agent.daemon.process.wait()?.success());
        assert!(agent.daemon.process.output().contains("eth0: it has the qdisc `ingress`"));
        execute(host, "tc qdisc delete dev eth0 ingress; tc qdisc add dev eth0 clsact")?;
        agent.daemon.resume()?;
    }
    agent.daemon.status()?;
    // Classic BPF that matches nothing.
    execute(host, "tc filter add dev eth0 ingress priority 1 bpf bytecode '1,6 0 0 0'")?;
    let receiver = Receiver::open(&site.fixed_host(&agent.router, 50)?, GROUP)?;
    assert_flows(&receiver, &Stream::start(&site.source, GROUP, 1000)?);

    let filters = || {
        let list = "for link in eth0 eth1; do tc filter show dev $link ingress; tc filter show dev $link egress; done";
        execute(host, list).map(|list| (list.contains("bytecode"), list.contains("roamcast")))
    };
    assert_eq!(filters()?, (true, !has_tcx));
    assert!(agent.daemon.stop()?.success());
    assert_eq!(filters()?, (true, false));
    Ok(())
}
