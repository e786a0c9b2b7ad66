//! Checks an order against the nodes that an agent has, and works out what it changes. It has no I/O.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Bound;

use anyhow::{Context, Result, anyhow, bail, ensure};
use roamcast_config::nodes::NodeEntry;
use roamcast_protocol::config::AgentConfig;
use roamcast_protocol::provisioned::{Change, Credentials, Provisioned};
use roamcast_wire::Family;
use roamcast_wire::auth::{Keys, Security};
use serde_json::{Value, json};

use super::order::BATCH;

/// An agent's nodes.
pub(crate) struct Roster<'a> {
    pub config: &'a AgentConfig,
    pub provisioned: &'a Provisioned,
}

impl Roster<'_> {
    /// A key that a node has already changes nothing, so that an import can be run again.
    pub fn add(&self, entries: &[NodeEntry]) -> Result<Vec<Change>> {
        let mut changed = Provisioned::default();
        for entry in entries {
            let node = entry.home_address;
            let mut add = || {
                let new = entry.check().map_err(|message| anyhow!(message))?.1.context("it has no key")?;
                self.check(node, &new, &changed)?;
                let old = changed.get(node).or(self.provisioned.get(node));
                let merged = old.map_or(Ok(new.clone()), |old| merge(old.clone(), &new))?;
                if old != Some(&merged) {
                    changed.apply((node, Some(merged)));
                }
                anyhow::Ok(())
            };
            add().with_context(|| node.to_string())?;
        }
        let new = changed.after(None).filter(|(node, _)| self.provisioned.get(*node).is_none()).count();
        let limit = self.config.limits.nodes;
        ensure!(new == 0 || self.len() + new <= limit, "there would be more than {limit} nodes; raise limits.nodes");
        Ok(changed.after(None).map(|(node, credentials)| (node, Some(credentials.clone()))).collect())
    }

    pub fn remove(&self, nodes: &[IpAddr], spi: Option<u32>) -> Result<Vec<Change>> {
        let remove = |node: &IpAddr| {
            ensure!(!self.config.nodes.contains_key(node), "{node} is in the configuration file; remove it there");
            let old = self.provisioned.get(*node).with_context(|| format!("{node} is no node here"))?;
            let has = |spi: u32| old.keys.iter().any(|security| security.spi == spi);
            ensure!(spi.is_none_or(has), "{node} has no key with that SPI");
            let kept = old.keys.iter().find(|security| spi.is_some_and(|spi| security.spi != spi));
            Ok((*node, kept.map(|kept| Credentials { keys: kept.clone().into(), nai: old.nai.clone() })))
        };
        let changes: BTreeMap<IpAddr, Option<Credentials>> = nodes.iter().map(remove).collect::<Result<_>>()?;
        Ok(changes.into_iter().collect())
    }

    /// The rows of `roamcast node list`, which hold no key. `origin` is where provisioned nodes are kept.
    pub fn list(&self, after: Option<IpAddr>, origin: &str) -> Vec<Value> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let named = |node: &IpAddr| self.config.names.get(node).map(String::as_str);
        let configured = self.config.nodes.range((start, Bound::Unbounded)).take(BATCH);
        let configured = configured.map(|(node, keys)| (*node, (keys, named(node), "configuration")));
        let provisioned = self.provisioned.after(after).take(BATCH);
        let provisioned = provisioned.map(|(node, own)| (node, (&own.keys, own.nai.as_deref(), origin)));
        let nodes: BTreeMap<IpAddr, (&Keys, Option<&str>, &str)> = provisioned.chain(configured).collect();
        let row = |(node, (keys, nai, origin)): (IpAddr, (&Keys, Option<&str>, &str))| {
            let key = |security: &Security| json!({ "spi": security.spi, "algorithm": security.algorithm.name() });
            json!({ "home_address": node, "keys": Vec::from_iter(keys.iter().map(key)), "nai": nai, "origin": origin })
        };
        nodes.into_iter().take(BATCH).map(row).collect()
    }

    pub fn len(&self) -> usize {
        self.config.nodes.len() + self.provisioned.len()
    }

    fn check(&self, node: IpAddr, new: &Credentials, changed: &Provisioned) -> Result<()> {
        let config = self.config;
        ensure!(!config.address.is_unspecified(), "a home agent needs an agent.address");
        ensure!(Family::of(node) == config.family(), "the agent serves {}", config.family());
        ensure!(node != config.address, "this is the agent's own address");
        ensure!(!config.nodes.contains_key(&node), "it is in the configuration file; change it there");
        let Some(nai) = new.nai.as_deref() else { return Ok(()) };
        let configured = config.names.iter().find(|(_, name)| *name == nai).map(|(other, _)| *other);
        let owners = [configured, self.provisioned.named(nai.as_bytes()), changed.named(nai.as_bytes())];
        owners.into_iter().flatten().find(|owner| *owner != node).map_or(Ok(()), |owner| bail!("{owner} has that nai"))
    }
}

fn merge(mut old: Credentials, new: &Credentials) -> Result<Credentials> {
    ensure!(new.nai.is_none() || new.nai == old.nai, "it has another nai; remove the node first");
    for security in new.keys.iter() {
        let same = old.keys.iter().find(|known| known.spi == security.spi).map(|known| known == security);
        match same {
            Some(true) => {}
            Some(false) => bail!("it has another key with SPI {}; give the new key another SPI", security.spi),
            None if old.keys.second.is_some() => bail!("it has two keys already; remove the older with --spi"),
            None => old.keys.second = Some(security.clone().into()),
        }
    }
    Ok(old)
}
