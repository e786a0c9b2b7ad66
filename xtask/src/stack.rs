//! The stack that BPF programs take, as kernels before 6.9 count it. Newer ones accept what those refuse.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use object::{File, Object, ObjectSection, ObjectSymbol, RelocationTarget, SymbolKind};

/// For a whole chain of calls.
const LIMIT: u64 = 512;
/// Each frame is rounded up to this, even an empty one.
const GRAIN: u64 = 32;
const INSTRUCTION: usize = 8;
const FRAME_POINTER: u8 = 10;

/// A section's index, and an offset in it.
type Place = (usize, u64);

struct Function {
    name: String,
    frame: u64,
    /// Callbacks too.
    callees: Vec<Place>,
}

#[derive(Clone, Copy)]
struct Instruction {
    opcode: u8,
    destination: u8,
    source: u8,
    offset: i16,
    immediate: i32,
}

pub fn check(object: &[u8]) -> Result<()> {
    let functions = functions(&File::parse(object)?)?;
    let chains = functions.values().map(|function| deepest_chain(function, &functions));
    let chain = chains.max_by_key(|chain| total(chain)).context("the object has no function")?;
    let frames: Vec<String> = chain.iter().map(|function| format!("{} ({})", function.name, function.frame)).collect();
    ensure!(
        total(&chain) <= LIMIT,
        "a kernel before 6.9 counts {} bytes of stack, and allows {LIMIT}, for {}",
        total(&chain),
        frames.join(" > ")
    );
    Ok(())
}

fn total(chain: &[&Function]) -> u64 {
    chain.iter().map(|function| function.frame.max(1).next_multiple_of(GRAIN)).sum()
}

/// BPF has no recursion.
fn deepest_chain<'a>(function: &'a Function, all: &'a BTreeMap<Place, Function>) -> Vec<&'a Function> {
    let chains = function.callees.iter().filter_map(|place| all.get(place)).map(|callee| deepest_chain(callee, all));
    [vec![function], chains.max_by_key(|chain| total(chain)).unwrap_or_default()].concat()
}

fn functions(file: &File) -> Result<BTreeMap<Place, Function>> {
    let mut functions = BTreeMap::new();
    for symbol in file.symbols().filter(|symbol| symbol.kind() == SymbolKind::Text) {
        let Some(index) = symbol.section_index() else { continue };
        let section = file.section_by_index(index)?;
        let bytes = section.data_range(symbol.address(), symbol.size())?.context("a function exceeds its section")?;
        let code: Vec<Instruction> = bytes.as_chunks().0.iter().map(Instruction::from).collect();
        let relocated: BTreeMap<u64, Place> =
            section.relocations().filter_map(|(at, entry)| Some((at, place_of(file, entry.target())?))).collect();
        let callee = |(at, instruction): (u64, &Instruction)| {
            let (section, base) = relocated.get(&at).copied().unwrap_or((index.0, at));
            Some((section, base.checked_add_signed(instruction.distance(relocated.contains_key(&at))?)?))
        };
        let callees = (symbol.address()..).step_by(INSTRUCTION).zip(&code).filter_map(callee).collect();
        let function = Function { name: symbol.name()?.to_owned(), frame: frame(&code), callees };
        functions.insert((index.0, symbol.address()), function);
    }
    Ok(functions)
}

fn place_of(file: &File, target: RelocationTarget) -> Option<Place> {
    let RelocationTarget::Symbol(index) = target else { return None };
    let symbol = file.symbol_by_index(index).ok()?;
    Some((symbol.section_index()?.0, symbol.address()))
}

/// The furthest below the frame pointer that the code loads, stores or points.
fn frame(code: &[Instruction]) -> u64 {
    const CLASS: u8 = 7;
    const LOAD: u8 = 1;
    const STORES: [u8; 2] = [2, 3];
    const ADD_CONSTANT: u8 = 0x07;
    const COPY: u8 = 0xbf;
    let (mut lowest, mut copies) = (0, [false; 16]);
    for Instruction { opcode, destination, source, offset, immediate } in code.iter().copied() {
        let is_copy = &mut copies[usize::from(destination)];
        if opcode & CLASS == LOAD && source == FRAME_POINTER
            || STORES.contains(&(opcode & CLASS)) && destination == FRAME_POINTER
        {
            lowest = lowest.min(offset.into());
        } else if opcode == COPY {
            *is_copy = source == FRAME_POINTER;
        } else if opcode == ADD_CONSTANT && std::mem::take(is_copy) {
            lowest = lowest.min(immediate);
        }
    }
    lowest.unsigned_abs().into()
}

impl Instruction {
    /// In bytes, from its symbol or else from itself to what it calls or takes the address of.
    fn distance(&self, has_symbol: bool) -> Option<i64> {
        const CALL: u8 = 0x85;
        const OF_A_FUNCTION: u8 = 1;
        const LOAD_ADDRESS: u8 = 0x18;
        match (self.opcode, self.source) {
            (CALL, OF_A_FUNCTION) => Some((i64::from(self.immediate) + 1) * INSTRUCTION as i64),
            (LOAD_ADDRESS, _) if has_symbol => Some(self.immediate.into()),
            _ => None,
        }
    }
}

impl From<&[u8; INSTRUCTION]> for Instruction {
    fn from(&[opcode, registers, low, high, a, b, c, d]: &[u8; INSTRUCTION]) -> Self {
        Self {
            opcode,
            destination: registers & 0xf,
            source: registers >> 4,
            offset: i16::from_le_bytes([low, high]),
            immediate: i32::from_le_bytes([a, b, c, d]),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_and_callbacks_of_the_real_programs_are_followed() {
        let object = std::fs::read(crate::ebpf::dir().join("roamcast.bpf.o")).unwrap();
        let functions = functions(&File::parse(&*object).unwrap()).unwrap();
        let send = functions.values().find(|function| function.name == "roamcast_send_all").unwrap();
        let callees: Vec<_> = send.callees.iter().filter_map(|place| functions.get(place)).collect();
        assert!(["send_one", "send_output"].iter().all(|name| callees.iter().any(|callee| callee.name.contains(name))));
        let entry = functions.values().find(|function| function.name == "roamcast_in").unwrap();
        assert!(deepest_chain(send, &functions).len() >= 4);
        assert!(total(&deepest_chain(entry, &functions)) > LIMIT / 2);
    }

    #[test]
    fn a_frame_reaches_as_far_as_a_store_or_a_pointer() {
        let store = [0x7b, 0x1a, 0xf0, 0xff, 0, 0, 0, 0];
        let (copy, add) = ([0xbf, 0xa2, 0, 0, 0, 0, 0, 0], [0x07, 0x02, 0, 0, 0xd8, 0xff, 0xff, 0xff]);
        let depth = |code: &[[u8; 8]]| frame(&code.iter().map(Instruction::from).collect::<Vec<_>>());
        assert_eq!([depth(&[store]), depth(&[store, add]), depth(&[copy, store, add])], [16, 16, 40]);
    }
}
