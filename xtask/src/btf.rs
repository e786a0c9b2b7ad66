//! Compares BPF objects without the one thing that differs between two builds of the same sources.
//!
//! LLVM writes BTF's forward declarations, and their names, in the order of their addresses on its own heap.

use anyhow::{Context, Result};
use btf_rs::{Btf, Type};
use fallible_iterator::FallibleIterator;
use object::{Object, ObjectSection};

/// An object's bytes with its BTF cut out, and its types with that order taken out.
pub fn comparable(bytes: &[u8]) -> Result<(Vec<u8>, Vec<String>)> {
    let file = object::File::parse(bytes)?;
    let (start, len) = file.section_by_name(".BTF").and_then(|btf| btf.file_range()).context("there is no BTF")?;
    let mut rest = bytes.to_vec();
    let btf: Vec<u8> = rest.drain(start as usize..(start + len) as usize).collect();
    Ok((rest, types(&btf)?))
}

fn types(btf: &[u8]) -> Result<Vec<String>> {
    let btf = Btf::from_bytes(btf)?;
    let describe = |own: Type| match &own {
        Type::Fwd(_) => Ok("a forward declaration".to_owned()),
        Type::Ptr(pointer) if let Ok(Type::Fwd(target)) = btf.resolve_chained_type(pointer) => {
            Ok(format!("a pointer to {}, a union: {}", btf.resolve_name(&target)?, target.is_union()))
        }
        _ => Ok(format!("{:?} {own:?}", own.as_btf_type().and_then(|named| btf.resolve_name(named).ok()))),
    };
    btf.type_iter().iterator().map(|own| describe(own?)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const POINTER: u32 = 2;
    const FORWARD: u32 = 7;

    /// An integer, two pointers and two forward declarations.
    fn object(size: u32, targets: [u32; 2], names: &str) -> Vec<String> {
        let header = [0x1_eb9f, 24, 0, 64, 64, 5];
        let integer = [0, 1 << 24, size, 8 * size];
        let pointers = targets.map(|target| [0, POINTER << 24, target]).concat();
        let all = [&header[..], &integer, &pointers, &[1, FORWARD << 24, 0, 3, FORWARD << 24, 0]].concat();
        let bytes: Vec<u8> = all.iter().flat_map(|word| word.to_le_bytes()).chain(names.bytes()).collect();
        types(&bytes).unwrap()
    }

    #[test]
    fn only_the_order_of_forward_declarations_is_ignored() {
        let original = object(4, [4, 5], "\0a\0b\0");
        assert_eq!(original, object(4, [5, 4], "\0b\0a\0"));
        assert_ne!(original, object(8, [4, 5], "\0a\0b\0"));
        assert_ne!(original, object(4, [5, 4], "\0a\0b\0"));
        assert_ne!(original, object(4, [4, 5], "\0a\0c\0"));
    }
}
