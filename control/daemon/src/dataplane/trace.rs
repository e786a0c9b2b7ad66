//! Puts the programs' trace of dropped datagrams into words, and passes their other messages on.

use std::net::IpAddr;

use log::{Log, Metadata, Record};
use nix::net::if_::if_indextoname;
use roamcast_abi::Reason;

pub(super) struct Logger {
    /// That of `dataplane.trace`.
    pub group: Option<IpAddr>,
}

impl Logger {
    fn explain(&self, message: &str) -> Option<String> {
        let ["trace", reason, ifindex, ttl, source] = message.split(' ').collect::<Vec<&str>>()[..] else {
            return None;
        };
        let reason = Reason::ALL.get(reason.parse::<usize>().ok()?)?.name();
        let source = source.parse::<IpAddr>().ok()?.to_canonical();
        let interface = if_indextoname(ifindex.parse().ok()?).map(|name| format!(" at {}", name.to_string_lossy()));
        Some(format!(
            "trace: {source} > {} with TTL {ttl} is dropped{}: {reason}",
            self.group?,
            interface.unwrap_or_default()
        ))
    }
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        log::logger().enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        match self.explain(&record.args().to_string()) {
            Some(line) => log::info!("{line}"),
            None => log::logger().log(record),
        }
    }

    fn flush(&self) {}
}
