//! A member of a cluster that serves no address: it knows the nodes, and neither sends nor forwards.

use crate::provisioned::Provisioned;
use crate::stored::{Key, Record, Snapshot};
use crate::view::View;
use crate::{Action, Event, Now, StateMachine, Time};

/// Wraps an agent that has no state but its nodes.
pub struct Standby<A>(pub A);

impl<A: StateMachine> StateMachine for Standby<A> {
    fn handle(&mut self, now: Now, event: Event) {
        if matches!(event, Event::Provision(_)) {
            self.0.handle(now, event);
        }
    }

    fn poll(&mut self, _: Now) -> Vec<Action> {
        Vec::new()
    }

    fn deadline(&self) -> Option<Time> {
        None
    }

    fn shut_down(&mut self, _: Now) {}

    fn restore(&mut self, _: Now, _: Snapshot) {}

    fn changes(&mut self) -> Vec<Record> {
        Vec::new()
    }

    fn records_after(&self, _: Option<Key>) -> Box<dyn Iterator<Item = Record> + '_> {
        Box::new(std::iter::empty())
    }

    fn view(&self) -> Box<dyn View + '_> {
        self.0.view()
    }

    fn provisioned(&mut self) -> Option<&mut Provisioned> {
        self.0.provisioned()
    }
}
