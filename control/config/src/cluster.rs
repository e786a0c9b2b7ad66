//! The `[cluster]` table.

use std::fs::File;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use roamcast_protocol::config::AgentConfig;
use roamcast_wire::auth::Key;
use toml::Spanned;

use super::check::{Fault, fault, same_family};
use super::values::Value;
use super::{keys, table};

table!(Cluster {
    name: Spanned<String>,
    etcd: Spanned<Vec<Spanned<String>>>,
    ca_file: Option<Spanned<String>>,
    cert_file: Option<Spanned<String>>,
    key_file: Option<Spanned<String>>,
    seal_key_file: Option<Spanned<String>>,
    #[serde(default)]
    other_addresses: Vec<Value<IpAddr>>,
});

#[derive(Clone, Debug, PartialEq)]
pub struct ClusterConfig {
    pub name: String,
    /// The client URLs of etcd's members.
    pub etcd: Vec<String>,
    /// The authority of etcd's certificates. It is set if the URLs are of TLS.
    pub ca_file: Option<PathBuf>,
    /// The files of this client's certificate and of its private key.
    pub identity: Option<[PathBuf; 2]>,
    /// Seals the keys of provisioned nodes.
    pub seal_key: Option<Key>,
    /// The addresses that the agent serves if its host holds them, `agent.address` first.
    pub addresses: Vec<IpAddr>,
}

impl Cluster {
    /// `agent` is `None` in a node's file.
    pub(super) fn build(&self, agent: Option<&AgentConfig>, dir: &Path) -> Result<ClusterConfig, Fault> {
        let Some(agent) = agent.filter(|agent| !agent.address.is_unspecified()) else {
            return Err(fault(
                &self.name,
                "a cluster is of agents with an agent.address; set one, or remove [cluster]",
            ));
        };
        let name = self.name.get_ref();
        if !(1..=64).contains(&name.len()) || !name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)) {
            return Err(fault(&self.name, "use 1 to 64 letters, digits, hyphens, underscores or dots"));
        }
        let mut addresses = vec![agent.address];
        for other in &self.other_addresses {
            let address = other.get_ref().0;
            same_family(agent.family(), other, address)?;
            if addresses.contains(&address) {
                return Err(fault(other, format!("{address} is agent.address or is listed twice; remove it here")));
            }
            addresses.push(address);
        }
        let file = |value: &Spanned<String>| {
            let path = dir.join(value.get_ref());
            let opened = File::open(&path).and_then(|_| std::path::absolute(&path));
            opened.map_err(|error| fault(value, format!("cannot read {}: {error}", path.display())))
        };
        let identity = match (&self.cert_file, &self.key_file) {
            (Some(certificate), Some(key)) => Some([file(certificate)?, file(key)?]),
            (Some(one), None) | (None, Some(one)) => {
                return Err(fault(one, "a client certificate needs both `cert-file` and `key-file`"));
            }
            (None, None) => None,
        };
        Ok(ClusterConfig {
            name: name.clone(),
            etcd: self.urls()?,
            ca_file: self.ca_file.as_ref().map(file).transpose()?,
            identity,
            seal_key: self.seal_key_file.as_ref().map(|file| keys::read(file, "seal-key-file", dir)).transpose()?,
            addresses,
        })
    }

    fn urls(&self) -> Result<Vec<String>, Fault> {
        let example = "such as \"https://198.18.0.201:2379\"";
        if self.etcd.get_ref().is_empty() {
            return Err(fault(&self.etcd, format!("list the client URL of each member of etcd, {example}")));
        }
        let has_tls = self.ca_file.is_some() || self.cert_file.is_some();
        let check = |value: &Spanned<String>| {
            let url = value.get_ref().trim_end_matches('/');
            let (scheme, authority) = url.split_once("://").unwrap_or_default();
            let (host, port) = authority.rsplit_once(':').unwrap_or_default();
            let is_host = !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-_.:[]".contains(c));
            match scheme {
                _ if !is_host || !port.parse::<u16>().is_ok_and(|port| port != 0) => {}
                "https" if self.ca_file.is_none() => {
                    return Err(fault(value, "add `ca-file`, with the authority of etcd's certificates"));
                }
                "http" if has_tls => {
                    return Err(fault(value, "certificates are set, and this URL uses none; use https"));
                }
                "http" | "https" => return Ok(url.to_owned()),
                _ => {}
            }
            Err(fault(value, format!("expected a URL with a port, {example}")))
        };
        self.etcd.get_ref().iter().map(check).collect()
    }
}
