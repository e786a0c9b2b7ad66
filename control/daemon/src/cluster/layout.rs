//! What is kept in etcd, under `roamcast/CLUSTER/`. It is a stored format.
//!
//! | Key | Value |
//! |---|---|
//! | `nodes/HOME-ADDRESS` | A provisioned node as JSON, sealed: a nonce, then XChaCha20-Poly1305 |
//! | `agents/ADDRESS/claims/MEMBER` | None. The key is under a lease |
//! | `agents/ADDRESS/latest/member` | The `MEMBER` whose claim counts. It outlasts that claim |
//! | `agents/ADDRESS/KIND/...` | A record of that agent, as JSON |

use std::net::IpAddr;

use anyhow::{Context, Result, anyhow};
use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305, XNonce};
use roamcast_config::ClusterConfig;
use roamcast_config::nodes::NodeEntry;
use roamcast_protocol::InterfaceId;
use roamcast_protocol::provisioned::Change;
use roamcast_protocol::stored::{Key, Record};
use sha2::{Digest, Sha256};

use super::etcd::Operation;

const NONCE_BYTES: usize = 24;
const NO_SEAL: &str = "cluster.seal-key-file is not set; give every member the same one, from `roamcast keygen`";

#[derive(Clone)]
pub(super) struct Layout {
    root: String,
    seal: Option<XChaCha20Poly1305>,
}

impl Layout {
    pub fn new(config: &ClusterConfig) -> Self {
        let seal = config.seal_key.as_ref().map(|key| XChaCha20Poly1305::new(&Sha256::digest(key.expose())));
        Self { root: format!("roamcast/{}/", config.name), seal }
    }

    pub fn nodes(&self) -> String {
        format!("{}nodes/", self.root)
    }

    pub fn agent(&self, address: IpAddr) -> String {
        format!("{}agents/{address}/", self.root)
    }

    pub fn claims(&self, address: IpAddr) -> String {
        format!("{}claims/", self.agent(address))
    }

    /// The prefix of the one key that names the member that has claimed the address last.
    pub fn latest(&self, address: IpAddr) -> String {
        format!("{}latest/", self.agent(address))
    }

    pub fn write_node(&self, change: &Change) -> Result<Operation> {
        let key = format!("{}{}", self.nodes(), change.0);
        if change.1.is_none() {
            return Ok(Operation::delete(key));
        }
        let mut nonce = [0; NONCE_BYTES];
        getrandom::fill(&mut nonce).map_err(|error| anyhow!("no random numbers: {error}"))?;
        let payload = Payload { msg: &serde_json::to_vec(&NodeEntry::of(change))?, aad: key.as_bytes() };
        let sealed = self.seal.as_ref().context(NO_SEAL)?.encrypt(&XNonce::from(nonce), payload);
        let sealed = sealed.map_err(|_| anyhow!("cannot seal a key"))?;
        Ok(Operation::put(key, [&nonce[..], &sealed].concat(), 0))
    }

    /// The seal covers the value's key, so that no node can be given another's credentials.
    pub fn read_node(&self, name: &str, value: Option<&[u8]>) -> Result<Change> {
        let Some(value) = value else { return Ok((name.parse()?, None)) };
        let (nonce, sealed) = value.split_first_chunk::<NONCE_BYTES>().context("it is cut short")?;
        let key = format!("{}{name}", self.nodes());
        let payload = Payload { msg: sealed, aad: key.as_bytes() };
        let json = self.seal.as_ref().context(NO_SEAL)?.decrypt(&XNonce::from(*nonce), payload);
        let json = json.map_err(|_| anyhow!("it is sealed with another cluster.seal-key-file, or damaged"))?;
        let entry: NodeEntry = serde_json::from_slice(&json).map_err(|_| anyhow!("it is of another format"))?;
        entry.check().map_err(anyhow::Error::msg)
    }

    /// Writes a record, or with `None` deletes it. `agent` is from [`Layout::agent`].
    pub fn write_record(agent: &str, key: Key, record: Option<&Record>) -> Option<Operation> {
        let key = format!("{agent}{}", name(key)?);
        Some(match record {
            Some(record) => Operation::put(key, serde_json::to_vec(record).ok()?, 0),
            None => Operation::delete(key),
        })
    }

    /// `None` for a claim, and for what a later release has added.
    pub fn read_record(name: &str, value: Option<&[u8]>) -> Option<(Key, Option<Record>)> {
        let key = key(name)?;
        let read = |json: &[u8]| serde_json::from_slice(json).ok().filter(|record: &Record| record.key() == key);
        Some((key, value.and_then(read)))
    }
}

/// Whether a successor on another machine needs the record. The others describe one machine's own forwarding.
pub(super) fn is_shared(key: Key) -> bool {
    matches!(
        key,
        Key::Peer(_) | Key::Node(_) | Key::Visitor(_) | Key::Subscription(..) | Key::Members(..) | Key::Replay(_)
    )
}

fn name(key: Key) -> Option<String> {
    Some(match key {
        Key::Peer(peer) => format!("peer/{peer}"),
        Key::Node(node) => format!("node/{node}"),
        Key::Visitor(node) => format!("visitor/{node}"),
        Key::Subscription(peer, group) => format!("subscription/{peer}/{group}"),
        Key::Members(group, link) => format!("members/{group}/{}", link.0),
        Key::Replay(node) => format!("replay/{node}"),
        _ => return None,
    })
}

fn key(name: &str) -> Option<Key> {
    let mut parts = name.split('/');
    let (kind, first) = (parts.next()?, parts.next()?.parse().ok()?);
    Some(match (kind, parts.next()) {
        ("peer", None) => Key::Peer(first),
        ("node", None) => Key::Node(first),
        ("visitor", None) => Key::Visitor(first),
        ("subscription", Some(group)) => Key::Subscription(first, group.parse().ok()?),
        ("members", Some(link)) => Key::Members(first, InterfaceId(link.parse().ok()?)),
        ("replay", None) => Key::Replay(first),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use roamcast_protocol::provisioned::Credentials;
    use roamcast_wire::auth::{Algorithm, Security};

    use super::*;

    fn layout(seal: u8) -> Layout {
        let (name, seal_key) = ("campus".to_owned(), Some(vec![seal; 32].into()));
        Layout::new(&ClusterConfig { name, etcd: vec![], ca_file: None, identity: None, seal_key, addresses: vec![] })
    }

    #[test]
    fn a_sealed_node_opens_only_with_its_seal_and_under_its_own_key() {
        let keys = Security { spi: 256, algorithm: Algorithm::HmacMd5, key: vec![0x5a; 16].into() }.into();
        let change = ("198.18.1.10".parse().unwrap(), Some(Credentials { keys, nai: Some("a@b".into()) }));
        let value = layout(1).write_node(&change).unwrap().put.unwrap().value;
        assert!(!String::from_utf8_lossy(&value).contains("5a5a"));
        assert_eq!(layout(1).read_node("198.18.1.10", Some(&value)).unwrap(), change);
        assert!(layout(2).read_node("198.18.1.10", Some(&value)).is_err());
        assert!(layout(1).read_node("198.18.1.11", Some(&value)).is_err());
        assert!(layout(1).read_node("198.18.1.10", Some(&value[..10])).is_err());
    }

    #[test]
    fn every_shared_key_has_a_name_that_leads_back_to_it() {
        let (host, group): (IpAddr, IpAddr) = ("2001:db8::1".parse().unwrap(), "ff0e::1".parse().unwrap());
        let singles = [Key::Peer, Key::Node, Key::Visitor, Key::Replay, Key::Feeds].map(|key| key(host));
        for own in singles.into_iter().chain([Key::Subscription(host, group), Key::Members(group, InterfaceId(2))]) {
            assert_eq!(name(own).and_then(|name| key(&name)), is_shared(own).then_some(own));
        }
    }
}
