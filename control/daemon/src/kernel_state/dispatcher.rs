//! The XDP program that a driver holds. It hands each frame to its family's program, by a tail call.
//!
//! Many drivers reset the NIC when their program is attached, replaced or detached. The dispatcher stays through
//! reloads and upgrades, which only write to its table, and the daemons of both families share it. Every release must
//! work with it as is. It is raw instructions, since aya cannot bind a program to a device or call a kernel function.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::LazyLock;

use anyhow::Result;
use aya::maps::{Map, MapData, MapType, ProgramArray};
use aya::programs::{ProgramFd, loaded_programs};
use aya_obj::btf::{Btf, BtfKind};
use aya_obj::generated::bpf_map_type;
use roamcast_linux::bpf;
use roamcast_wire::Family;

const PROGRAM: &str = "roamcast_root";
/// The table's name tells whether its dispatcher reads stripped tags.
const TABLES: [&str; 2] = ["FAMILIES", "FAMILIES_TAGS"];
const FAMILIES: [Family; 2] = [Family::V4, Family::V6];

/// The kernel's id for the function that gives a stripped 802.1Q tag.
static READ_TAG: LazyLock<Option<u32>> =
    LazyLock::new(|| Btf::from_sys_fs().ok()?.id_by_type_name_kind("bpf_xdp_metadata_rx_vlan_tag", BtfKind::Func).ok());

pub(crate) struct Dispatcher {
    /// The dispatcher program's id.
    pub id: u32,
    /// The dispatcher leaves a frame to the stack if the driver has stripped a VLAN's tag from it.
    pub reads_tags: bool,
    /// The tail-call table. The kernel empties it when no descriptor and no pin is left.
    pub(super) table: MapData,
}

impl Dispatcher {
    /// Loads a dispatcher with an empty table. Given a device, it reads that device's tags if the kernel allows.
    pub(super) fn load(reads_tags_of: Option<u32>) -> Result<(Self, OwnedFd)> {
        // Older kernels refuse a tail call from a program that is bound to a device.
        let bound = reads_tags_of.and_then(|ifindex| Self::load_with(Some((ifindex, (*READ_TAG)?))).ok());
        bound.map_or_else(|| Self::load_with(None), Ok)
    }

    /// The dispatcher that is the program with this id, if that is one. It takes `CAP_SYS_ADMIN`.
    pub(super) fn with_id(id: u32) -> Option<Self> {
        let program = loaded_programs().flatten().find(|info| info.id() == id && info.name() == PROGRAM.as_bytes())?;
        Self::with_table(id, MapData::from_id(*program.map_ids().ok()??.first()?).ok()?)
    }

    pub(super) fn with_table(id: u32, table: MapData) -> Option<Self> {
        let info = table.info().ok().filter(|info| info.map_type().ok() == Some(MapType::ProgramArray))?;
        let reads_tags = TABLES.iter().position(|name| name.as_bytes() == info.name())? == 1;
        Some(Self { id, reads_tags, table })
    }

    /// The id of the program that gets a family's frames.
    pub(super) fn program(&self, family: Family) -> Option<u32> {
        bpf::id_at(self.table.fd().as_fd(), slot(family))
    }

    pub(super) fn is_empty(&self) -> bool {
        FAMILIES.into_iter().all(|family| self.program(family).is_none())
    }

    /// Sets the program that gets a family's frames. With `None`, they go to the stack.
    pub(super) fn set(&self, family: Family, program: Option<&ProgramFd>) -> Result<()> {
        let table = MapData::from_fd(self.table.fd().as_fd().try_clone_to_owned()?)?;
        let mut table = ProgramArray::try_from(Map::ProgramArray(table))?;
        Ok(match program {
            Some(program) => table.set(slot(family), program, 0),
            None => table.clear_index(&slot(family)),
        }?)
    }

    /// `tags` is the device and the id of [`READ_TAG`].
    fn load_with(tags: Option<(u32, u32)>) -> Result<(Self, OwnedFd)> {
        let kind = bpf_map_type::BPF_MAP_TYPE_PROG_ARRAY as u32;
        let definition = aya_obj::Map::new_from_params(kind, 4, 4, FAMILIES.len() as u32, 0);
        let table = MapData::create(definition, TABLES[usize::from(tags.is_some())], None)?;
        let instructions = instructions(table.fd().as_fd().as_raw_fd(), tags.map(|(_, function)| function));
        let program = bpf::load_xdp(PROGRAM, &instructions, tags.map(|(ifindex, _)| ifindex))?;
        Ok((Self { id: bpf::program_id(program.as_fd())?, reads_tags: tags.is_some(), table }, program))
    }
}

fn slot(family: Family) -> u32 {
    family.pick(0, 1)
}

fn instructions(table: i32, read_tag: Option<u32>) -> Vec<[u8; 8]> {
    const COPY: u8 = 0xbf;
    const SET: u8 = 0xb7;
    const ADD: u8 = 0x07;
    const LOAD_16: u8 = 0x69;
    const LOAD_32: u8 = 0x61;
    const LOAD_MAP: u8 = 0x18;
    const STORE_64: u8 = 0x7a;
    const SKIP_IF_ABOVE: u8 = 0x2d;
    const SKIP_UNLESS: u8 = 0x55;
    const SKIP_IF_ANY: u8 = 0x45;
    const CALL: u8 = 0x85;
    const EXIT: u8 = 0x95;
    const KERNEL_FUNCTION: u8 = 2;
    const TAIL_CALL: i32 = 12;
    const XDP_PASS: i32 = 2;
    let instruction = |code: u8, to: u8, from: u8, offset: i16, value: i32| {
        let [a, b] = offset.to_le_bytes();
        let [c, d, e, f] = value.to_le_bytes();
        [code, from << 4 | to, a, b, c, d, e, f]
    };
    // Register 6 holds the context, and 7 the EtherType.
    let tail_calls = FAMILIES.map(|family| {
        [
            instruction(SKIP_UNLESS, 7, 0, 5, family.ether_type().0.to_be().into()),
            instruction(COPY, 1, 6, 0, 0),
            instruction(LOAD_MAP, 2, 1, 0, table),
            [0; 8],
            instruction(SET, 3, 0, 0, slot(family).cast_signed()),
            instruction(CALL, 0, 0, 0, TAIL_CALL),
        ]
    });
    let tail_calls = tail_calls.as_flattened();
    let read_ether_type = [
        instruction(LOAD_32, 2, 6, 0, 0), // data
        instruction(LOAD_32, 3, 6, 4, 0), // data_end
        instruction(ADD, 2, 0, 0, 14),
        instruction(SKIP_IF_ABOVE, 2, 3, 1 + tail_calls.len() as i16, 0),
        instruction(LOAD_16, 7, 2, -2, 0),
    ];
    let dispatch = [&read_ether_type, tail_calls].concat();
    // The function leaves the zeroes on the stack if there is no tag. A priority tag has no VLAN id either.
    let check_tag = read_tag.map(|function| {
        [
            instruction(STORE_64, 10, 0, -8, 0),
            instruction(COPY, 2, 10, 0, 0),
            instruction(ADD, 2, 0, 0, -4), // the tag's protocol
            instruction(COPY, 3, 10, 0, 0),
            instruction(ADD, 3, 0, 0, -8), // its control information
            instruction(CALL, 0, KERNEL_FUNCTION, 0, function.cast_signed()),
            instruction(LOAD_16, 2, 10, -8, 0),
            instruction(SKIP_IF_ANY, 2, 0, dispatch.len() as i16, 0xfff),
        ]
    });
    let pass = [instruction(SET, 0, 0, 0, XDP_PASS), instruction(EXIT, 0, 0, 0, 0)];
    [&[instruction(COPY, 6, 1, 0, 0)], check_tag.as_slice().as_flattened(), &dispatch, &pass].concat()
}
