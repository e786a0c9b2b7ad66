//! Puts the programs' trace of dropped datagrams into words, and passes their other messages on.

use std::net::IpAddr;

use etherparse::{Ipv4Header, Ipv6Header};
use log::{Log, Metadata, Record};
use nix::net::if_::if_indextoname;
use roamcast_abi::Reason;

pub(super) struct Logger;

impl Logger {
    fn explain(message: &str) -> Option<String> {
        let [reason, ifindex, header] = message.split(' ').collect::<Vec<&str>>()[..] else { return None };
        let reason = Reason::ALL.get(reason.parse::<usize>().ok()?)?.name();
        let interface = if_indextoname(ifindex.parse().ok()?).ok().filter(|name| !name.is_empty());
        let place = interface.map(|name| format!(" at {}", name.to_string_lossy())).unwrap_or_default();
        // With room for the IPv4 options, which the programs do not log.
        let header = [hex::decode(header).ok()?, vec![0; Ipv4Header::MAX_LEN]].concat();
        let (source, group, ttl): (IpAddr, IpAddr, u8) = match Ipv4Header::from_slice(&header) {
            Ok((ip, _)) => (ip.source.into(), ip.destination.into(), ip.time_to_live),
            Err(_) => Ipv6Header::from_slice(&header)
                .map(|(ip, _)| (ip.source.into(), ip.destination.into(), ip.hop_limit))
                .ok()?,
        };
        Some(format!("trace: {source} > {group} with TTL {ttl} is dropped{place}: {reason}"))
    }
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        log::logger().enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        match Self::explain(&record.args().to_string()) {
            Some(line) => log::info!("{line}"),
            None => log::logger().log(record),
        }
    }

    fn flush(&self) {}
}
