//! Advertises while new programs load. On a busy host that takes long enough for nodes to give an agent up,
//! although its old programs still serve them.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use roamcast_config::{Config, Role};
use roamcast_linux::netlink::Link;
use roamcast_linux::packet_socket::PacketSocket;
use roamcast_protocol::agent::Agent;
use roamcast_protocol::config::AgentConfig;
use roamcast_protocol::stored::{Record, Snapshot};
use roamcast_protocol::{Action, Event, InterfaceId, InterfaceState, StateMachine};
use roamcast_wire::link::{Content, Frame, Packet, Payload};

use super::frames;
use crate::clock::Clock;
use crate::network::Network;

const TURN: Duration = Duration::from_millis(100);

pub(super) struct Advertiser {
    /// `None` on a node, which sends no advertisements.
    config: Option<Arc<AgentConfig>>,
    /// The link and state of each interface that is up.
    interfaces: Vec<Option<(Link, InterfaceState)>>,
    /// The predecessor's records that bear on advertisements.
    records: Vec<Record>,
}

impl Advertiser {
    pub fn new(config: &Config, network: &Network, records: impl Iterator<Item = Record>) -> Self {
        let state = |name: &String| {
            let link = network.link(name).filter(|link| link.running)?;
            Some((link.clone(), network.interface_state(link)?))
        };
        let agent = if let Role::Agent(agent) = &config.role { Some(Arc::clone(agent)) } else { None };
        // The records come in the order of their keys, and these two kinds before the many that are of nodes and groups.
        let records = records.take_while(|record| !matches!(record, Record::Node(..)));
        let records =
            records.filter(|record| matches!(record, Record::Incarnation(_) | Record::LocalRouter(..))).collect();
        Self { config: agent, interfaces: config.interfaces.iter().map(state).collect(), records }
    }

    pub fn during<T>(self, frames: &PacketSocket, work: impl FnOnce() -> T) -> T {
        std::thread::scope(|scope| {
            let (_working, done) = mpsc::channel::<()>();
            // If the thread cannot start, the work is still done.
            let _ = std::thread::Builder::new().spawn_scoped(scope, move || self.advertise(frames, &done));
            work()
        })
    }

    /// Runs an agent that has no nodes or groups, and sends only its advertisements.
    fn advertise(self, frames: &PacketSocket, done: &mpsc::Receiver<()>) {
        let Some(config) = self.config else { return };
        let clock = Clock::start();
        let mut agent = Agent::new(config, clock.now(), 0);
        for (id, known) in (0..).map(InterfaceId).zip(&self.interfaces) {
            agent.handle(clock.now(), Event::Interface(id, known.clone().map(|(_, state)| state)));
        }
        agent.restore(clock.now(), Snapshot { records: self.records, floor: None });
        loop {
            for action in agent.poll(clock.now()) {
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
