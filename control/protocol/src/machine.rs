//! What a driver sees of an agent or a node.

use crate::{Action, Event, Now, Time, memory, view};

/// An agent or a node.
pub trait Machine {
    fn handle(&mut self, now: Now, event: Event);

    /// Runs the timers that are due, and returns all that is to be done, in order. Forwarding changes
    /// come before the messages that make others rely on them.
    fn poll(&mut self, now: Now) -> Vec<Action>;

    /// When [`Machine::poll`] is next needed if no event comes first.
    fn deadline(&self) -> Option<Time>;

    /// Takes leave of neighbours and peers. One more poll yields the farewells.
    fn shut_down(&mut self, now: Now);

    /// Takes over from a predecessor, or from none, once it has been told of its interfaces. From then on it
    /// keeps track for [`Machine::changes`].
    fn restore(&mut self, now: Now, legacy: memory::Legacy);

    /// The records that have changed since the last call. They are to be stored before a poll's messages are sent.
    fn changes(&mut self) -> Vec<memory::Record>;

    /// Every record.
    fn recall(&self) -> Box<dyn Iterator<Item = memory::Record> + '_>;

    fn view(&self) -> Box<dyn view::View + '_>;
}
