//! Numbered datagrams, sent and received through ordinary UDP sockets.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use roamcast_linux::packet_socket::enlarge_receive_buffer;
use roamcast_wire::Family;
use socket2::{Domain, SockRef, Socket, Type};

use crate::plan::socket_in_family;
use crate::topology::Host;
use crate::wait::{wait_for, wait_until};
use crate::worker::{POLL, Worker, sleep_until};

/// No stream outlives this, whatever becomes of its owner.
const MAX_DURATION: Duration = Duration::from_secs(600);
const PAYLOAD: usize = 200;
/// How many full-size datagrams a stream with bursts sends back to back.
pub const BURST: u32 = 8;
/// A burst comes once in this many datagrams.
const BURST_PERIOD: u32 = 40;
/// For a sender whose order counts. A veth keeps only one CPU's frames in order.
const ORDERLY_CPU: Option<usize> = Some(0);

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

/// Datagrams at a steady rate, each starting with its number and the time of its sending.
pub struct Stream {
    sent: Arc<AtomicU32>,
    worker: Worker,
}

pub struct Receiver {
    pub socket: UdpSocket,
    arrivals: Arc<Mutex<Vec<Arrival>>>,
    _worker: Worker,
}

/// What a stream sends under one number.
struct Slot {
    len: usize,
    /// Until the next datagram.
    pause: Duration,
}

#[derive(Clone, Debug)]
pub struct Arrival {
    pub at: Instant,
    pub from: SocketAddr,
    pub payload: Vec<u8>,
}

/// What became of a range of a stream's datagrams.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reception {
    pub lost: Vec<u32>,
    pub duplicates: usize,
}

/// A socket for sending, whose multicast can cross routers and is not looped back.
pub fn sender(host: &Host) -> Result<UdpSocket> {
    let socket = host.enter(|| Ok(UdpSocket::bind((host.family.unspecified(), 0))?))?;
    if host.family == Family::V4 {
        socket.set_multicast_ttl_v4(16)?;
        socket.set_multicast_loop_v4(false)?;
        socket.set_broadcast(true)?;
    } else {
        SockRef::from(&socket).set_multicast_hops_v6(16)?;
        socket.set_multicast_loop_v6(false)?;
    }
    Ok(socket)
}

impl Stream {
    pub fn start(host: &Host, to: impl Into<SocketAddr>, per_second: u32) -> Result<Self> {
        let socket = sender(host)?;
        let to = socket_in_family(host.family, to);
        // A datagram that the host cannot send is one that the receivers lose.
        Ok(Self::paced(per_second, None, move |payload| _ = socket.send_to(payload, to)))
    }

    /// Also sends bursts of 1500-byte packets, as video does for each picture. The short datagrams between them are
    /// evenly spaced, so that a gap in the reception can still be timed.
    pub fn with_bursts(host: &Host, to: impl Into<SocketAddr>, per_second: u32) -> Result<Self> {
        let socket = sender(host)?;
        let to = socket_in_family(host.family, to);
        let full_size = 1500 - host.family.header_len() - 8;
        let pause = Duration::from_secs(1) * BURST_PERIOD / per_second / (BURST_PERIOD - BURST);
        let slot = move |number| match number % BURST_PERIOD {
            ..BURST => Slot { len: full_size, pause: Duration::ZERO },
            _ => Slot { len: PAYLOAD, pause },
        };
        Ok(Self::scheduled(slot, ORDERLY_CPU, move |payload| _ = socket.send_to(payload, to)))
    }

    /// Sends 1500-byte packets alone.
    pub fn full_size(host: &Host, to: impl Into<SocketAddr>, per_second: u32) -> Result<Self> {
        let socket = sender(host)?;
        let to = socket_in_family(host.family, to);
        let len = 1500 - host.family.header_len() - 8;
        let slot = move |_| Slot { len, pause: Duration::from_secs(1) / per_second };
        Ok(Self::scheduled(slot, ORDERLY_CPU, move |payload| _ = socket.send_to(payload, to)))
    }

    /// Hands each payload to `send`, on the given CPU.
    pub fn paced(per_second: u32, cpu: Option<usize>, send: impl FnMut(&[u8]) + Send + 'static) -> Self {
        let pause = Duration::from_secs(1) / per_second;
        Self::scheduled(move |_| Slot { len: PAYLOAD, pause }, cpu, send)
    }

    fn scheduled(
        slot: impl Fn(u32) -> Slot + Send + 'static,
        cpu: Option<usize>,
        mut send: impl FnMut(&[u8]) + Send + 'static,
    ) -> Self {
        let sent = Arc::new(AtomicU32::new(0));
        let count = Arc::clone(&sent);
        let started = Instant::now();
        let mut payload = Vec::new();
        let mut due = started;
        let worker = Worker::spawn(cpu, move || {
            let number = count.load(Ordering::Relaxed);
            let Slot { len, pause } = slot(number);
            sleep_until(due);
            // After a stall it catches up only so far, lest the burst overflow a ring.
            due = due.max(Instant::now() - Duration::from_millis(30)) + pause;
            payload.resize(len, 0);
            payload[..4].copy_from_slice(&number.to_be_bytes());
            payload[4..12].copy_from_slice(&(EPOCH.elapsed().as_nanos() as u64).to_be_bytes());
            send(&payload);
            count.fetch_add(1, Ordering::Relaxed);
            started.elapsed() < MAX_DURATION
        });
        Self { sent, worker }
    }

    /// The number of the next datagram.
    pub fn sent(&self) -> u32 {
        self.sent.load(Ordering::Relaxed)
    }

    /// Lets this many more datagrams go out, and returns the number of the next.
    pub fn run_for(&self, datagrams: u32) -> Result<u32> {
        let until = self.sent() + datagrams;
        wait_until("the stream has run on", || Ok(self.sent() >= until))?;
        Ok(self.sent())
    }

    pub fn stop(mut self) -> u32 {
        self.worker.stop();
        self.sent()
    }
}

impl Receiver {
    /// Joins the address if it is a group, on whichever interface the routes choose.
    pub fn open(host: &Host, address: impl Into<SocketAddr>) -> Result<Self> {
        let address = socket_in_family(host.family, address);
        let receiver = Self::bind(host, address)?;
        match address.ip() {
            IpAddr::V4(group) if group.is_multicast() => {
                receiver.socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED)?
            }
            IpAddr::V6(group) if group.is_multicast() => receiver.socket.join_multicast_v6(&group, 0)?,
            _ => {}
        }
        Ok(receiver)
    }

    /// Joins nothing.
    pub fn bind(host: &Host, address: impl Into<SocketAddr>) -> Result<Self> {
        let address = socket_in_family(host.family, address);
        let socket = host.enter(|| Ok(Socket::new(Domain::for_address(address), Type::DGRAM, None)?))?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.set_read_timeout(Some(POLL))?;
        enlarge_receive_buffer(&socket, 64 << 20)?;
        let socket = UdpSocket::from(socket);
        let arrivals = Arc::<Mutex<Vec<Arrival>>>::default();
        let (reader, log, mut buffer) = (socket.try_clone()?, Arc::clone(&arrivals), vec![0; 1 << 16]);
        let worker = Worker::spawn(None, move || {
            let asked = Instant::now();
            match reader.recv_from(&mut buffer) {
                Ok((len, from)) => {
                    let arrival = Arrival { at: Instant::now(), from, payload: buffer[..len].to_vec() };
                    log.lock().unwrap_or_else(PoisonError::into_inner).push(arrival);
                }
                Err(_) => sleep_until(asked + POLL / 4),
            }
            true
        });
        Ok(Self { socket, arrivals, _worker: worker })
    }

    /// Looks at the socket only now and then. Waking for each datagram costs more than forwarding it.
    pub fn read_in_batches(&self) -> Result<()> {
        Ok(self.socket.set_nonblocking(true)?)
    }

    pub fn arrivals(&self) -> MutexGuard<'_, Vec<Arrival>> {
        self.arrivals.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits for a datagram that the stream has yet to send, and returns the number of the first such.
    #[track_caller]
    pub fn follow(&self, stream: &Stream) -> Result<u32> {
        let next = stream.sent();
        let seen = self.arrivals().len();
        wait_for("the stream arrives", || {
            Ok(self.arrivals()[seen..].iter().filter_map(Arrival::number).find(|number| *number >= next))
        })
    }

    /// A datagram from a node's old link may be read after the new one is up, but was sent before.
    pub fn first_sent_after(&self, moment: Instant) -> Option<Arrival> {
        self.arrivals().iter().find(|arrival| arrival.sent().is_some_and(|sent| sent > moment)).cloned()
    }

    /// Losses count within `numbers`, and duplicates anywhere.
    pub fn reception(&self, numbers: Range<u32>) -> Reception {
        let arrived: Vec<u32> = self.arrivals().iter().filter_map(Arrival::number).collect();
        let distinct: BTreeSet<u32> = arrived.iter().copied().collect();
        Reception {
            lost: numbers.filter(|number| !distinct.contains(number)).collect(),
            duplicates: arrived.len() - distinct.len(),
        }
    }
}

impl Arrival {
    pub fn number(&self) -> Option<u32> {
        self.payload.first_chunk().copied().map(u32::from_be_bytes)
    }

    pub fn sent(&self) -> Option<Instant> {
        EPOCH.checked_add(Duration::from_nanos(u64::from_be_bytes(*self.payload.get(4..)?.first_chunk()?)))
    }
}
