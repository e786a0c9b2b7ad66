//! Frames as they enter or leave the lab's switches.

use std::fs::File;
use std::io::BufWriter;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, ppoll};
use pcap_file::pcap::{PcapPacket, PcapWriter};
use roamcast_linux::packet_socket::{self, PacketSocket, Received};

use crate::topology::{Host, Lab, Port};
use crate::worker::{POLL, Worker};

/// It stops there, so that a capture left running cannot fill the memory.
const MAX_FRAMES: usize = 1 << 20;
const FRAMES_AT_ONCE: usize = 256;

pub struct Capture {
    reader: Arc<Reader>,
    _worker: Worker,
}

struct Reader {
    socket: PacketSocket,
    wanted: Box<dyn Fn(&Received) -> bool + Send + Sync>,
    frames: Mutex<Vec<Captured>>,
    buffer: Mutex<Vec<u8>>,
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

    /// All that have passed so far, however late the capture's own thread is.
    pub fn frames(&self) -> MutexGuard<'_, Vec<Captured>> {
        self.reader.read(MAX_FRAMES)
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        let file = File::create(path).with_context(|| format!("cannot write {}", path.display()))?;
        let mut writer = PcapWriter::new(BufWriter::new(file))?;
        for frame in self.frames().iter() {
            writer.write_packet(&PcapPacket::new(frame.since_epoch, frame.bytes.len() as u32, &frame.bytes[..])?)?;
        }
        Ok(writer.flush()?)
    }

    fn on(host: &Host, ifindex: u32, wanted: impl Fn(&Received) -> bool + Send + Sync + 'static) -> Result<Self> {
        let socket = listen(host, ifindex)?;
        socket.socket().set_nonblocking(true)?;
        let buffer = Mutex::new(vec![0; usize::from(u16::MAX)]);
        let reader = Arc::new(Reader { socket, wanted: Box::new(wanted), frames: Mutex::default(), buffer });
        let own = Arc::clone(&reader);
        let worker = Worker::spawn(None, move || {
            let _ = ppoll(&mut [PollFd::new(own.socket.as_fd(), PollFlags::POLLIN)], Some(POLL.into()), None);
            own.read(FRAMES_AT_ONCE).len() < MAX_FRAMES
        });
        Ok(Self { reader, _worker: worker })
    }
}

impl Reader {
    /// Adds up to this many of the frames that wait in the socket.
    fn read(&self, most: usize) -> MutexGuard<'_, Vec<Captured>> {
        let mut frames = self.frames.lock().unwrap_or_else(PoisonError::into_inner);
        let mut buffer = self.buffer.lock().unwrap_or_else(PoisonError::into_inner);
        for _ in 0..most.min(MAX_FRAMES.saturating_sub(frames.len())) {
            let Ok(frame) = self.socket.receive(&mut buffer) else { break };
            if (self.wanted)(&frame) {
                let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
                frames.push(Captured { since_epoch, ifindex: frame.ifindex, bytes: buffer[..frame.len].to_vec() });
            }
        }
        frames
    }
}

/// A socket for every frame of an interface, with room for seconds of them.
pub(crate) fn listen(host: &Host, ifindex: u32) -> Result<PacketSocket> {
    let socket = host.enter(|| Ok(PacketSocket::open(packet_socket::ALL, ifindex, &[])?))?;
    socket.socket().set_read_timeout(Some(POLL))?;
    packet_socket::enlarge_receive_buffer(&socket, 128 << 20)?;
    Ok(socket)
}
