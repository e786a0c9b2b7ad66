//! The benchmark's own BPF object.

use std::os::fd::AsFd;

use anyhow::{Context, Result};
use aya::maps::MapInfo;
use aya::maps::{Array, DevMap, Map, PerCpuArray, PerCpuValues, ProgramArray};
use aya::programs::loaded_programs;
use aya::programs::{ProgramFd, SchedClassifier, TcAttachType, TestRun, TestRunOptions, Xdp, XdpMode, tc};
use aya::{Ebpf, EbpfLoader, Pod};
use roamcast_abi::bench::{Head, Load, SinkCounters};

use crate::topology::Host;

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../../../dataplane-ebpf/bench.bpf.o");

pub(super) struct Programs(Ebpf);

impl Programs {
    pub fn load(heads: u32, copies: u32) -> Result<Self> {
        Ok(Self(
            EbpfLoader::new()
                .btf(None)
                .map_max_entries("HEADS", heads)
                .map_max_entries("COPIES", copies)
                .load(OBJECT)?,
        ))
    }

    pub fn attach_xdp(&mut self, name: &str, host: &Host, interface: &str) -> Result<()> {
        let program = self.xdp(name)?;
        host.enter(|| Ok(program.attach(interface, XdpMode::Driver).map(drop)?))
    }

    pub fn attach_tc(&mut self, name: &str, host: &Host, interface: &str) -> Result<()> {
        let program: &mut SchedClassifier = self.0.program_mut(name).context("no such program")?.try_into()?;
        program.load()?;
        host.enter(|| {
            // Only kernels before 6.6 need it, and any failure shows below.
            let _ = tc::qdisc_add_clsact(interface);
            Ok(program.attach(interface, TcAttachType::Ingress).map(drop)?)
        })
    }

    /// Lists a device so many times in a devmap, and clears its other entries.
    pub fn fill(&mut self, map: &str, host: &Host, interface: &str, times: u32, program: Option<&str>) -> Result<()> {
        let ifindex = host.link(interface)?.ifindex;
        let program = program.map(|name| self.descriptor(name)).transpose()?;
        let mut devmap = DevMap::try_from(self.map(map)?)?;
        host.enter(|| {
            let set = |entry: u32| if entry < times { (ifindex, program.as_ref()) } else { (0, None) };
            Ok((0..devmap.len()).try_for_each(|entry| devmap.set(entry, set(entry).0, set(entry).1, 0))?)
        })
    }

    pub fn set_load(&mut self, load: Load) -> Result<()> {
        Ok(Array::try_from(self.map("LOAD")?)?.set(0, load, 0)?)
    }

    pub fn set_heads(&mut self, heads: &[Head]) -> Result<()> {
        let mut map: Array<_, Head> = Array::try_from(self.map("HEADS")?)?;
        Ok((0..).zip(heads).try_for_each(|(index, head)| map.set(index, head, 0))?)
    }

    /// Restarts the stream at a frame. The two generators' CPUs get different halves of the numbers.
    pub fn set_sequence(&mut self, frame: u32) -> Result<()> {
        self.set_per_cpu("SEQUENCE", |cpu| frame ^ ((cpu % 2) << 31))
    }

    pub fn clear_counters(&mut self) -> Result<()> {
        self.set_per_cpu("SINK_COUNTERS", |_| SinkCounters::default())
    }

    /// The counters of all CPUs together.
    pub fn counters(&self) -> Result<SinkCounters> {
        let all = PerCpuArray::<_, SinkCounters>::try_from(self.0.map("SINK_COUNTERS").context("no such map")?)?
            .get(&0, 0)?;
        Ok(SinkCounters {
            arrived: [0, 1].map(|fragment| all.iter().map(|counters| counters.arrived[fragment]).sum()),
            unexpected: all.iter().map(|counters| counters.unexpected).sum(),
            first_sent_ns: all.iter().map(|counters| counters.first_sent_ns).filter(|ns| *ns != 0).min().unwrap_or(0),
            last_arrived_ns: all.iter().map(|counters| counters.last_arrived_ns).max().unwrap_or(0),
        })
    }

    /// Nanoseconds for one run of the XDP program on a host's interface, and its verdict.
    pub fn time(&mut self, host: &Host, interface: &str, frame: &[u8]) -> Result<(f64, u32)> {
        const REPEATS: u32 = 100_000;
        let link = host.link(interface)?;
        let dut = past_dispatcher(link.xdp_program.context("no XDP program is attached")?)?;
        self.descriptor("replay")?;
        ProgramArray::try_from(self.map("DUT")?)?.set(0, &dut, 0)?;
        let replay = &*self.xdp("replay")?;
        let context = [0, frame.len() as u32, 0, link.ifindex, 0, 0].map(u32::to_ne_bytes);
        host.enter(|| {
            crate::worker::pin(0);
            let options = || TestRunOptions {
                data_in: Some(frame),
                ctx_in: Some(context.as_flattened()),
                repeat: REPEATS,
                ..Default::default()
            };
            let run = replay.test_run(options())?;
            // Of two merged copies only one is forwarded, so the verdict is the better of two in a row.
            let verdict = replay.test_run(TestRunOptions { repeat: 1, ..options() })?.return_value;
            Ok((run.duration.as_nanos() as f64, verdict.max(run.return_value)))
        })
    }

    fn set_per_cpu<T: Pod>(&mut self, map: &str, value: impl Fn(u32) -> T) -> Result<()> {
        let cpus = aya::util::nr_cpus().map_err(|(_, error)| error)?;
        let values = PerCpuValues::try_from((0..cpus as u32).map(value).collect::<Vec<T>>())?;
        Ok(PerCpuArray::try_from(self.map(map)?)?.set(0, values, 0)?)
    }

    fn descriptor(&mut self, name: &str) -> Result<ProgramFd> {
        Ok(self.xdp(name)?.fd()?.try_clone()?)
    }

    fn xdp(&mut self, name: &str) -> Result<&mut Xdp> {
        let program: &mut Xdp = self.0.program_mut(name).context("no such program")?.try_into()?;
        if program.fd().is_err() {
            program.load()?;
        }
        Ok(program)
    }

    fn map(&mut self, name: &str) -> Result<&mut Map> {
        self.0.map_mut(name).context("no such map")
    }
}

/// The program with this id, or if that is roamcast's dispatcher the one that it calls. A dispatcher may be bound to its
/// device, and no other program can then call it.
fn past_dispatcher(id: u32) -> Result<ProgramFd> {
    let find = |id: u32| loaded_programs().flatten().find(|info| info.id() == id).context("the program is gone");
    let attached = find(id)?;
    let called = || {
        let table = MapInfo::from_id(*attached.map_ids().ok()??.first()?).ok()?.fd().ok()?;
        (0..2).find_map(|family| roamcast_linux::bpf::id_at(table.as_fd(), family))
    };
    Ok(if attached.name() == b"roamcast_root" { find(called().context("it calls nothing")?)? } else { attached }
        .fd()?)
}
