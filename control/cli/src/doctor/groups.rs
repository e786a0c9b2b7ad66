//! The groups: those that should stay on their link, and those whose datagrams a running daemon drops.

use roamcast_daemon::observe::{Row, Topic};

use super::finding::{Finding, Verdict};
use super::survey::Survey;
use crate::discovery_groups;

pub fn check(survey: &Survey) -> Vec<Finding> {
    let mut findings = Vec::new();
    if survey.agent().is_some() {
        let verdict = match survey.config.as_ref().and_then(discovery_groups::leak) {
            Some(leak) => Verdict::warn(leak.detail, leak.remedy),
            None => Verdict::ok("none leaves by the uplink"),
        };
        findings.push(verdict.of("groups", "discovery"));
    }
    findings.extend(survey.rows(Topic::Groups).iter().filter_map(dropped));
    findings
}

fn dropped(row: &Row) -> Option<Finding> {
    let flow = row.get("flow")?.as_str().filter(|flow| flow.starts_with("dropped"))?;
    let verdict = Verdict::warn(flow, "remove that cause; `roamcast show groups` then says `flowing`");
    Some(verdict.of("groups", row.get("group")?.as_str()?))
}
