//! Arrays whose entries are maps.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result, anyhow, bail};
use aya::maps::{Map, MapData};
use roamcast_linux::bpf;

use crate::dataplane::programs::Programs;

pub(crate) struct InnerMaps(Arc<OwnedFd>);

impl InnerMaps {
    pub fn take(programs: &mut Programs, name: &str) -> Result<Self> {
        let Map::ArrayOfMaps(outer) = programs.take_map(name)? else { bail!("{name} is no array of maps") };
        Ok(Self(Arc::new(outer.fd().as_fd().try_clone_to_owned()?)))
    }

    /// The update takes effect at once but then waits out an RCU grace period, which is longer than a
    /// handoff may take. So another thread does the waiting.
    pub fn set(&self, index: u32, inner: &MapData) -> Result<()> {
        let id = inner.info()?.id();
        let outer = Arc::clone(&self.0);
        let inner = inner.fd().as_fd().try_clone_to_owned()?;
        let update = move || -> io::Result<()> { bpf::set_inner_map(outer.as_fd(), index, inner.as_fd()) };
        let update = thread::Builder::new().stack_size(64 << 10).spawn(update)?;
        while bpf::id_at(self.0.as_fd(), index) != Some(id) {
            if update.is_finished() {
                return update.join().map_err(|_| anyhow!("the update panicked"))?.context("cannot add a map");
            }
            thread::yield_now();
        }
        Ok(())
    }
}
