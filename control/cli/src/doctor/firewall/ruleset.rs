//! Follows a packet through the ruleset.
//!
//! Where a rule depends on something unknown, both ways are followed. A packet counts as dropped only if no way lets it
//! through, so a rule that is not understood causes no false alarm.

use std::collections::BTreeMap;
use std::fmt;

use roamcast_linux::netlink::nftables::{Element, Expression, Hook, Rule, Set, Table, Verdict};

use super::bits::{self, Byte};
use super::packet::{Interfaces, Packet, Way};
use super::xtables;

const INET: u8 = 1;
const NETDEV: u8 = 5;
/// The kernel's limit on nested jumps.
const MAX_DEPTH: usize = 16;
const REGISTER_BYTES: usize = 64;

/// The rule or policy that drops a packet.
#[derive(Clone, Copy)]
pub struct Obstacle<'a> {
    table: &'a Table,
    chain: &'a str,
    /// `None` for the chain's policy.
    handle: Option<u64>,
}

/// What a chain may do with a packet.
#[derive(Clone, Copy, Default)]
struct Outcomes<'a> {
    accepts: bool,
    returns: bool,
    /// The last of the rules that may drop it, which is the most general.
    drop: Option<Obstacle<'a>>,
}

struct Walk<'a, 'p> {
    table: &'a Table,
    packet: &'p Packet<'p>,
    interfaces: Interfaces<'p>,
    /// No rule is taken to change the packet, so each chain is followed once.
    followed: BTreeMap<&'a str, Outcomes<'a>>,
}

pub fn obstacle<'a>(tables: &'a [Table], packet: &Packet<'_>) -> Option<Obstacle<'a>> {
    let mut chains = tables.iter().flat_map(|table| table.chains.iter().map(move |chain| (table, chain)));
    chains.find_map(|(table, (name, chain))| {
        let hook = chain.hook.as_ref()?;
        let interfaces = passes(packet, table.family, hook)?;
        let outcomes = Walk { table, packet, interfaces, followed: BTreeMap::new() }.chain(name, 0);
        match outcomes {
            Outcomes { accepts: true, .. } => None,
            Outcomes { returns: true, .. } => hook.drops.then_some(Obstacle { table, chain: name, handle: None }),
            Outcomes { drop, .. } => drop,
        }
    })
}

/// The interfaces that a hook sees, if the packet passes it.
fn passes<'a>(packet: &Packet<'a>, family: u8, hook: &Hook) -> Option<Interfaces<'a>> {
    let (input, output) = match packet.way {
        Way::In(link) => (Some(link), None),
        Way::Out(link) | Way::Frame(link) => (None, Some(link)),
        Way::Forward { from, to } => (Some(from), Some(to)),
    };
    let before_routing = input.map(|_| Interfaces { input, output: None });
    let both = Interfaces { input, output };
    let ingress = before_routing.filter(|_| input.is_some_and(|link| hook.devices.contains(&link.name)));
    match (family, hook.number, packet.way) {
        (NETDEV, 0, _) => ingress,
        (NETDEV, 1, _) => output.filter(|link| hook.devices.contains(&link.name)).map(|_| both),
        (_, _, Way::Frame(_)) => None,
        _ if family != INET && family != packet.netfilter_family() => None,
        // Prerouting, input, forward, output, postrouting and ingress.
        (_, 0, _) => before_routing,
        (_, 1, Way::In(_)) | (_, 2, Way::Forward { .. }) | (_, 3, Way::Out(_)) => Some(both),
        (_, 4, _) => output.map(|_| both),
        (_, 5, _) => ingress,
        _ => None,
    }
}

impl<'a> Walk<'a, '_> {
    fn chain(&mut self, name: &'a str, depth: usize) -> Outcomes<'a> {
        if let Some(outcomes) = self.followed.get(name) {
            return *outcomes;
        }
        // The ruleset may have changed while it was read.
        let Some(chain) = self.table.chains.get(name).filter(|_| depth <= MAX_DEPTH) else {
            return Outcomes { accepts: true, ..Outcomes::default() };
        };
        let mut outcomes = Outcomes::default();
        let reaches_end = chain.rules.iter().all(|rule| {
            let here = Obstacle { table: self.table, chain: name, handle: Some(rule.handle) };
            let verdicts = self.verdicts(rule);
            verdicts.into_iter().filter(|verdict| self.apply(verdict, here, depth, &mut outcomes)).count() > 0
        });
        outcomes.returns |= reaches_end;
        self.followed.insert(name, outcomes);
        outcomes
    }

    /// Returns whether the packet may go on to the next rule.
    fn apply(&mut self, verdict: &'a Verdict, here: Obstacle<'a>, depth: usize, outcomes: &mut Outcomes<'a>) -> bool {
        match verdict {
            Verdict::Continue => return true,
            Verdict::Accept => outcomes.accepts = true,
            Verdict::Drop => outcomes.drop = Some(here),
            Verdict::Return => outcomes.returns = true,
            Verdict::Jump(chain) | Verdict::Goto(chain) => {
                let inner = self.chain(chain, depth + 1);
                outcomes.accepts |= inner.accepts;
                outcomes.drop = inner.drop.or(outcomes.drop);
                if let Verdict::Jump(_) = verdict {
                    return inner.returns;
                }
                outcomes.returns |= inner.returns;
            }
        }
        false
    }

    /// The verdicts that a rule may give.
    fn verdicts(&self, rule: &'a Rule) -> Vec<&'a Verdict> {
        let mut registers = Registers([Byte::UNKNOWN; REGISTER_BYTES]);
        let mut verdicts = Vec::new();
        for expression in &rule.expressions {
            match expression {
                Expression::Verdict(verdict) => return [verdicts, vec![verdict]].concat(),
                Expression::VerdictMap { from, set } => {
                    let Some(set) = self.table.sets.get(set) else { return vec![&Verdict::Accept] };
                    return [verdicts, registers.map(*from, set)].concat();
                }
                _ => match self.step(expression, &mut registers) {
                    Some(true) => {}
                    Some(false) => break,
                    None => verdicts = vec![&Verdict::Continue],
                },
            }
        }
        vec![&Verdict::Continue]
    }

    /// Whether the rule goes on after an expression.
    fn step(&self, expression: &Expression, registers: &mut Registers) -> Option<bool> {
        match expression {
            Expression::Load { to, field } => registers.write(*to, self.packet.field(field, self.interfaces)),
            Expression::Constant { to, value } => registers.write(*to, Some(bits::known(value))),
            Expression::Bitwise { from, to, mask, xor } => {
                let bytes = registers.read(*from, mask.len()).iter().zip(mask).zip(xor);
                let result = bytes.map(|((byte, mask), xor)| byte.masked(*mask, *xor)).collect();
                registers.write(*to, Some(result));
            }
            Expression::Compare { from, first, last, is_inverted } => {
                return bits::invert(bits::is_within(registers.read(*from, first.len()), first, last), *is_inverted);
            }
            Expression::Lookup { from, set, is_inverted } => {
                let elements = self.table.sets.get(set)?.elements.iter();
                return bits::invert(bits::any(elements.map(|element| registers.is_in(*from, element))), *is_inverted);
            }
            Expression::Limit { is_inverted } => return Some(!is_inverted),
            Expression::Match { name, revision, info } => return xtables::matches(self.packet, name, *revision, info),
            Expression::Unknown => {
                registers.write(0, None);
                return None;
            }
            Expression::SideEffect | Expression::Verdict(_) | Expression::VerdictMap { .. } => {}
        }
        Some(true)
    }
}

struct Registers([Byte; REGISTER_BYTES]);

impl Registers {
    fn read(&self, from: usize, len: usize) -> &[Byte] {
        self.0.get(from..(from + len).min(REGISTER_BYTES)).unwrap_or_default()
    }

    /// A value is padded with zeroes to whole words. An unknown one has no known length either.
    fn write(&mut self, to: usize, value: Option<Vec<Byte>>) {
        let mut value = value.unwrap_or(vec![Byte::UNKNOWN; REGISTER_BYTES]);
        value.resize(value.len().next_multiple_of(4), Byte::partly(0, u8::MAX));
        self.0.iter_mut().skip(to).zip(value).for_each(|(register, byte)| *register = byte);
    }

    /// Each field of a concatenation starts on a word. A range over a field of several words is known only as a prefix.
    fn is_in(&self, from: usize, element: &Element) -> Option<bool> {
        let key = self.read(from, element.first.len());
        if !element.is_concatenation {
            return bits::is_within(key, &element.first, &element.last);
        }
        let words = key.chunks(4).zip(element.first.chunks(4)).zip(element.last.chunks(4));
        bits::all(words.map(|((word, first), last)| bits::is_within(word, first, last)))
    }

    /// The verdicts that a map may give. The catch-all element sorts first, and counts last.
    fn map<'a>(&self, from: usize, set: &'a Set) -> Vec<&'a Verdict> {
        let mut verdicts = Vec::new();
        for element in set.elements.iter().rev() {
            let is_in = self.is_in(from, element);
            verdicts.extend(element.verdict.as_ref().filter(|_| is_in != Some(false)));
            if is_in == Some(true) {
                return verdicts;
            }
        }
        [verdicts, vec![&Verdict::Continue]].concat()
    }
}

impl Obstacle<'_> {
    /// The chain as `nft` names it.
    pub fn chain(&self) -> String {
        let family = match self.table.family {
            INET => "inet",
            NETDEV => "netdev",
            2 => "ip",
            _ => "ip6",
        };
        format!("{family} {} {}", self.table.name, self.chain)
    }

    pub fn is_policy(&self) -> bool {
        self.handle.is_none()
    }
}

impl fmt::Display for Obstacle<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.handle {
            Some(handle) => write!(f, "the rule with handle {handle} in the nftables chain {}", self.chain()),
            None => write!(f, "the policy of the nftables chain {}", self.chain()),
        }
    }
}
