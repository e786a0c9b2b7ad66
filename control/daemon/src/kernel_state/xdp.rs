//! The XDP hooks that a daemon uses: finding, attaching and detaching each one's [`Dispatcher`].
//!
//! The device holds the dispatcher itself, with no link. Each daemon that uses one pins its table.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use aya::maps::MapData;
use aya::programs::ProgramFd;
use roamcast_linux::bpf;
use roamcast_linux::netlink::{Link, Netlink};
use roamcast_wire::Family;

use super::direct;
use super::dispatcher::Dispatcher;
use super::hook::{HookPoint, pin_name};
use super::pins::Pins;

const TABLE_PIN: &str = "xdp-table-";

pub(crate) struct XdpHooks {
    family: Family,
    pins: Option<Pins>,
    /// The pins may not last, and a release without a dispatcher has then attached its program without a link.
    is_direct: bool,
    held: BTreeMap<u32, Reserved>,
}

struct Reserved {
    dispatcher: Dispatcher,
    /// While the dispatcher waits to replace an older release's program: its own program, and the older one's id.
    waiting: Option<(OwnedFd, u32)>,
}

impl XdpHooks {
    /// Adopts what a predecessor has left on any of the `interfaces`.
    pub(super) fn open(pins: Option<Pins>, family: Family, interfaces: &[Link], is_direct: bool) -> Self {
        let mut hooks = Self { family, pins, is_direct, held: BTreeMap::new() };
        for link in interfaces {
            let is_own = |dispatcher: &Dispatcher| {
                dispatcher.program(family).is_some()
                    || hooks.pins.as_ref().is_some_and(|pins| pins.path(&table_pin(dispatcher.id)).exists())
                    || is_direct && dispatcher.is_empty()
            };
            if let Some(dispatcher) = link.xdp_program.and_then(|id| hooks.find(id)).filter(is_own) {
                hooks.held.insert(link.ifindex, Reserved { dispatcher, waiting: None });
            }
        }
        hooks.pin_tables();
        hooks
    }

    /// Whether the link's program is one that this daemon has reserved.
    fn holds(&self, link: &Link) -> bool {
        let attached = |held: &Reserved| held.waiting.as_ref().map_or(held.dispatcher.id, |(_, older)| *older);
        self.held.get(&link.ifindex).is_some_and(|held| Some(attached(held)) == link.xdp_program)
    }

    /// Makes sure that the interface has a dispatcher, which tells whether its driver has native XDP. `tells_tags` is
    /// the driver's own claim.
    pub fn reserve(&mut self, link: &Link, tells_tags: bool, netlink: &mut Netlink) -> Result<&Dispatcher> {
        if !self.holds(link) {
            self.held.remove(&link.ifindex);
            // The other family's daemon may attach its own at the same moment.
            let held = self.acquire(link, tells_tags, netlink).or_else(|error| {
                let now = netlink.link_at(link.ifindex)?;
                if now.xdp_program == link.xdp_program { Err(error) } else { self.acquire(&now, tells_tags, netlink) }
            });
            let held = held.map(|held| self.held.insert(link.ifindex, held));
            self.pin_tables();
            held?;
        }
        Ok(&self.held.get(&link.ifindex).context("it has no dispatcher")?.dispatcher)
    }

    /// Gives the family's frames on a reserved interface to this program.
    pub fn put(&mut self, ifindex: u32, program: &ProgramFd) -> Result<()> {
        let held = self.held.get_mut(&ifindex).context("it has no dispatcher")?;
        if held.dispatcher.program(self.family) != Some(bpf::program_id(program.as_fd())?) {
            held.dispatcher.set(self.family, Some(program))?;
        }
        let Some((dispatcher, _)) = held.waiting.take() else { return Ok(()) };
        match self.older_link(ifindex) {
            Some(pin) => Ok(bpf::update_pinned_link(&pin, dispatcher.as_fd())?),
            None => direct::set((ifindex, HookPoint::Xdp), self.family, Some(dispatcher.as_fd())),
        }
    }

    /// Releases the interfaces that are not wanted, and detaches their dispatchers unless the other family uses them.
    pub(super) fn retain(&mut self, is_wanted: impl Fn(u32) -> bool) {
        let left: Vec<(u32, Reserved)> = self.held.extract_if(.., |ifindex, _| !is_wanted(*ifindex)).collect();
        for (ifindex, Reserved { dispatcher, .. }) in &left {
            // What fails here has gone with its interface, or was never put there.
            let _ = dispatcher.set(self.family, None);
            let link_pin = pin_name((*ifindex, HookPoint::Xdp));
            if !dispatcher.is_empty() {
                // An older release's link may hold the dispatcher, and must now last as long as the other family does.
                self.pins.iter().for_each(|pins| pins.pass_on(&link_pin, &table_pin(dispatcher.id)));
                continue;
            }
            self.pins.iter().for_each(|pins| pins.unpin(&link_pin));
            if let Ok(mut netlink) = Netlink::open()
                && netlink.link_at(*ifindex).is_ok_and(|link| link.xdp_program == Some(dispatcher.id))
            {
                let _ = netlink.replace_xdp(*ifindex, None);
            }
        }
        if !left.is_empty() {
            self.pin_tables();
        }
    }

    fn acquire(&self, link: &Link, tells_tags: bool, netlink: &mut Netlink) -> Result<Reserved> {
        let load = || Dispatcher::load(tells_tags.then_some(link.ifindex)).context("the kernel refuses the dispatcher");
        let Some(id) = link.xdp_program else {
            let (dispatcher, program) = load()?;
            // Pin first, so that the other family's daemon finds the dispatcher as soon as it is attached.
            self.pins.iter().for_each(|pins| pin_table(pins, &dispatcher));
            // In the driver only: generic XDP is slower than TC, and its copies of a broadcast share one buffer.
            netlink.set_xdp(link.ifindex, None, Some(program.as_fd())).map_err(|error| explain(error, link))?;
            return Ok(Reserved { dispatcher, waiting: None });
        };
        if let Some(dispatcher) = self.find(id) {
            return Ok(Reserved { dispatcher, waiting: None });
        }
        let is_older = || self.is_direct && direct::find(link, HookPoint::Xdp, self.family).is_some();
        if self.older_link(link.ifindex).is_none() && !is_older() {
            bail!("another XDP program is attached to it");
        }
        load().map(|(dispatcher, program)| Reserved { dispatcher, waiting: Some((program, id)) })
    }

    /// Finds a dispatcher by either family's pin, which takes fewer privileges than finding it by id.
    fn find(&self, id: u32) -> Option<Dispatcher> {
        let mut pins = self.pins.iter().flat_map(|pins| pins.paths_in_all_folders(&table_pin(id)));
        pins.find_map(|pin| Dispatcher::with_table(id, MapData::from_pin(pin).ok()?))
            .or_else(|| Dispatcher::with_id(id))
    }

    /// The pin of the link by which a release without a dispatcher has attached its program.
    fn older_link(&self, ifindex: u32) -> Option<PathBuf> {
        Some(self.pins.as_ref()?.path(&pin_name((ifindex, HookPoint::Xdp)))).filter(|pin| pin.exists())
    }

    /// Pins the tables of the dispatchers that are held, and unpins all others.
    fn pin_tables(&self) {
        let Some(pins) = &self.pins else { return };
        let mut missing: BTreeMap<String, &Dispatcher> =
            self.held.values().map(|held| (table_pin(held.dispatcher.id), &held.dispatcher)).collect();
        for name in pins.names().into_iter().filter(|name| name.starts_with(TABLE_PIN)) {
            if missing.remove(&name).is_none() {
                let _ = fs::remove_file(pins.path(&name));
            }
        }
        missing.into_values().for_each(|dispatcher| pin_table(pins, dispatcher));
    }
}

fn pin_table(pins: &Pins, dispatcher: &Dispatcher) {
    let name = table_pin(dispatcher.id);
    if let Err(error) = dispatcher.table.pin(pins.path(&name)) {
        log::warn!("cannot pin {name}: {error}; TC will forward while no daemon runs");
    }
}

/// Explains a refused attachment, since not every driver gives a message of its own.
fn explain(error: io::Error, link: &Link) -> anyhow::Error {
    let is_absent =
        error.kind() == io::ErrorKind::Unsupported && (link.mtu <= 1500 || !["veth", ""].contains(&&*link.kind));
    anyhow::Error::new(error).context(match link.mtu {
        _ if is_absent => "its driver has no native XDP".to_owned(),
        mtu @ 1501.. => format!("its driver refuses native XDP at an MTU of {mtu}"),
        _ => "its driver refuses native XDP".to_owned(),
    })
}

/// The name of a table's pin, from its dispatcher's id.
fn table_pin(id: u32) -> String {
    format!("{TABLE_PIN}{id}")
}
