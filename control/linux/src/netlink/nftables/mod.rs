//! The firewall's ruleset as the kernel holds it, whether `nft` or `iptables-nft` wrote it.
//!
//! The numbers of messages and attributes are those of `linux/netfilter/nf_tables.h`.

mod expression;

use std::collections::BTreeMap;
use std::io;

use netlink_packet_core::{DefaultNla, NLM_F_DUMP};
use netlink_sys::protocols::NETLINK_NETFILTER;

pub use self::expression::{Expression, Field, Verdict};
use super::raw::{Attributes, RawMessage, text};
use super::socket::Netlink;

const SUBSYSTEM: u16 = 10 << 8;
const GET_TABLE: u16 = 1;
const GET_CHAIN: u16 = 4;
const GET_RULE: u16 = 7;
const GET_SET: u16 = 10;
const GET_ELEMENTS: u16 = 13;
/// The size of `struct nfgenmsg`, which starts with the family.
const HEADER_LEN: usize = 4;

pub struct Table {
    /// An `NFPROTO_` number.
    pub family: u8,
    pub name: String,
    pub chains: BTreeMap<String, Chain>,
    pub sets: BTreeMap<String, Set>,
}

pub struct Chain {
    /// `None` for a chain that is only jumped to.
    pub hook: Option<Hook>,
    pub rules: Vec<Rule>,
}

pub struct Hook {
    /// An `NF_INET_` or `NF_NETDEV_` number.
    pub number: u32,
    /// The interfaces of an ingress or egress hook.
    pub devices: Vec<String>,
    /// The policy is to drop.
    pub drops: bool,
}

pub struct Rule {
    pub handle: u64,
    pub expressions: Vec<Expression>,
}

#[derive(Default)]
pub struct Set {
    pub elements: Vec<Element>,
}

/// The keys from `first` to `last`. Both are empty in a set's catch-all element.
pub struct Element {
    pub first: Vec<u8>,
    pub last: Vec<u8>,
    /// The keys are concatenations, and each of their fields has a range of its own.
    pub is_concatenation: bool,
    /// The element's value in a verdict map.
    pub verdict: Option<Verdict>,
}

/// The tables in force. Reading them takes `CAP_NET_ADMIN`.
pub fn tables() -> io::Result<Vec<Table>> {
    const DORMANT: u32 = 1;
    let mut netlink = Netlink::with_protocol(NETLINK_NETFILTER)?;
    let mut tables = Vec::new();
    for message in dump(&mut netlink, GET_TABLE, 0, &[])? {
        let attributes = message.attributes(HEADER_LEN);
        let is_dormant = attributes.big_endian(2).is_some_and(|flags| flags & DORMANT != 0);
        if let Some(name) = attributes.text(1).filter(|_| !is_dormant) {
            tables.push(read_table(&mut netlink, message.first_byte(), name)?);
        }
    }
    Ok(tables)
}

fn read_table(netlink: &mut Netlink, family: u8, name: String) -> io::Result<Table> {
    let mut chains = BTreeMap::new();
    // The kernel lists the chains of all of a family's tables, whichever is named.
    for message in dump(netlink, GET_CHAIN, family, &[])? {
        let attributes = message.attributes(HEADER_LEN);
        if let Some(chain) = attributes.text(3).filter(|_| attributes.text(1).as_ref() == Some(&name)) {
            chains.insert(chain, Chain { hook: hook(attributes), rules: Vec::new() });
        }
    }
    for message in dump(netlink, GET_RULE, family, &[&name])? {
        let attributes = message.attributes(HEADER_LEN);
        if let Some(chain) = attributes.text(2).and_then(|chain| chains.get_mut(&chain)) {
            let handle = attributes.array(3).map(u64::from_be_bytes).unwrap_or_default();
            chain.rules.push(Rule { handle, expressions: attributes.list(4).map(Expression::read).collect() });
        }
    }
    let mut sets = BTreeMap::new();
    for message in dump(netlink, GET_SET, family, &[&name])? {
        let attributes = message.attributes(HEADER_LEN);
        let Some(set) = attributes.text(2) else { continue };
        let parts = dump(netlink, GET_ELEMENTS, family, &[&name, &set])?;
        let elements = parts.iter().flat_map(|part| part.attributes(HEADER_LEN).list(3));
        sets.insert(set, read_set(attributes.big_endian(3).unwrap_or_default(), elements.collect()));
    }
    Ok(Table { family, name, chains, sets })
}

fn hook(chain: Attributes<'_>) -> Option<Hook> {
    let hook = chain.nested(4);
    let listed = hook.nested(4).iter().map(|(_, device)| text(device));
    Some(Hook {
        number: hook.big_endian(1)?,
        devices: hook.text(3).into_iter().chain(listed).collect(),
        drops: chain.big_endian(5) == Some(0),
    })
}

/// A set of plain intervals lists where each starts, and as another element the first key past its end.
fn read_set(flags: u32, mut listed: Vec<Attributes<'_>>) -> Set {
    const HAS_INTERVALS: u32 = 4;
    const ENDS_INTERVAL: u32 = 1;
    let key = |element: &Attributes<'_>, kind: u16| element.nested(kind).get(1).map(<[u8]>::to_vec);
    let is_start = |element: &Attributes<'_>| element.big_endian(3).is_none_or(|flags| flags & ENDS_INTERVAL == 0);
    listed.sort_by_cached_key(|element| (key(element, 1), is_start(element)));
    let read = |(index, element): (usize, &Attributes<'_>)| {
        let first = key(element, 1).unwrap_or_default();
        let own_end = key(element, 10);
        let is_concatenation = own_end.is_some();
        let last = own_end.unwrap_or_else(|| match listed.get(index + 1).and_then(|next| key(next, 1)) {
            _ if flags & HAS_INTERVALS == 0 || first.is_empty() => first.clone(),
            Some(past_end) => predecessor(past_end),
            None => vec![u8::MAX; first.len()],
        });
        Element { first, last, is_concatenation, verdict: Verdict::read(element.nested(2)) }
    };
    Set { elements: listed.iter().enumerate().filter(|(_, element)| is_start(element)).map(read).collect() }
}

fn predecessor(mut key: Vec<u8>) -> Vec<u8> {
    for byte in key.iter_mut().rev() {
        *byte = byte.wrapping_sub(1);
        if *byte != u8::MAX {
            break;
        }
    }
    key
}

/// `names` are those of a table and then of a set, which are the first two attributes of any request.
fn dump(netlink: &mut Netlink, kind: u16, family: u8, names: &[&str]) -> io::Result<Vec<RawMessage>> {
    let attribute = |(kind, name): (u16, &&str)| DefaultNla::new(kind, format!("{name}\0").into_bytes());
    let attributes: Vec<DefaultNla> = (1..).zip(names).map(attribute).collect();
    netlink.exchange(RawMessage::new(SUBSYSTEM | kind, &[family, 0, 0, 0], &attributes), NLM_F_DUMP)
}
