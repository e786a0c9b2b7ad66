//! What every strategy does when the feeds that it has chosen for the visitors are lost.
//!
//! Lost providers are made up for by the tree, and a lost tree by the visitors' home agents. The lost feeds stay
//! requested, so the fallback ends when one of them delivers again, by the same overlap as any change of feeds.

use std::net::IpAddr;
use std::time::Duration;

use super::choice::{Choice, Inputs};
use crate::agent::multicast::feeds::FeedId;
use crate::agent::peer::Reach;
use crate::silence::Patience;

/// A feed that has delivered, and then brought nothing for this long, is taken to be lost.
const SILENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Fallback {
    state: State,
    patience: Patience,
    /// The tree has been joined as a fallback, and has not been left since.
    pub has_joined: bool,
    /// The last two other agents that visitors have had as their home agent. The earlier stands in for the latest.
    home_agents: [Option<IpAddr>; 2],
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Unneeded,
    /// The feeds are lost, and nothing else has delivered either. The source may have paused.
    Trying,
    Delivering,
}

impl Fallback {
    pub fn note_home_agent(&mut self, agent: IpAddr) {
        if self.home_agents[0] != Some(agent) {
            self.home_agents = [Some(agent), self.home_agents[0]];
        }
    }

    /// Adds to `choice` whatever else can bring the group, if its own feeds are lost.
    pub fn complete(&mut self, inputs: Inputs<'_>, choice: &mut Choice) {
        let Inputs { now, demand, feeds, peers, .. } = inputs;
        self.has_joined &= feeds.has(FeedId::Tree);
        let tree = (choice.joins || choice.native).then_some(FeedId::Tree);
        let chosen: Vec<FeedId> = choice.providers.iter().copied().map(FeedId::Peer).chain(tree).collect();
        if demand.visitors.is_none() || chosen.is_empty() {
            *self = Self { home_agents: self.home_agents, ..Self::default() };
            return;
        }
        let wait = self.patience.wait(SILENCE);
        let is_overdue = |id: FeedId| matches!(id, FeedId::Peer(peer) if peers.reach(peer) != Reach::Answers);
        // A feed that has yet to deliver is given its chance, unless the stream is known to be there.
        let has_stopped =
            |id: FeedId| (feeds.has_delivered(id) || self.state == State::Delivering) && feeds.is_silent(now, wait, id);
        let is_lost = match chosen.iter().copied().filter(|id| !is_overdue(*id)).collect::<Vec<FeedId>>()[..] {
            [] => true,
            [last] => has_stopped(last),
            // If several feeds are silent together, the source has paused.
            _ => false,
        };
        choice.watch = Some(choice.watch.map_or(Patience::WATCH, |watch| watch.min(Patience::WATCH)));
        if !is_lost {
            if std::mem::take(&mut self.state) == State::Trying {
                self.patience.note_pause();
            }
            return;
        }

        choice.falls_back = tree.is_none();
        self.has_joined |= choice.falls_back;
        let [latest, earlier] = self.home_agents;
        let earlier = earlier.filter(|_| latest.map(FeedId::Peer).is_some_and(is_overdue));
        let further = [latest, earlier].map(|agent| agent.filter(|agent| !choice.providers.contains(agent)));
        choice.providers.extend(further.into_iter().flatten());
        let mut others =
            further.into_iter().flatten().map(FeedId::Peer).chain(choice.falls_back.then_some(FeedId::Tree));
        self.state = match self.state {
            State::Trying if others.any(|id| feeds.is_flowing(id)) => State::Delivering,
            State::Unneeded => State::Trying,
            state => state,
        };
    }
}
