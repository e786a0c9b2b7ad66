//! A provisioned node as text: on the control socket, in the file of nodes and, sealed, in etcd.

use std::net::IpAddr;

use roamcast_protocol::provisioned::{Change, Credentials};
use roamcast_wire::auth::{Algorithm, Keys, Security};
use serde::{Deserialize, Serialize};

use super::keys;
use super::values::{Nai, Parse};

/// This type is a stored format. Add fields only with a default, and change none.
#[derive(Clone, Serialize, Deserialize)]
pub struct NodeEntry {
    pub home_address: IpAddr,
    /// A node without keys has been removed.
    pub keys: Vec<KeyEntry>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub nai: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct KeyEntry {
    pub spi: u32,
    pub algorithm: String,
    pub key: String,
}

impl NodeEntry {
    pub fn of((node, credentials): &Change) -> Self {
        let entry = |security: &Security| KeyEntry {
            spi: security.spi,
            algorithm: security.algorithm.name().to_owned(),
            key: keys::text(security.key.expose()),
        };
        Self {
            home_address: *node,
            keys: credentials.iter().flat_map(|own| own.keys.iter()).map(entry).collect(),
            nai: credentials.as_ref().and_then(|own| own.nai.as_deref()).map(str::to_owned),
        }
    }

    /// Checks the entry as the configuration's `agent.node` is checked. No message quotes a key.
    pub fn check(&self) -> Result<Change, String> {
        self.credentials().map(|own| (self.home_address, own)).map_err(|message| keys::redact(&message))
    }

    fn credentials(&self) -> Result<Option<Credentials>, String> {
        IpAddr::parse(&self.home_address.to_string())?;
        let nai = self.nai.as_deref().map(Nai::parse).transpose()?.map(|nai| nai.0.into());
        let keys = match self.keys.as_slice() {
            [] => return Ok(None),
            [only] => only.check()?.into(),
            [first, second] => Keys { first: first.check()?, second: Some(second.check()?.into()) },
            _ => return Err("a node has at most two keys".to_owned()),
        };
        Ok(Some(Credentials { keys, nai }))
    }
}

impl KeyEntry {
    fn check(&self) -> Result<Security, String> {
        let (spi, algorithm) = (keys::spi(self.spi)?, Algorithm::parse(&self.algorithm)?);
        Ok(Security { spi, algorithm, key: keys::parse(&self.key)? })
    }
}
