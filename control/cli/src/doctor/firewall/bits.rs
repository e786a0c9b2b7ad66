//! Values of which only some bits are known, and what can be said of them. `None` is an answer that could be either.

use std::net::IpAddr;

use ipnet::IpNet;

#[derive(Clone, Copy)]
pub struct Byte {
    /// Zero in the bits that are not known.
    value: u8,
    known: u8,
}

impl Byte {
    pub const UNKNOWN: Self = Self { value: 0, known: 0 };

    pub const fn partly(value: u8, known: u8) -> Self {
        Self { value: value & known, known }
    }

    pub fn masked(self, mask: u8, xor: u8) -> Self {
        Self::partly(self.value & mask ^ xor, self.known | !mask)
    }
}

pub fn known(bytes: &[u8]) -> Vec<Byte> {
    bytes.iter().map(|byte| Byte::partly(*byte, u8::MAX)).collect()
}

/// Any address of a prefix.
pub fn address(prefix: IpNet) -> Vec<Byte> {
    let octets = |address: IpAddr| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    octets(prefix.addr())
        .into_iter()
        .zip(octets(prefix.netmask()))
        .map(|(value, mask)| Byte::partly(value, mask))
        .collect()
}

/// Whether a big-endian number is from `first` to `last`.
pub fn is_within(bytes: &[Byte], first: &[u8], last: &[u8]) -> Option<bool> {
    let least = || bytes.iter().map(|byte| byte.value);
    let most = || bytes.iter().map(|byte| byte.value | !byte.known);
    let differs = first == last && bytes.iter().zip(first).any(|(byte, other)| other & byte.known != byte.value);
    if differs || most().lt(first.iter().copied()) || least().gt(last.iter().copied()) {
        Some(false)
    } else {
        (least().ge(first.iter().copied()) && most().le(last.iter().copied())).then_some(true)
    }
}

pub fn all(answers: impl IntoIterator<Item = Option<bool>>) -> Option<bool> {
    let mut so_far = Some(true);
    for answer in answers {
        match answer {
            Some(false) => return answer,
            Some(true) => {}
            None => so_far = None,
        }
    }
    so_far
}

pub fn any(answers: impl IntoIterator<Item = Option<bool>>) -> Option<bool> {
    invert(all(answers.into_iter().map(|answer| invert(answer, true))), true)
}

pub fn invert(answer: Option<bool>, is_inverted: bool) -> Option<bool> {
    answer.map(|answer| answer != is_inverted)
}
