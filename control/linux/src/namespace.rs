//! Network and mount namespaces without names, which vanish with their last user however it ends.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::libc;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};

const CURRENT: &str = "/proc/thread-self/ns/net";

#[derive(Debug)]
pub struct Namespace(OwnedFd);

impl Namespace {
    pub fn new() -> io::Result<Self> {
        on_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            Ok(Self(File::open(CURRENT)?.into()))
        })
    }

    /// A mount namespace whose new mounts, such as `set_up`'s, are private. It is only for [`Namespace::confine`].
    pub fn for_mounts(set_up: impl FnOnce() -> io::Result<()> + Send) -> io::Result<Self> {
        on_thread(|| {
            unshare(CloneFlags::CLONE_NEWNS)?;
            mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>)?;
            set_up()?;
            Ok(Self(File::open("/proc/thread-self/ns/mnt")?.into()))
        })
    }

    /// Runs `task` on a thread inside the namespace. The sockets that it opens stay there.
    pub fn enter<T: Send, E: From<io::Error> + Send>(
        &self,
        task: impl FnOnce() -> Result<T, E> + Send,
    ) -> Result<T, E> {
        on_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET).map_err(io::Error::from)?;
            task()
        })
    }

    /// Makes `command` run inside the namespace, and die with the thread that spawns it.
    #[expect(unsafe_code, reason = "code between fork and exec")]
    pub fn confine(&self, command: &mut Command) -> io::Result<()> {
        let namespace = self.0.try_clone()?;
        let enter = move || {
            setns(&namespace, CloneFlags::empty())?;
            // SAFETY: this option takes one integer.
            crate::check(unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) }).map(drop)
        };
        // SAFETY: the closure makes two system calls, and neither allocates nor locks.
        unsafe { command.pre_exec(enter) };
        Ok(())
    }
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A number that no other live namespace has.
pub fn current_id() -> io::Result<u64> {
    Ok(fs::metadata(CURRENT)?.ino())
}

/// That number for the network namespace of a process.
pub fn id_of(pid: i32) -> io::Result<u64> {
    Ok(fs::metadata(format!("/proc/{pid}/ns/net"))?.ino())
}

fn on_thread<T: Send>(task: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(task).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
}

/// Whether this process shares the mounts of PID 1 without being PID 1. Otherwise its mounts may end with it.
pub fn shares_lasting_mounts() -> bool {
    let [own, first] = ["self", "1"].map(|process| fs::read_link(format!("/proc/{process}/ns/mnt")).ok());
    std::process::id() != 1 && own.is_some() && own == first
}
