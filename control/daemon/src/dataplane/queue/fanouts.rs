//! The devmaps that XDP broadcasts to, one for each shape of batch.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use aya::maps::{DevMap, Map, MapData};
use aya::programs::ProgramFd;
use aya_obj::generated::{bpf_devmap_val, bpf_map_type};
use roamcast_abi::Queue;

use crate::dataplane::maps::inner_maps::InnerMaps;
use crate::dataplane::maps::pool::Pool;
use crate::dataplane::programs::{COPY, Programs};

pub(crate) const CAPACITY: u32 = 4096;
/// The most unused shapes that are kept, since fan-outs go back and forth.
const SPARE: usize = 64;

/// How many copies go to each device, by its index.
pub(crate) type Shape = Vec<(u32, u32)>;

pub(crate) struct Fanouts {
    /// Each shape's index and number of users.
    shapes: BTreeMap<Shape, (u32, usize)>,
    unused: usize,
    pool: Pool,
    devmaps: InnerMaps,
    program: Option<ProgramFd>,
}

impl Fanouts {
    pub fn new(programs: &mut Programs) -> Result<Self> {
        Ok(Self {
            shapes: BTreeMap::new(),
            unused: 0,
            pool: Pool::new("fan-outs", Queue::PARTS + 1..CAPACITY),
            devmaps: InnerMaps::take(programs, "FANOUTS")?,
            program: programs.descriptor(COPY).ok(),
        })
    }

    pub fn acquire(&mut self, shape: &Shape) -> Result<u32> {
        if let Some((index, users)) = self.shapes.get_mut(shape) {
            self.unused -= usize::from(*users == 0);
            *users += 1;
            return Ok(*index);
        }
        let devmap = create(shape, self.program.as_ref())?;
        let index = self.pool.take(1)?;
        self.devmaps.set(index, &devmap).inspect_err(|_| self.pool.retire(index, 1))?;
        self.shapes.insert(shape.clone(), (index, 1));
        Ok(index)
    }

    pub fn release(&mut self, shape: &Shape) {
        if let Some((_, users)) = self.shapes.get_mut(shape) {
            *users -= 1;
            self.unused += usize::from(*users == 0);
        }
        if self.unused > SPARE {
            self.forget_unused();
        }
    }

    /// The kernel empties a devmap's entries when their device goes, even if it then comes back.
    pub fn forget_unused(&mut self) {
        for (_, (index, _)) in self.shapes.extract_if(.., |_, (_, users)| *users == 0) {
            self.pool.retire(index, 1);
        }
        self.unused = 0;
    }

    /// Makes the devmaps by which workers split a datagram into the queue's own veth.
    pub fn set_splits(&mut self, ifindex: u32) -> Result<()> {
        (1..=Queue::PARTS).try_for_each(|parts| self.devmaps.set(parts, &create(&vec![(ifindex, parts + 1)], None)?))
    }
}

fn create(shape: &Shape, program: Option<&ProgramFd>) -> Result<MapData> {
    let copies: u32 = shape.iter().map(|(_, copies)| copies).sum();
    let kind = bpf_map_type::BPF_MAP_TYPE_DEVMAP as u32;
    let definition = aya_obj::Map::new_from_params(kind, 4, size_of::<bpf_devmap_val>() as u32, copies, 0);
    let mut map = Map::DevMap(MapData::create(definition, "FANOUT", None)?);
    let mut devmap = DevMap::try_from(&mut map)?;
    let devices = shape.iter().flat_map(|(ifindex, copies)| std::iter::repeat_n(*ifindex, *copies as usize));
    (0..).zip(devices).try_for_each(|(entry, ifindex)| devmap.set(entry, ifindex, program, 0))?;
    let Map::DevMap(map) = map else { bail!("the devmap has changed its kind") };
    Ok(map)
}
