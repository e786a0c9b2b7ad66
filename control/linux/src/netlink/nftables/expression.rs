//! The steps of a rule. Registers are named by their offset in bytes.

use crate::netlink::raw::Attributes;

pub enum Expression {
    Load {
        to: usize,
        field: Field,
    },
    Constant {
        to: usize,
        value: Vec<u8>,
    },
    /// The register, masked and then flipped.
    Bitwise {
        from: usize,
        to: usize,
        mask: Vec<u8>,
        xor: Vec<u8>,
    },
    /// The rule goes on if the register is from `first` to `last`.
    Compare {
        from: usize,
        first: Vec<u8>,
        last: Vec<u8>,
        is_inverted: bool,
    },
    /// The rule goes on if the register is in the set.
    Lookup {
        from: usize,
        set: String,
        is_inverted: bool,
    },
    VerdictMap {
        from: usize,
        set: String,
    },
    /// A rate or quota. The rule goes on while it is kept, or if inverted once it is exceeded.
    Limit {
        is_inverted: bool,
    },
    /// A match of iptables, with the bytes of its own structure.
    Match {
        name: String,
        revision: u32,
        info: Vec<u8>,
    },
    Verdict(Verdict),
    /// A counter, a log entry or the like, which has no bearing on the verdict.
    SideEffect,
    /// It may write any register, and may end the rule.
    Unknown,
}

pub enum Field {
    /// `base` is an `NFT_PAYLOAD_` number.
    Payload { base: u32, offset: usize, len: usize },
    /// An `NFT_META_` key.
    Meta(u32),
    /// An `NFT_CT_` key.
    Conntrack(u32),
}

#[derive(Clone)]
pub enum Verdict {
    Accept,
    Drop,
    Continue,
    Return,
    Jump(String),
    Goto(String),
}

/// Attributes are numbered within their kind of expression.
impl Expression {
    pub(super) fn read(expression: Attributes<'_>) -> Self {
        Self::known(&expression.text(1).unwrap_or_default(), expression.nested(2)).unwrap_or(Self::Unknown)
    }

    fn known(name: &str, data: Attributes<'_>) -> Option<Self> {
        let number = |kind: u16| data.big_endian(kind);
        let register = |kind: u16| number(kind).and_then(register_offset);
        let value = |kind: u16| data.nested(kind).get(1).map(<[u8]>::to_vec);
        let is_odd = |kind: u16| number(kind).is_some_and(|flags| flags & 1 != 0);
        Some(match name {
            "payload" | "meta" | "ct" if number(1).is_none() => Self::SideEffect,
            "payload" => {
                let field = Field::Payload { base: number(2)?, offset: number(3)? as usize, len: number(4)? as usize };
                Self::Load { to: register(1)?, field }
            }
            "meta" => Self::Load { to: register(1)?, field: Field::Meta(number(2)?) },
            "ct" => Self::Load { to: register(1)?, field: Field::Conntrack(number(2)?) },
            "immediate" => match Verdict::read(data.nested(2)) {
                Some(verdict) => Self::Verdict(verdict),
                None => Self::Constant { to: register(1)?, value: value(2)? },
            },
            "bitwise" => Self::Bitwise { from: register(1)?, to: register(2)?, mask: value(4)?, xor: value(5)? },
            "cmp" => comparison(register(1)?, number(2)?, value(3)?)?,
            "range" => Self::Compare { from: register(1)?, first: value(3)?, last: value(4)?, is_inverted: is_odd(2) },
            "lookup" => match number(3) {
                None => Self::Lookup { from: register(2)?, set: data.text(1)?, is_inverted: is_odd(5) },
                Some(0) => Self::VerdictMap { from: register(2)?, set: data.text(1)? },
                Some(_) => Self::Unknown,
            },
            "limit" => Self::Limit { is_inverted: is_odd(5) },
            "quota" => Self::Limit { is_inverted: is_odd(2) },
            "match" => Self::Match { name: data.text(1)?, revision: number(2)?, info: data.get(3)?.to_vec() },
            "reject" => Self::Verdict(Verdict::Drop),
            // Another program decides on what is queued, and translating an address ends the chain.
            "queue" | "nat" | "masq" | "redir" => Self::Verdict(Verdict::Accept),
            "target" => match data.text(1)?.as_str() {
                "REJECT" => Self::Verdict(Verdict::Drop),
                "NFQUEUE" | "DNAT" | "SNAT" | "MASQUERADE" | "REDIRECT" => Self::Verdict(Verdict::Accept),
                _ => Self::SideEffect,
            },
            "counter" | "log" | "notrack" | "last" | "flow_offload" => Self::SideEffect,
            _ => Self::Unknown,
        })
    }
}

impl Verdict {
    /// `None` if the data is a value.
    pub(super) fn read(data: Attributes<'_>) -> Option<Self> {
        let verdict = data.nested(2);
        Some(match verdict.big_endian(1)?.cast_signed() {
            0 => Self::Drop,
            -2 | -1 => Self::Continue,
            -3 => Self::Jump(verdict.text(2)?),
            -4 => Self::Goto(verdict.text(2)?),
            -5 => Self::Return,
            _ => Self::Accept,
        })
    }
}

/// The operators are `==`, `!=`, `<`, `<=`, `>` and `>=`, in that order.
fn comparison(from: usize, operator: u32, value: Vec<u8>) -> Option<Expression> {
    let (first, last) = match operator {
        0 | 1 => (value.clone(), value),
        2 | 5 => (value.clone(), vec![u8::MAX; value.len()]),
        3 | 4 => (vec![0; value.len()], value),
        _ => return None,
    };
    Some(Expression::Compare { from, first, last, is_inverted: matches!(operator, 1 | 2 | 4) })
}

/// Four registers of 16 bytes and sixteen of 4 are the same memory.
fn register_offset(number: u32) -> Option<usize> {
    match number as usize {
        wide @ 1..=4 => Some(16 * (wide - 1)),
        narrow @ 8..=23 => Some(4 * (narrow - 8)),
        _ => None,
    }
}
