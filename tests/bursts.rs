//! Numbered datagrams of any size, sent so that they reach an agent in one poll.

use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;

use nix::errno::Errno;
use nix::sys::socket::{setsockopt, sockopt};

use crate::support::*;

/// The most frames that a NIC hands over at once.
pub const POLL: u32 = 64;
const UDP_HEADER: usize = 8;
/// The most bytes that one call may send.
const MAX_BURST: usize = 65_000;

pub struct Bursts {
    socket: UdpSocket,
    to: SocketAddr,
}

impl Bursts {
    pub fn new(from: &Host, to: SocketAddrV4) -> Result<Self> {
        Ok(Self { socket: sender(from)?, to: socket_in_family(from.family, to) })
    }

    /// Sends payloads of one length, in as few bursts as the kernel allows.
    pub fn send(&self, numbers: Range<u32>, len: usize) -> Result<()> {
        let payloads: Vec<Vec<u8>> = numbers.map(|number| payload(number, len)).collect();
        payloads.chunks(longest_burst(len)).try_for_each(|burst| self.send_together(burst))
    }

    /// The kernel segments one call's data, and runs no softirq until the last frame is out. So all payloads must have
    /// one length, but for the last, which may be shorter.
    pub fn send_together(&self, payloads: &[Vec<u8>]) -> Result<()> {
        setsockopt(&self.socket, sockopt::UdpGsoSegment, &(payloads[0].len() as i32))?;
        match self.socket.send_to(&payloads.concat(), self.to) {
            // Before Linux 6.11 a device without checksum offload refuses that, so there each is a poll of its own.
            Err(error) if error.raw_os_error() == Some(Errno::EIO as i32) => {
                setsockopt(&self.socket, sockopt::UdpGsoSegment, &0)?;
                payloads.iter().try_for_each(|payload| self.socket.send_to(payload, self.to).map(drop))?;
            }
            sent => _ = sent?,
        }
        Ok(())
    }
}

/// How many payloads of this length one burst can hold.
pub fn longest_burst(len: usize) -> usize {
    (MAX_BURST / len).min(POLL as usize)
}

/// The length of the payload that makes a packet of this size.
pub fn filling(family: Family, packet_len: usize) -> usize {
    packet_len - family.header_len() - UDP_HEADER
}

/// The number, and then bytes that depend on it and on the length, so that damage or a wrong splice shows.
pub fn payload(number: u32, len: usize) -> Vec<u8> {
    let mut payload = vec![0; len];
    fastrand::Rng::with_seed(u64::from(number) << 16 | len as u64).fill(&mut payload);
    payload[..4].copy_from_slice(&number.to_be_bytes());
    payload
}

/// The number of a [`payload`], which must be intact.
#[track_caller]
pub fn number_of(received: &[u8]) -> u32 {
    let number = u32::from_be_bytes(*received.first_chunk().unwrap());
    assert!(received == payload(number, received.len()), "datagram {number} of {} bytes is damaged", received.len());
    number
}

/// The numbers that a socket got, in their order.
pub fn numbers(receiver: &Receiver) -> Vec<u32> {
    receiver.arrivals().iter().map(|arrival| number_of(&arrival.payload)).collect()
}

pub fn is_increasing(numbers: &[u32]) -> bool {
    numbers.is_sorted_by(|earlier, later| earlier < later)
}
