//! Holds what a predecessor's programs send to the tap while the new ones load.
//!
//! The tap's own queue is too short for that, and the kernel drops frames while it lengthens a queue.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::sync::mpsc::{self, TryRecvError};
use std::thread::JoinHandle;

use nix::poll::{PollFd, PollFlags, poll};

/// The most bytes that are held: two seconds of a stream of 200 Mbit/s. The kernel counts what is lost beyond.
const MAX_BYTES: usize = 50 << 20;
/// How long the reader waits for a frame before it looks whether it is still needed, in milliseconds.
const TURN: u8 = 2;

pub(super) struct TapBacklog {
    /// The reader ends when this is dropped.
    needed: mpsc::Sender<()>,
    reader: JoinHandle<VecDeque<Vec<u8>>>,
}

impl TapBacklog {
    pub fn start(tap: &File) -> io::Result<Self> {
        let tap = tap.try_clone()?;
        let (needed, ended) = mpsc::channel();
        Ok(Self { needed, reader: std::thread::Builder::new().spawn(move || read(tap, &ended))? })
    }

    /// The frames, in order. Later ones wait in the tap.
    pub fn finish(self) -> VecDeque<Vec<u8>> {
        drop(self.needed);
        self.reader.join().unwrap_or_default()
    }
}

fn read(mut tap: File, ended: &mpsc::Receiver<()>) -> VecDeque<Vec<u8>> {
    let mut frames = VecDeque::new();
    let mut buffer = vec![0; 1 << 16];
    let mut bytes = 0;
    while bytes < MAX_BYTES && ended.try_recv() == Err(TryRecvError::Empty) {
        match tap.read(&mut buffer) {
            Ok(len) => {
                bytes += len;
                frames.push_back(buffer[..len].to_vec());
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                _ = poll(&mut [PollFd::new(tap.as_fd(), PollFlags::POLLIN)], TURN)
            }
            Err(_) => break,
        }
    }
    frames
}

#[cfg(test)]
mod tests {
    use std::os::fd::OwnedFd;
    use std::os::unix::net::UnixDatagram;
    use std::time::Duration;

    use super::*;

    #[test]
    fn far_more_than_the_queue_holds_is_kept_in_order() {
        let (dataplane, tap) = UnixDatagram::pair().unwrap();
        tap.set_nonblocking(true).unwrap();
        dataplane.set_write_timeout(Some(Duration::from_secs(20))).unwrap();
        let tap = File::from(OwnedFd::from(tap));
        let backlog = TapBacklog::start(&tap).unwrap();
        let sent: Vec<Vec<u8>> = (0..5000_u32).map(|number| number.to_be_bytes().repeat(375)).collect();
        sent.iter().for_each(|frame| _ = dataplane.send(frame).unwrap());

        let mut frames = backlog.finish();
        let mut buffer = [0; 2000];
        while let Ok(len) = (&tap).read(&mut buffer) {
            frames.push_back(buffer[..len].to_vec());
        }
        assert!(frames == sent);
    }
}
