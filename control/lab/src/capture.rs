//! Frames as they enter or leave the lab's switches.

use std::fs::File;
use std::io::BufWriter;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use pcap_file::pcap::{PcapPacket, PcapWriter};
use roamcast_linux::packet_socket::{self, PacketSocket, Received};

use crate::topology::{Host, Lab, Port};
use crate::worker::{POLL, Worker};

/// It stops there, so that a capture left running cannot fill the memory.
const MAX_FRAMES: usize = 1 << 20;

pub struct Capture {
    frames: Arc<Mutex<Vec<Captured>>>,
    _worker: Worker,
}

#[derive(Clone, Debug)]
pub struct Captured {
    pub since_epoch: Duration,
    pub ifindex: u32,
    pub bytes: Vec<u8>,
}

impl Capture {
    /// What the host on one port sends, or with `None` what all do.
    pub fn start(lab: &Lab, port: Option<&Port>) -> Result<Self> {
        let links = lab.switches.netlink().links()?;
        let bridges: Vec<u32> = links.iter().filter(|link| link.kind == "bridge").map(|link| link.ifindex).collect();
        // A bridge shows its ports' frames a second time.
        Self::on(&lab.switches, port.map_or(0, |port| port.ifindex), move |frame| {
            !frame.outgoing && !bridges.contains(&frame.ifindex)
        })
    }

    /// What the switch sends to the host on a port, in the switch's order. The host itself may see another, since each
    /// CPU has its own backlog.
    pub fn towards(lab: &Lab, port: &Port) -> Result<Self> {
        Self::on(&lab.switches, port.ifindex, |frame| frame.outgoing)
    }

    /// What arrives on a host's interface, past any address filter.
    pub fn arriving(host: &Host, interface: &str) -> Result<Self> {
        Self::on(host, host.link(interface)?.ifindex, |frame| !frame.outgoing)
    }

    pub fn frames(&self) -> MutexGuard<'_, Vec<Captured>> {
        self.frames.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        let file = File::create(path).with_context(|| format!("cannot write {}", path.display()))?;
        let mut writer = PcapWriter::new(BufWriter::new(file))?;
        for frame in self.frames().iter() {
            writer.write_packet(&PcapPacket::new(frame.since_epoch, frame.bytes.len() as u32, &frame.bytes[..])?)?;
        }
        Ok(writer.flush()?)
    }

    fn on(host: &Host, ifindex: u32, wanted: impl Fn(&Received) -> bool + Send + 'static) -> Result<Self> {
        let socket = listen(host, ifindex)?;
        let frames = Arc::<Mutex<Vec<Captured>>>::default();
        let (log, mut buffer) = (Arc::clone(&frames), vec![0; usize::from(u16::MAX)]);
        let worker = Worker::spawn(None, move || {
            let Some(frame) = socket.receive(&mut buffer).ok().filter(&wanted) else {
                return true;
            };
            let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            let mut frames = log.lock().unwrap_or_else(PoisonError::into_inner);
            frames.push(Captured { since_epoch, ifindex: frame.ifindex, bytes: buffer[..frame.len].to_vec() });
            frames.len() < MAX_FRAMES
        });
        Ok(Self { frames, _worker: worker })
    }
}

/// A socket for every frame of an interface, with room for seconds of them.
pub(crate) fn listen(host: &Host, ifindex: u32) -> Result<PacketSocket> {
    let socket = host.enter(|| Ok(PacketSocket::open(packet_socket::ALL, ifindex, &[])?))?;
    socket.socket().set_read_timeout(Some(POLL))?;
    packet_socket::enlarge_receive_buffer(&socket, 128 << 20)?;
    Ok(socket)
}
