//! The emulated NICs of the project's virtual machine. They come in pairs, each joined by a hub and to nothing else.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::wait::wait_for;

/// Lists their PCI addresses, with the two of a pair side by side. Only the machine's command line sets it.
const VARIABLE: &str = "ROAMCAST_LAB_NICS";
const DEVICES: &str = "/sys/bus/pci/devices";

#[derive(Clone, Debug)]
pub struct Nic(String);

/// None on any other machine.
pub fn pairs() -> Vec<[Nic; 2]> {
    let addresses = std::env::var(VARIABLE).unwrap_or_default();
    let nics: Vec<Nic> = addresses.split_terminator(',').map(|address| Nic(address.to_owned())).collect();
    nics.as_chunks().0.to_vec()
}

impl Nic {
    /// Takes its driver away, and so its interface, as unplugging it would.
    pub fn remove(&self) -> Result<()> {
        let driver = self.device().join("driver");
        if driver.exists() {
            fs::write(driver.join("unbind"), &self.0).context("cannot unbind a NIC")?;
        }
        Ok(())
    }

    /// Gives it a new interface in the machine's first namespace, and returns that one's name.
    pub fn renew(&self) -> Result<String> {
        self.remove()?;
        fs::write("/sys/bus/pci/drivers_probe", &self.0).context("cannot bind a NIC")?;
        wait_for("the NIC has an interface", || {
            let virtio = entries(&self.device()).into_iter().find(|name| name.starts_with("virtio"));
            Ok(entries(&self.device().join(virtio.unwrap_or_default()).join("net")).pop())
        })
    }

    fn device(&self) -> PathBuf {
        Path::new(DEVICES).join(&self.0)
    }
}

fn entries(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().into_string().ok()).collect()
}
