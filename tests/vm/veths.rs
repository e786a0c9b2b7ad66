//! What `auto` makes of a veth, whose far end may or may not take frames from XDP.

use aya::util::KernelVersion;

use crate::support::*;

scenarios! {
    [(auto, "auto", V4)]
    xdp_sends_to_one_only_where_the_kernel_vouches_for_it,
}

fn xdp_sends_to_one_only_where_the_kernel_vouches_for_it(site: &Site) -> Result<()> {
    site.lab.use_veths();
    let [agent] = agents(site, "");
    agent.daemon.status()?;
    let receiver = Receiver::open(&site.fixed_host(&agent.router, 50)?, GROUP)?;
    assert_flows(&receiver, &Stream::start(&site.source, GROUP, 1000)?);
    let group = row(&agent.daemon, GROUP)?;
    if KernelVersion::current().unwrap() >= KernelVersion::new(6, 3, 0) {
        assert_eq!(group["path"], "xdp");
    } else {
        assert!(group["path"] == "tc" && group["reason"].as_str().unwrap().contains("before Linux 6.3"), "{group}");
    }
    Ok(())
}
