//! The capabilities of this process.

use std::fs;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capability(u8, &'static str);

pub const NET_BIND_SERVICE: Capability = Capability(10, "CAP_NET_BIND_SERVICE");
pub const NET_ADMIN: Capability = Capability(12, "CAP_NET_ADMIN");
pub const NET_RAW: Capability = Capability(13, "CAP_NET_RAW");
pub const SYS_ADMIN: Capability = Capability(21, "CAP_SYS_ADMIN");
pub const PERFMON: Capability = Capability(38, "CAP_PERFMON");
pub const BPF: Capability = Capability(39, "CAP_BPF");

/// The names of the capabilities that the process lacks. Empty if that is unknown, which leaves it to the kernel.
pub fn missing(needed: &[Capability]) -> Vec<&'static str> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let has = |capability: Capability| effective.is_none_or(|set| set >> capability.0 & 1 == 1);
    let is_granted = |capability: Capability| has(capability) || matches!(capability, BPF | PERFMON) && has(SYS_ADMIN);
    needed.iter().filter(|capability| !is_granted(**capability)).map(|capability| capability.1).collect()
}
