//! All that a daemon changes in the kernel. It stays when the process ends unexpectedly, so that forwarding goes on.
//!
//! Whoever has the tap open owns it all: one daemon for each family in a network namespace.

mod devices;
mod direct;
mod dispatcher;
mod hook;
mod hooks;
mod notes;
mod pins;
pub(crate) mod segmenter;
mod tap;
pub(crate) mod veth;
mod xdp;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io;

use anyhow::{Context, Result, anyhow};
use roamcast_config::Config;
use roamcast_linux::netlink::{Link, Netlink};
use roamcast_linux::{device, namespace};
use roamcast_wire::Family;

pub(crate) use self::hook::{Hook, HookPoint};
pub(crate) use self::hooks::Hooks;
pub(crate) use self::notes::{Filter, Notes};
pub(crate) use self::pins::Pins;
pub(crate) use self::tap::Tap;

pub(crate) struct KernelState {
    pub tap: Tap,
    pub hooks: Hooks,
    /// A predecessor with the same address has left this state, and its programs may be forwarding.
    pub is_inherited: bool,
    pub on_exit: OnExit,
    family: Family,
    pub notes: Notes,
}

/// What dropping a [`KernelState`] does.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum OnExit {
    /// The programs go on forwarding, for a successor to take over.
    Keep,
    Erase,
}

/// Removes what a daemon of this configuration's family has left in this network namespace. False if nothing was.
pub fn clean_up(config: &Config) -> Result<bool> {
    crate::privileges::check()?;
    let mut kernel_state = KernelState::find(config, None)?;
    let existed = kernel_state.exists();
    kernel_state.erase().context("cannot remove all of it")?;
    Ok(existed)
}

impl KernelState {
    /// Takes over the predecessor's state, or creates it. `tap` is the predecessor's, if that is still open.
    pub fn claim(config: &Config, tap: Option<File>) -> Result<Self> {
        let mut kernel_state = Self::find(config, tap)?;
        if kernel_state.is_inherited {
            return Ok(kernel_state);
        }
        if kernel_state.exists() {
            log::warn!("removing what an earlier daemon has left, which cannot be taken over");
            kernel_state.on_exit = OnExit::Erase;
            drop(kernel_state);
            kernel_state = Self::find(config, None)?;
        }
        kernel_state.on_exit = OnExit::Erase;
        kernel_state.notes.address = Some(config.address());
        kernel_state.notes.seed = getrandom::u64().map_err(|error| anyhow!("no random numbers: {error}"))?;
        kernel_state.tap.set_up(config)?;
        kernel_state.notes.write().with_context(|| format!("cannot write {}", kernel_state.notes.path.display()))?;
        Ok(kernel_state)
    }

    pub fn note_maps(&mut self) {
        if let Some(pins) = self.hooks.pins.as_ref().filter(|_| self.notes.is_direct) {
            self.notes.maps = pins.maps();
            self.notes.save();
        }
    }

    fn find(config: &Config, tap: Option<File>) -> Result<Self> {
        let family = config.family();
        let run_dir = &config.run_dir;
        let tap = Tap::open(family, tap)?;
        let namespace = namespace::current_id()?;
        let [name, other_name] =
            family.pick(["ipv4", "ipv6"], ["ipv6", "ipv4"]).map(|name| format!("{name}-{namespace}"));
        fs::create_dir_all(run_dir).with_context(|| format!("cannot create {}; check run-dir", run_dir.display()))?;
        let pins = Pins::open(run_dir, &name).inspect_err(|error| {
            log::warn!(
                "cannot pin under {}/bpf: {error}; a restart will interrupt forwarding unless a BPF file system is mounted there",
                run_dir.display()
            );
        });
        let [notes_path, other_notes_path] = [name, other_name].map(|name| run_dir.join(format!("{name}.json")));
        let mut notes = Notes::read(notes_path, other_notes_path);
        let is_inherited = tap.is_old && notes.address == Some(config.address());
        if notes.address.is_none() {
            notes.is_direct = pins.as_ref().is_ok_and(Pins::may_end_with_process);
        }
        pins.iter().filter(|_| is_inherited).for_each(|pins| pins.recover(&notes.maps));
        let hooks = Hooks::open(pins.ok(), family, &Netlink::open()?.links()?, notes.is_direct);
        Ok(Self { tap, hooks, is_inherited, on_exit: OnExit::Keep, family, notes })
    }

    fn exists(&self) -> bool {
        self.tap.is_old || self.notes.address.is_some() || self.hooks.pins.iter().any(|pins| !pins.names().is_empty())
    }

    /// The tap goes when it is closed, and takes its routes and its address along.
    fn erase(&mut self) -> io::Result<()> {
        let mut netlink = Netlink::open()?;
        let links: BTreeMap<u32, Link> = netlink.links()?.into_iter().map(|link| (link.ifindex, link)).collect();
        self.hooks.retain(&BTreeSet::new(), |ifindex| Some(&links.get(&ifindex)?.name));
        self.notes.set_filters(&BTreeSet::new(), &links);
        self.notes.restore_tag_stripping(|_| true, &links);
        veth::remove(self.family, &mut netlink);
        // What cannot be undone here has gone with its interface.
        self.notes.sysctls.iter().for_each(|(path, old)| _ = device::set_sysctl(path, old));
        let mut own = netlink.own(self.family)?;
        own.routes.retain(|route| route.ifindex != self.tap.link.ifindex);
        netlink.delete_own(&own);
        let _ = fs::remove_file(&self.notes.path);
        self.hooks.pins.as_ref().map_or(Ok(()), Pins::remove).and(device::set_lasting(&self.tap.file, false))
    }
}

impl Drop for KernelState {
    fn drop(&mut self) {
        if self.on_exit == OnExit::Erase {
            self.erase().unwrap_or_else(|error| log::error!("cannot undo everything: {error}; try `roamcast cleanup`"));
        }
    }
}
