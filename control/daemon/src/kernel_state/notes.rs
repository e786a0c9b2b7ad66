//! A file in `run-dir`, with what a successor cannot ask the kernel.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// An interface's index, and a group's link-level address or `None` for all groups.
pub(crate) type Filter = (u32, Option<[u8; 6]>);

/// This is a stored format: add fields, and change none.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Notes {
    #[serde(skip)]
    pub path: PathBuf,
    /// Where the other family's daemon has its notes, if it has the same `run-dir`.
    #[serde(skip)]
    other_path: PathBuf,
    pub address: Option<IpAddr>,
    /// The seed of the fingerprints, and of fragments' identifications.
    pub seed: u64,
    /// A node's UDP port, by which its NAT and its home agent know it.
    pub port: u16,
    /// The multicast filters that roamcast has opened.
    pub filters: BTreeSet<Filter>,
    /// The sysctls that roamcast has changed, and their earlier values.
    pub sysctls: BTreeMap<String, String>,
    /// The interfaces whose stripping of VLAN tags roamcast has turned off.
    pub unstripped: BTreeSet<u32>,
    /// The pins may not last, so the programs are attached without links.
    pub is_direct: bool,
    /// The ids of the pinned maps, for when the pins do not last.
    pub maps: BTreeMap<String, u32>,
}

impl Notes {
    /// Reads the notes, which are empty if there is no readable file.
    pub fn read(path: PathBuf, other_path: PathBuf) -> Self {
        let stored = serde_json::from_slice(&fs::read(&path).unwrap_or_default()).unwrap_or_default();
        Self { path, other_path, ..stored }
    }

    pub fn of_other_family(&self) -> Self {
        Self::read(self.other_path.clone(), self.path.clone())
    }

    pub fn save(&self) {
        self.write().unwrap_or_else(|error| log::error!("cannot write {}: {error}", self.path.display()));
    }

    pub fn write(&self) -> io::Result<()> {
        let new = self.path.with_extension("new");
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&new)?;
        file.write_all(&serde_json::to_vec(self)?)?;
        fs::rename(new, &self.path)
    }
}
