//! The queueing disciplines that TC's filters hang from.

use std::io;

use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::tc::{TcAttribute, TcMessage};

use super::Netlink;

impl Netlink {
    /// `kind` is a name as in `tc qdisc`.
    pub fn has_qdisc(&mut self, ifindex: u32, kind: &str) -> io::Result<bool> {
        let (qdiscs, kind) =
            (self.dump(Message::GetQueueDiscipline(TcMessage::default()))?, TcAttribute::Kind(kind.into()));
        Ok(qdiscs.iter().any(|message| {
            matches!(message, Message::NewQueueDiscipline(qdisc)
                if qdisc.header.index.cast_unsigned() == ifindex && qdisc.attributes.contains(&kind))
        }))
    }
}
