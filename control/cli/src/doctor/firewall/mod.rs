//! The firewall. Its rules are read and followed for each kind of packet that roamcast needs; nothing is sent.

mod bits;
mod needs;
mod packet;
mod ruleset;
mod xtables;

use std::fs;

use roamcast_config::Role;
use roamcast_linux::netlink::nftables::{self, Table};
use roamcast_wire::Family;

use self::needs::{Need, Test};
use self::packet::Packet;
use self::ruleset::Obstacle;
use super::finding::{Finding, Status, Verdict};
use super::survey::Survey;

pub fn check(survey: &Survey) -> Vec<Finding> {
    let verdicts = match nftables::tables() {
        Ok(tables) => examine(survey, &tables),
        Err(error) => vec![Verdict::unknown(
            format!("its rules cannot be read: {error}"),
            "run this as root; a kernel without nftables has no such rules",
        )],
    };
    let mut findings: Vec<Finding> = verdicts.into_iter().map(|verdict| verdict.of("firewall", "nftables")).collect();
    findings.extend(legacy(survey).map(|verdict| verdict.of("firewall", "iptables-legacy")));
    findings
}

fn examine(survey: &Survey, tables: &[Table]) -> Vec<Verdict> {
    let needs = match survey.config.as_ref().map(|config| &config.role) {
        _ if tables.is_empty() => Vec::new(),
        None => needs::of_host(survey),
        Some(Role::Agent(agent)) => needs::of_agent(survey, agent),
        Some(Role::Node(node)) => needs::of_node(survey, node),
    };
    let verdicts: Vec<Verdict> = needs.iter().filter_map(|need| Some(verdict(need, obstacle(tables, need)?))).collect();
    if verdicts.is_empty() { vec![Verdict::ok("no rule is in the way")] } else { verdicts }
}

fn obstacle<'a>(tables: &'a [Table], need: &Need<'_>) -> Option<Obstacle<'a>> {
    let (Test::Any(packets) | Test::Sample(packets)) = &need.test;
    let obstacles: Vec<Obstacle<'_>> =
        packets.iter().filter_map(|packet: &Packet<'_>| ruleset::obstacle(tables, packet)).collect();
    let is_blocked = match need.test {
        Test::Any(_) => obstacles.len() == packets.len(),
        Test::Sample(_) => 2 * obstacles.len() <= packets.len(),
    };
    obstacles.first().copied().filter(|_| is_blocked)
}

fn verdict(need: &Need<'_>, obstacle: Obstacle<'_>) -> Verdict {
    let detail = format!("{obstacle} drops {}, so {}", need.what, need.consequence);
    if need.status == Status::Ok {
        return Verdict::ok(format!("{detail}; there is no sign of either"));
    }
    let place = if obstacle.is_policy() { "in that chain" } else { "before that rule" };
    Verdict::new(
        need.status,
        detail,
        format!("accept those packets {place}; see `nft -a list chain {}`", obstacle.chain()),
    )
}

fn legacy(survey: &Survey) -> Option<Verdict> {
    let has_tables = |family: Family| {
        let names = fs::read_to_string(format!("/proc/net/{}_tables_names", family.pick("ip", "ip6")));
        survey.family().is_none_or(|own| own == family) && names.is_ok_and(|names| !names.is_empty())
    };
    [Family::V4, Family::V6].into_iter().any(has_tables).then(|| {
        Verdict::unknown("it has tables, which are not read", "see `iptables-legacy-save` or `ip6tables-legacy-save`")
    })
}
