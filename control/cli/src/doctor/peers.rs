//! The peers: the routes to them, and what a running daemon has received from them. Nothing is sent.

use std::net::IpAddr;

use anyhow::Result;
use ipnet::IpNet;
use roamcast_config::Role;
use roamcast_daemon::observe::{Row, Topic};
use roamcast_linux::netlink::{Netlink, Vrf};
use roamcast_protocol::config::AgentConfig;
use roamcast_wire::PORT;
use serde_json::Value;

use super::finding::{Finding, Status, Verdict};
use super::survey::Survey;

const SAME_KEY: &str = "both ends have the same spi, algorithm and key";

pub fn check(survey: &Survey) -> Result<Vec<Finding>> {
    let unasked =
        |why: &anyhow::Error| Verdict::unknown(format!("{why:#}"), "run this again beside the running daemon");
    let agent = match survey.config.as_ref().map(|config| &config.role) {
        None => return Ok(vec![Verdict::unknown("none is known", "name a configuration with -c").of("peers", "all")]),
        Some(Role::Node(node)) => {
            return Ok(vec![survey.status.as_ref().map_or_else(unasked, registration).of("peers", node.home_agent)]);
        }
        Some(Role::Agent(agent)) => agent,
    };
    let mut findings = routes(survey, agent)?;
    if agent.peers.is_empty() && agent.links.iter().any(|link| link.foreign) {
        let detail = "there is none, and a foreign agent relays only to home agents that are its peers";
        findings.push(Verdict::warn(detail, "add an [[agent.peer]] for the visitors' home agents").of("peers", "all"));
    }
    match survey.status.as_ref().map(|_| survey.ask(Topic::Peers)) {
        Ok(Ok(rows)) if rows.is_empty() => findings.push(Verdict::ok("the daemon has need of none").of("peers", "all")),
        Ok(Ok(rows)) => findings.extend(rows.iter().map(|row| peer(row).of("peers", text(row, "address")))),
        Ok(Err(why)) => findings.push(unasked(&why).of("peers", "all")),
        Err(why) => findings.push(unasked(why).of("peers", "all")),
    }
    Ok(findings)
}

fn routes(survey: &Survey, agent: &AgentConfig) -> Result<Vec<Finding>> {
    let mut netlink = Netlink::open()?;
    let vrf = survey.link(survey.interfaces()[0]).and_then(|uplink| survey.vrf_of(uplink));
    netlink.vrf = vrf.and_then(|vrf| Some(Vrf { ifindex: vrf.ifindex, table: vrf.vrf_table? }));
    let is_foreign = |address: &IpAddr| survey.addresses.iter().all(|(_, own)| own.addr() != *address);
    let route = |entry: &IpNet| {
        // One address stands for a prefix. An IPv6 prefix's first address is its routers' anycast address.
        let is_single = entry.prefix_len() == entry.max_prefix_len();
        let address = entry.hosts().filter(|address| is_single || *address != entry.network()).find(is_foreign)?;
        let route = netlink.route_entry(address).ok().flatten();
        let verdict = match route.and_then(|route| survey.links.iter().find(|link| link.ifindex == route.ifindex)) {
            Some(link) => Verdict::ok(format!("through {}", link.name)),
            None => Verdict::new(
                if is_single { Status::Fail } else { Status::Warn },
                format!("there is no route to {address}"),
                format!("ip route add {entry} via ROUTER, or correct agent.peer"),
            ),
        };
        Some(verdict.of("route", entry))
    };
    Ok(agent.peers.keys().filter_map(route).collect())
}

fn peer(row: &Row) -> Verdict {
    match (row.get("reachable").and_then(Value::as_bool), row.get("rtt_ms").and_then(Value::as_f64)) {
        (Some(false), _) => Verdict::fail(
            "it does not answer",
            format!("check that it runs, that UDP port {PORT} is open both ways, and that {SAME_KEY}"),
        ),
        (Some(true), Some(rtt)) => Verdict::ok(format!("it answers in {rtt:.1} ms")),
        (Some(true), None) => Verdict::ok("it has left nothing unanswered"),
        (None, _) if text(row, "next_hop").is_empty() => {
            Verdict::warn("its tunnel has no next hop", "check the route to it, and that the router on it answers")
        }
        (None, _) => Verdict::ok(format!("its tunnel leads through {}", text(row, "next_hop"))),
    }
}

fn registration(status: &Row) -> Verdict {
    match text(status, "location") {
        "home" => Verdict::ok("the node is at home"),
        "away" => Verdict::ok("the node is registered, away from home"),
        "searching" => {
            Verdict::fail("the node has found no agent", "join a link that has one, or that gives it an address")
        }
        _ => Verdict::fail(
            "the home agent has not accepted the node",
            format!("check that it runs and lists this node, and that {SAME_KEY}; the log has any refusal's code"),
        ),
    }
}

fn text<'a>(row: &'a Row, key: &str) -> &'a str {
    row.get(key).and_then(Value::as_str).unwrap_or_default()
}
