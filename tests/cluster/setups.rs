//! Making a cluster of a single agent, and sharing a standby.

use nix::sys::signal::Signal;
use roamcast_lab::etcd::Etcd;

use super::pair::{NODE_KEY, await_duty, cluster, off_tree};
use crate::support::*;

scenarios! {
    [(xdp, "xdp", V4)]
    a_single_agents_nodes_and_bindings_move_into_a_cluster,
    one_standby_stands_in_for_either_of_two_agents,
    a_member_without_the_right_certificate_or_seal_says_so,
    a_member_follows_an_etcd_that_has_been_restored,
}

scenarios! {
    [(xdp, "xdp", V4), (tc_ipv6, "tc", V6)]
    a_daemon_that_starts_as_a_second_holder_yields_only_to_one_that_runs,
}

/// A member that has no address of the cluster's, and no link.
fn standby(site: &Site, table: &str) -> Result<(Host, Daemon)> {
    let host = site.lab.host("standby")?;
    site.lab.connect(&host, "eth0", "198.18.0.12/24", &site.backbone)?;
    host.forward()?;
    let config = site.agent_config(1, "");
    let daemon = Daemon::start(&site.lab, &host, &(config + table))?;
    Ok((host, daemon))
}

/// Does what keepalived would.
fn move_address(site: &Site, from: &Agent, to: &Host) -> Result<()> {
    let address = from.router.address;
    execute(&from.router.host, &format!("ip address del {address}/24 dev eth0"))?;
    execute(to, &format!("ip address add {address}/24 dev eth0"))?;
    execute(&site.source, "ip neighbour flush all").map(drop)
}

fn a_single_agents_nodes_and_bindings_move_into_a_cluster(site: &Site) -> Result<()> {
    let etcd = Etcd::start(&site.lab, &program("etcd"), &site.backbone, 1)?;
    let (home, foreign) = (site.agent(1, "")?, off_tree(site, 2)?);
    home.daemon.status()?;
    home.daemon.node(&format!("add 198.18.1.30 --key {NODE_KEY}"))?;
    let member = Member::at(site, &home, 30, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    assert_flows(&member.receiver, &stream);

    home.daemon.edit(|file| file + &etcd.table())?;
    home.daemon.replace()?;
    let is_imported = |kind: &str| home.daemon.state_dir().join(format!("198.18.0.1.{kind}.imported")).exists();
    wait_until("etcd has the files' contents", || Ok(is_imported("store") && is_imported("nodes")))?;
    assert_flows(&member.receiver, &stream);

    let (host, standby) = standby(site, &etcd.table())?;
    wait_until("the standby has etcd", || Ok(cluster(&standby)?["etcd"] == "up"))?;
    assert_eq!(standby.node("list")?.last().unwrap()["origin"], "etcd");
    move_address(site, &home, &host)?;
    await_duty(&standby, "serving")?;
    assert_eq!(standby.show("bindings")?[0]["home_address"], "198.18.1.30");
    assert_flows(&member.receiver, &stream);
    assert_eq!(member.node.handoffs()?, 1);

    standby.node("remove 198.18.1.30")?;
    assert!(standby.show("bindings")?.is_empty());
    Ok(())
}

fn one_standby_stands_in_for_either_of_two_agents(site: &Site) -> Result<()> {
    let etcd = Etcd::start(&site.lab, &program("etcd"), &site.backbone, 1)?;
    let (host, standby) = standby(site, &(etcd.table() + "other-addresses = [\"198.18.0.3\"]\n"))?;
    let foreign = off_tree(site, 2)?;
    let router = site.router(3)?;
    let daemon = Daemon::start(&site.lab, &router.host, &(site.agent_config(3, "") + &etcd.table()))?;
    let active = Agent { daemon, router };
    wait_until("the standby has etcd", || Ok(cluster(&standby)?["etcd"] == "up"))?;
    standby.node(&format!("add 198.18.3.30 --key {NODE_KEY}"))?;
    await_duty(&active.daemon, "serving")?;
    let member = Member::at(site, &active, 30, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    assert_flows(&member.receiver, &stream);

    active.daemon.process.signal(Signal::SIGKILL)?;
    move_address(site, &active, &host)?;
    await_duty(&standby, "serving")?;
    assert_eq!(standby.status()?["address"], "198.18.0.3");
    wait_until("the standby tunnels", || Ok(standby.counter("peer_sent_packets_total", &[])? > 0))?;
    assert_flows(&member.receiver, &stream);
    reach(&site.source, &member.node.host, member.node.address)?;
    assert!(standby.execute("reload")?.status.success());
    assert_flows(&member.receiver, &stream);

    execute(&host, "ip address del 198.18.0.3/24 dev eth0; ip address add 198.18.0.1/24 dev eth0")?;
    wait_until("it serves the other address", || Ok(standby.counter("cluster_serving", &["198.18.0.1"])? == 1))?;
    assert!(standby.show("bindings")?.is_empty());
    let other = Member::new(site.node(1, 10, 1, "")?)?;
    other.node.move_to(&foreign)?;
    assert_flows(&other.receiver, &stream);
    assert_eq!(standby.counter("program_loads_total", &[])?, 0);
    Ok(())
}

fn a_member_without_the_right_certificate_or_seal_says_so(site: &Site) -> Result<()> {
    let etcd = Etcd::start(&site.lab, &program("etcd"), &site.backbone, 1)?;
    let (host, member) = standby(site, &etcd.table())?;
    wait_until("it has etcd", || Ok(cluster(&member)?["etcd"] == "up"))?;
    member.node("add 198.18.1.30")?;
    let await_problem = |text: &str| wait_until(text, || Ok(member.status()?["problems"].to_string().contains(text)));

    let is_ready = || execute(&host, "curl --silent --fail --noproxy 127.0.0.1 http://127.0.0.1:9434/ready").is_ok();
    wait_until("it is ready", || Ok(is_ready()))?;

    std::fs::write(site.lab.dir().join("seal.key"), format!("hex:{}", "77".repeat(32)))?;
    member.restart(Signal::SIGTERM)?;
    await_problem("sealed with another cluster.seal-key-file")?;

    member.edit(|file| file.replace("cert-file", "#").replace("key-file = \"roamcast", "#"))?;
    member.restart(Signal::SIGTERM)?;
    await_problem("no member of etcd works")?;
    assert!(member.node("list").is_err() && !is_ready());
    Ok(())
}

fn a_member_follows_an_etcd_that_has_been_restored(site: &Site) -> Result<()> {
    let mut etcd = Etcd::start(&site.lab, &program("etcd"), &site.backbone, 1)?;
    let (_host, member) = standby(site, &etcd.table())?;
    let mut restart_etcd = |meanwhile: &str| {
        wait_until("it has etcd", || Ok(cluster(&member)?["etcd"] == "up"))?;
        etcd.members[0].process.signal(Signal::SIGKILL)?;
        etcd.members[0].process.wait()?;
        execute(&site.source, &format!("cd {}; {meanwhile}", site.lab.dir().display()))?;
        wait_until("it has lost etcd", || Ok(cluster(&member)?["etcd"] != "up"))?;
        etcd.members[0].resume(&site.lab)?;
        wait_until("it has etcd again", || Ok(cluster(&member)?["etcd"] == "up"))
    };
    restart_etcd("cp -a etcd1.data copy")?;
    let configured = member.node("list")?;
    member.node("add 198.18.1.30")?;
    member.node("add 198.18.1.31")?;
    restart_etcd("rm -r etcd1.data; mv copy etcd1.data")?;
    wait_until("it has the nodes that etcd has", || Ok(member.node("list")? == configured))
}

/// No keepalived announces the second holder, and the first has lost etcd, so only a probe can tell.
fn a_daemon_that_starts_as_a_second_holder_yields_only_to_one_that_runs(site: &Site) -> Result<()> {
    let etcd = Etcd::start(&site.lab, &program("etcd"), &site.backbone, 1)?;
    let router = site.router(1)?;
    let first = Daemon::start(&site.lab, &router.host, &(site.agent_config(1, "") + &etcd.table()))?;
    await_duty(&first, "serving")?;
    let chain = "chain out { type filter hook output priority 0; tcp dport 2379 drop; }";
    execute(&router.host, &format!("nft 'table inet alone {{ {chain}; }}'"))?;

    let host = site.lab.host("second")?;
    site.lab.connect(&host, "eth0", "198.18.0.12/24", &site.backbone)?;
    host.add_address("eth0", "198.18.0.1/24")?;
    host.add_route("198.18.0.201/32", "eth0", None)?;
    let second = Daemon::start(&site.lab, &host, &(site.agent_config(1, "") + &etcd.table()))?;
    await_duty(&second, "yielding")?;
    // Longer than the first one's claim lasts.
    Stream::start(&site.source, GROUP, 100)?.run_for(400)?;
    assert_eq!([&cluster(&first)?["duty"], &cluster(&second)?["duty"]], ["serving", "yielding"]);

    // Its host keeps the address, and its kernel goes on answering.
    first.process.signal(Signal::SIGKILL)?;
    await_duty(&second, "serving")
}
