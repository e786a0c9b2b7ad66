//! Advertises while new programs load. On a busy host that takes long enough for nodes to give an agent up,
//! although its old programs still serve them.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use roamcast_config::{Config, Role};
use roamcast_linux::netlink::Link;
use roamcast_linux::packet_socket::PacketSocket;
use roamcast_protocol::agent::Agent;
use roamcast_protocol::config::AgentConfig;
use roamcast_protocol::{Action, Event, InterfaceId, InterfaceState, StateMachine};
use roamcast_wire::link::{Content, Frame, Packet, Payload};

use super::frames;
use crate::clock::now;
use crate::network::{Network, own_mac};

const TURN: Duration = Duration::from_millis(100);

pub(super) struct Advertiser {
    /// `None` on a node, which sends no advertisements.
    config: Option<Arc<AgentConfig>>,
    /// The link and state of each interface that is up.
    interfaces: Vec<Option<(Link, InterfaceState)>>,
}

impl Advertiser {
    pub fn new(config: &Config, network: &Network) -> Self {
        let state = |name: &String| {
            let link = network.link(name).filter(|link| link.running)?;
            let addresses = network.addresses(link.ifindex);
            Some((link.clone(), InterfaceState { mac: own_mac(link)?, addresses, ..InterfaceState::default() }))
        };
        let agent = if let Role::Agent(agent) = &config.role { Some(Arc::clone(agent)) } else { None };
        Self { config: agent, interfaces: config.interfaces.iter().map(state).collect() }
    }

    pub fn during<T>(self, frames: &PacketSocket, work: impl FnOnce() -> T) -> T {
        std::thread::scope(|scope| {
            let (_working, done) = mpsc::channel::<()>();
            // If the thread cannot start, the work is still done.
            let _ = std::thread::Builder::new().spawn_scoped(scope, move || self.advertise(frames, &done));
            work()
        })
    }

    /// Runs an agent with no stored state, and sends only its advertisements.
    fn advertise(self, frames: &PacketSocket, done: &mpsc::Receiver<()>) {
        let (Some(config), started) = (self.config, Instant::now()) else { return };
        let mut agent = Agent::new(config, now(started), 0);
        for (id, known) in (0..).map(InterfaceId).zip(&self.interfaces) {
            agent.handle(now(started), Event::Interface(id, known.clone().map(|(_, state)| state)));
        }
        loop {
            for action in agent.poll(now(started)) {
                if let Action::Frame(id, frame) = action
                    && let Frame { content: Content::Ip(Packet { payload: Payload::Discovery(_), .. }), .. } = frame
                    && let Some(Some((link, _))) = self.interfaces.get(id.0)
                {
                    let _ = frames::send(frames, link, frame);
                }
            }
            if done.recv_timeout(TURN) != Err(mpsc::RecvTimeoutError::Timeout) {
                return;
            }
        }
    }
}
