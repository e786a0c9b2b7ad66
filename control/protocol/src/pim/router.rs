//! Interfaces, Hellos and the neighbours that they reveal (§4.3).

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use roamcast_wire::Mac;
use roamcast_wire::pim::{Hello, LanPruneDelay, Message};

use super::config::{OVERRIDE_INTERVAL, PROPAGATION_DELAY, PimConfig, holdtime};
use super::outbox::Outbox;
use super::types::{PimInterface, Timer};
use crate::context::Context;
use crate::time::Timers;
use crate::{InterfaceId, Time, stored};

/// The longest Address List that is sent or kept. With it a Hello still fits IPv6's least MTU.
pub(super) const MAX_ADDRESSES: usize = 64;

/// What all (S,G) entries share (§4.1.1).
pub(super) struct Router {
    pub config: PimConfig,
    pub interfaces: BTreeMap<InterfaceId, Interface>,
    pub timers: Timers<Timer>,
    pub outbox: Outbox,
}

pub(super) struct Interface {
    pub address: IpAddr,
    pub prefixes: Vec<IpNet>,
    generation_id: u32,
    /// Some router here may not know this one, and would ignore its other messages.
    owes_hello: bool,
    pub neighbours: BTreeMap<IpAddr, Neighbour>,
}

pub(super) struct Neighbour {
    pub mac: Mac,
    pub hello: Hello,
}

impl Router {
    pub fn to_stored(&self) -> impl Iterator<Item = stored::Neighbour> {
        self.interfaces.iter().flat_map(|(&link, interface)| {
            interface.neighbours.iter().map(move |(&address, Neighbour { mac, hello })| stored::Neighbour {
                link,
                mac: mac.0,
                address,
                other_addresses: hello.addresses.clone(),
                generation_id: hello.generation_id,
            })
        })
    }

    /// Each neighbour, and the time that it has left unless it never times out.
    pub fn neighbours(&self, now: Time) -> impl Iterator<Item = (InterfaceId, IpAddr, Option<Duration>)> {
        self.interfaces.iter().flat_map(move |(&id, interface)| {
            interface.neighbours.keys().map(move |&address| {
                (id, address, self.timers.get(Timer::NeighbourLiveness(id, address)).map(|end| end - now))
            })
        })
    }

    /// The interface, if it runs PIM in the family of `like`.
    pub fn interface_for(&self, id: InterfaceId, like: IpAddr) -> Option<&Interface> {
        self.interfaces.get(&id).filter(|interface| interface.address.is_ipv4() == like.is_ipv4())
    }

    pub fn neighbour_count(&self, id: InterfaceId) -> usize {
        self.interfaces.get(&id).map_or(0, |interface| interface.neighbours.len())
    }

    /// `pim_nbrs` (§4.1.3).
    pub fn with_neighbours(&self) -> impl Iterator<Item = InterfaceId> {
        self.interfaces.iter().filter(|(_, interface)| !interface.neighbours.is_empty()).map(|(id, _)| *id)
    }

    /// `StateRefreshCapable(I)` (§4.5.1).
    pub fn is_refresh_capable(&self, id: InterfaceId) -> bool {
        self.hellos(id).all(|hello| hello.state_refresh.is_some())
    }

    /// `OI(I)`.
    pub fn override_interval(&self, id: InterfaceId) -> Duration {
        self.agreed(id, self.config.override_interval, |delay| delay.override_interval).unwrap_or(OVERRIDE_INTERVAL)
    }

    /// `J/P_Override_Interval` (§4.8).
    pub fn join_prune_override_interval(&self, id: InterfaceId) -> Duration {
        let propagation = self.agreed(id, self.config.propagation_delay, |delay| delay.propagation_delay);
        self.override_interval(id).saturating_add(propagation.unwrap_or(PROPAGATION_DELAY))
    }

    /// The largest value on the link, if every router states one (§4.3.5).
    fn agreed(&self, id: InterfaceId, own: Duration, field: fn(LanPruneDelay) -> u16) -> Option<Duration> {
        self.hellos(id)
            .try_fold(own, |most, hello| Some(most.max(Duration::from_millis(field(hello.lan_prune_delay?).into()))))
    }

    fn hellos(&self, id: InterfaceId) -> impl Iterator<Item = &Hello> {
        let neighbours = self.interfaces.get(&id).into_iter().flat_map(|interface| interface.neighbours.values());
        neighbours.map(|neighbour| &neighbour.hello)
    }

    pub fn send(&mut self, id: InterfaceId, to: Option<(IpAddr, Mac)>, message: Message) {
        let Some(&Interface { address, owes_hello, .. }) = self.interfaces.get(&id) else { return };
        if owes_hello {
            self.send_hello(id);
        }
        self.outbox.send(id, address, to, message);
    }

    pub fn send_periodic_hello(&mut self, cx: &Context, id: InterfaceId) {
        self.timers.set(Timer::Hello(id), cx.after(self.config.hello_period));
        self.send_hello(id);
    }

    pub fn send_hello(&mut self, id: InterfaceId) {
        let Some(interface) = self.interfaces.get_mut(&id) else { return };
        interface.owes_hello = false;
        self.timers.cancel(Timer::TriggeredHello(id));
        self.outbox.send(id, interface.address, None, Message::Hello(interface.hello(&self.config)));
    }

    /// §4.3.3.
    pub fn send_goodbye(&mut self, id: InterfaceId) {
        let Some(interface) = self.interfaces.get(&id) else { return };
        let goodbye = Hello { holdtime: 0, ..interface.hello(&self.config) };
        self.outbox.send(id, interface.address, None, Message::Hello(goodbye));
    }

    pub fn trigger_hello(&mut self, cx: &mut Context, id: InterfaceId) {
        let Some(interface) = self.interfaces.get_mut(&id) else { return };
        interface.owes_hello = true;
        self.timers.advance(Timer::TriggeredHello(id), cx.after_about(self.config.triggered_hello_delay, 0.0, 1.0));
    }

    /// Stops PIM on the interface, and starts it again if there is an address. Its neighbours outlast a new address.
    pub fn restart(&mut self, cx: &mut Context, id: InterfaceId, new: Option<PimInterface>) {
        self.send_goodbye(id);
        self.timers.cancel(Timer::TriggeredHello(id));
        let neighbours = self.interfaces.remove(&id).map(|old| old.neighbours).unwrap_or_default();
        if let Some(PimInterface { address, prefixes }) = new {
            let generation_id = cx.random() as u32;
            self.interfaces.insert(id, Interface { address, prefixes, generation_id, owes_hello: true, neighbours });
            self.timers.set(Timer::Hello(id), cx.after_about(self.config.triggered_hello_delay, 0.0, 1.0));
        } else {
            self.timers.cancel(Timer::Hello(id));
            neighbours.into_keys().for_each(|address| self.timers.cancel(Timer::NeighbourLiveness(id, address)));
        }
    }
}

impl Interface {
    pub fn is_own(&self, address: IpAddr) -> bool {
        address == self.address || self.prefixes.iter().any(|prefix| prefix.addr() == address)
    }

    /// The address that a neighbour's Hellos come from, given any of its addresses.
    pub fn neighbour(&self, address: IpAddr) -> Option<IpAddr> {
        let listed = || self.neighbours.iter().find(|(_, neighbour)| neighbour.hello.addresses.contains(&address));
        self.neighbours.get_key_value(&address).or_else(listed).map(|(primary, _)| *primary)
    }

    pub fn mac_of(&self, neighbour: IpAddr) -> Option<Mac> {
        self.neighbours.get(&neighbour).map(|neighbour| neighbour.mac)
    }

    pub fn neighbour_at(&self, mac: Mac) -> Option<IpAddr> {
        self.neighbours.iter().find(|(_, neighbour)| neighbour.mac == mac).map(|(address, _)| *address)
    }

    fn hello(&self, config: &PimConfig) -> Hello {
        let millis = |time: Duration| u16::try_from(time.as_millis()).unwrap_or(u16::MAX);
        let others = self.prefixes.iter().map(IpNet::addr).filter(|address| *address != self.address);
        Hello {
            holdtime: holdtime(config.hello_period * 7 / 2),
            lan_prune_delay: Some(LanPruneDelay {
                propagation_delay: millis(config.propagation_delay),
                override_interval: millis(config.override_interval),
            }),
            generation_id: Some(self.generation_id),
            state_refresh: config.refresh_seconds(),
            addresses: others.take(MAX_ADDRESSES).collect(),
        }
    }
}
