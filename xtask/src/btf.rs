//! Compares BPF objects without the one thing that differs between two builds of the same sources.
//!
//! LLVM writes BTF's forward declarations, and their names, in the order of their addresses on its own heap.

use anyhow::{Context, Result};
use object::{Object, ObjectSection};

const POINTER: u32 = 2;
const FORWARD: u32 = 7;

/// An object with that order taken out.
#[derive(Debug, PartialEq, Eq)]
pub struct Comparable {
    /// With the types blanked, and the names of the forward declarations, which come last.
    bytes: Vec<u8>,
    types: Vec<Type>,
}

#[derive(Debug, PartialEq, Eq)]
enum Type {
    Forward,
    /// Its name, and whether it is a structure or a union.
    PointerToForward(String, u32),
    Other(Vec<u32>),
}

impl Comparable {
    pub fn of(bytes: &[u8]) -> Result<Self> {
        let file = object::File::parse(bytes)?;
        let (start, _) = file.section_by_name(".BTF").and_then(|btf| btf.file_range()).context("there is no BTF")?;
        Self::split(bytes, start.try_into()?).context("the BTF is damaged")
    }

    fn split(bytes: &[u8], start: usize) -> Option<Self> {
        let header = words(bytes.get(start..start + 24)?);
        let part = |offset: u32, len: u32| {
            let from = start + header[1] as usize + offset as usize;
            from..from + len as usize
        };
        let types = part(header[2], header[3]);
        let strings = part(header[4], header[5]);
        let words = words(bytes.get(types.clone())?);
        let text = std::str::from_utf8(bytes.get(strings.clone())?).ok()?;
        let records = records(&words)?;
        let forwards = records.iter().filter(|record| kind(record[1]) == FORWARD);
        let first_name = forwards.map(|record| record[0] as usize).min().unwrap_or(text.len());
        let mut bytes = bytes.to_vec();
        bytes[types].fill(0);
        bytes[strings].get_mut(first_name..)?.fill(0);
        Some(Self { bytes, types: records.iter().map(|record| Type::of(record, &records, text)).collect() })
    }
}

impl Type {
    fn of(record: &[u32], all: &[&[u32]], strings: &str) -> Self {
        let to_forward = || {
            let target = all.get(record[2].checked_sub(1)? as usize).filter(|target| kind(target[1]) == FORWARD)?;
            Some(Self::PointerToForward(strings.get(target[0] as usize..)?.split('\0').next()?.to_owned(), target[1]))
        };
        match (kind(record[1]), to_forward()) {
            (FORWARD, _) => Self::Forward,
            (POINTER, Some(pointer)) => pointer,
            _ => Self::Other(record.to_vec()),
        }
    }
}

fn records(mut words: &[u32]) -> Option<Vec<&[u32]>> {
    let mut records = Vec::new();
    while !words.is_empty() {
        records.push(words.split_off(..record_len(*words.get(1)?))?);
    }
    Some(records)
}

/// In words, as the kernel's `Documentation/bpf/btf.rst` gives it.
fn record_len(info: u32) -> usize {
    let members = info as usize & 0xffff;
    3 + match kind(info) {
        // An integer, a variable, a declaration's tag.
        1 | 14 | 17 => 1,
        // An array.
        3 => 3,
        // An enumeration, a function's prototype.
        6 | 13 => 2 * members,
        // A structure, a union, a data section, a 64-bit enumeration.
        4 | 5 | 15 | 19 => 3 * members,
        _ => 0,
    }
}

fn kind(info: u32) -> u32 {
    info >> 24 & 0x1f
}

fn words(bytes: &[u8]) -> Vec<u32> {
    bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An instruction, and then BTF: an integer, two pointers and two forward declarations.
    fn object(instruction: u32, size: u32, targets: [u32; 2], names: &str) -> Comparable {
        let header = [instruction, 0x1_eb9f, 24, 0, 64, 64, 5];
        let integer = [0, 1 << 24, size, 8 * size];
        let pointers = targets.map(|target| [0, POINTER << 24, target]).concat();
        let all = [&header[..], &integer, &pointers, &[1, FORWARD << 24, 0, 3, FORWARD << 24, 0]].concat();
        let bytes: Vec<u8> = all.iter().flat_map(|word| word.to_le_bytes()).chain(names.bytes()).collect();
        Comparable::split(&bytes, 4).unwrap()
    }

    #[test]
    fn only_the_order_of_forward_declarations_is_ignored() {
        let original = object(1, 4, [4, 5], "\0a\0b\0");
        assert_eq!(original, object(1, 4, [5, 4], "\0b\0a\0"));
        assert_ne!(original, object(2, 4, [4, 5], "\0a\0b\0"));
        assert_ne!(original, object(1, 8, [4, 5], "\0a\0b\0"));
        assert_ne!(original, object(1, 4, [5, 4], "\0a\0b\0"));
        assert_ne!(original, object(1, 4, [4, 5], "\0a\0c\0"));
    }
}
