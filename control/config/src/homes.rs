//! Checks home addresses against the prefixes of the home links, which only the agent's host knows.

use std::path::Path;

use ipnet::IpNet;

use super::check::fault;
use super::file::File;
use super::reader::{Error, MAX_BYTES, parse, read};

/// Names the first node in the file whose home address is in none of `prefixes`.
pub fn check_homes(path: &Path, prefixes: &[IpNet]) -> Result<(), Error> {
    parse(path, &read(path, MAX_BYTES)?, |file: File| {
        let addresses = file.agent.iter().flat_map(|agent| &agent.node).map(|node| &node.home_address);
        let mut outside = addresses.filter(|address| !prefixes.iter().any(|net| net.contains(&address.get_ref().0)));
        let Some(first) = outside.next() else { return Ok(()) };
        let others = match outside.count() {
            0 => String::new(),
            count => format!(" (and {count} more)"),
        };
        let prefixes: Vec<String> = prefixes.iter().map(|net| net.trunc().to_string()).collect();
        let message = format!(
            "{}{others} is outside the home links, so the node can never be at home; \
             unless that is meant, use an address in {}",
            first.get_ref().0,
            prefixes.join(" or ")
        );
        Err(fault(first, message))
    })
}
