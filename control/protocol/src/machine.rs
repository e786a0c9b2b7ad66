//! What a driver sees of an agent or a node.

use crate::provisioned::Provisioned;
use crate::{Action, Event, Now, Time, stored, view};

/// An agent or a node.
pub trait StateMachine {
    fn handle(&mut self, now: Now, event: Event);

    /// Runs the timers that are due, and returns all that is to be done, in order. Forwarding changes
    /// come before the messages that make others rely on them.
    fn poll(&mut self, now: Now) -> Vec<Action>;

    /// When [`StateMachine::poll`] is next needed if no event comes first.
    fn deadline(&self) -> Option<Time>;

    /// Tells neighbours and peers that the state machine stops. One more poll yields those messages.
    fn shut_down(&mut self, now: Now);

    /// Takes over from a predecessor, or from none, once the interfaces are known. From then on it tracks its records
    /// for [`StateMachine::changes`].
    fn restore(&mut self, now: Now, snapshot: stored::Snapshot);

    /// The records that have changed since the last call. They are to be stored before a poll's messages are sent.
    fn changes(&mut self) -> Vec<stored::Record>;

    /// The records of the present state in the order of their keys, from the one after `last` or from the first.
    fn records_after(&self, last: Option<stored::Key>) -> Box<dyn Iterator<Item = stored::Record> + '_>;

    fn records(&self) -> Box<dyn Iterator<Item = stored::Record> + '_> {
        self.records_after(None)
    }

    fn view(&self) -> Box<dyn view::View + '_>;

    /// An agent's provisioned nodes, to read or to hand to its successor. They change by [`Event::Provision`].
    fn provisioned(&mut self) -> Option<&mut Provisioned> {
        None
    }
}
