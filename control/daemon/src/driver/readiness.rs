//! Waiting for the daemon's descriptors.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use futures_util::FutureExt;
use futures_util::future::select_all;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::io::Io;
use crate::dataplane::Dataplane;

/// A socket's error queue is read like its data.
const INTEREST: Interest = Interest::READABLE.add(Interest::ERROR);

#[derive(Clone, Copy, Debug)]
pub(super) enum Input {
    Netlink,
    Notices,
    Frames,
    Udp,
    Arp,
    Tunnels,
    FragmentErrors,
    RouterAdvertisements,
    Tap,
    Log,
    Recordings,
    Wifi,
}

/// What an input still has after one turn of reading.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Unread {
    Nothing,
    More,
}

pub(super) struct Readiness(Vec<(Input, AsyncFd<OwnedFd>)>);

impl Readiness {
    /// `dataplane` is the one in use, or the one that is about to be.
    pub fn new(Io { sockets, kernel_state, .. }: &Io, dataplane: &Dataplane) -> io::Result<Self> {
        let [notices, log, recordings] = dataplane.rings();
        // The inputs are read in this order, so that a link is known to be up before its frames are read.
        let links = [(Input::Netlink, sockets.monitor.as_fd())];
        let wifi = [(Input::Wifi, sockets.wifi.as_fd())];
        let inputs = [
            (Input::Notices, notices),
            (Input::Frames, sockets.frames.as_fd()),
            (Input::Udp, sockets.udp.as_fd()),
            (Input::Arp, sockets.arp.as_fd()),
            (Input::Tunnels, sockets.tunnels.as_fd()),
            (Input::FragmentErrors, sockets.fragment_errors.as_fd()),
            (Input::Tap, kernel_state.tap.file.as_fd()),
            (Input::Log, log),
            (Input::Recordings, recordings),
        ];
        links
            .into_iter()
            .chain(wifi)
            .chain(inputs)
            .chain(sockets.router_advertisements.iter().map(|socket| (Input::RouterAdvertisements, socket.as_fd())))
            .map(|(input, descriptor)| Ok((input, register(descriptor)?)))
            .collect::<Result<_, _>>()
            .map(Self)
    }

    /// Waits until any input is ready.
    pub async fn wait(&self) {
        // Only on a yield does tokio poll the kernel again, and a busy input must not prevent that.
        tokio::task::yield_now().await;
        let _ = select_all(self.0.iter().map(|(_, descriptor)| Box::pin(descriptor.ready(INTEREST)))).await;
    }

    /// Gives each input that is ready one turn.
    pub fn serve(&self, mut read: impl FnMut(Input) -> Unread) {
        for (input, descriptor) in &self.0 {
            if let Some(Ok(mut ready)) = descriptor.ready(INTEREST).now_or_never()
                && read(*input) == Unread::Nothing
            {
                ready.clear_ready();
            }
        }
    }
}

#[expect(unsafe_code, reason = "tokio's way to wait on a descriptor")]
fn register(descriptor: BorrowedFd<'_>) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: an `OwnedFd` stays open, and the same, for as long as it is owned.
    Ok(unsafe { AsyncFd::register_with_interest(descriptor.try_clone_to_owned()?, INTEREST) }?)
}
