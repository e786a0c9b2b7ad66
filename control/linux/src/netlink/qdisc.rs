//! Queueing disciplines.

use std::io;

use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::tc::{TcAttribute, TcMessage};

use super::socket::Netlink;

impl Netlink {
    /// The kinds of an interface's qdiscs, as `tc qdisc` names them.
    pub fn qdiscs(&mut self, ifindex: u32) -> io::Result<Vec<String>> {
        let qdiscs = self.dump(Message::GetQueueDiscipline(TcMessage::default()))?.into_iter();
        let attributes = qdiscs.flat_map(|message| match message {
            Message::NewQueueDiscipline(qdisc) if qdisc.header.index.cast_unsigned() == ifindex => qdisc.attributes,
            _ => Vec::new(),
        });
        Ok(attributes
            .filter_map(|attribute| if let TcAttribute::Kind(kind) = attribute { Some(kind) } else { None })
            .collect())
    }

    /// The kind of the interface's qdisc that limits its rate or delays its packets, if it has one.
    pub fn shaper(&mut self, ifindex: u32) -> io::Result<Option<String>> {
        const SHAPERS: [&str; 10] = ["cake", "cake_mq", "cbq", "cbs", "etf", "hfsc", "htb", "netem", "taprio", "tbf"];
        Ok(self.qdiscs(ifindex)?.into_iter().find(|kind| SHAPERS.contains(&kind.as_str())))
    }
}
