//! Writes the store anew beside the old one, a little at a time, so that no handoff waits for it.

use std::fs::File;
use std::io::{self, Write};
use std::thread::{self, JoinHandle};

use roamcast_protocol::stored::Key;
use roamcast_protocol::{StateMachine, journal};

/// The records written in one step, which takes about a millisecond.
const STEP: usize = 512;

/// A new file that gets the state machine's records in the order of their keys, and every change as it is made.
pub(super) struct Rewrite {
    pub file: File,
    phase: Phase,
}

enum Phase {
    /// The records up to this key have been written.
    Copying(Option<Key>),
    Syncing(JoinHandle<io::Result<()>>),
    Done,
}

impl Rewrite {
    pub fn begin(mut file: File, header: &[u8]) -> io::Result<Self> {
        file.write_all(header)?;
        Ok(Self { file, phase: Phase::Copying(None) })
    }

    pub fn is_copying(&self) -> bool {
        matches!(self.phase, Phase::Copying(_))
    }

    /// Returns whether the file is complete and on the disk. With `may_wait`, it waits for the disk.
    pub fn advance(&mut self, machine: &dyn StateMachine, may_wait: bool) -> io::Result<bool> {
        self.phase = match std::mem::replace(&mut self.phase, Phase::Done) {
            Phase::Copying(last) => {
                let records = Vec::from_iter(machine.records_after(last).take(STEP));
                self.file.write_all(&journal::entries(&records))?;
                match records.last().filter(|_| records.len() == STEP) {
                    Some(last) => Phase::Copying(Some(last.key())),
                    None => Phase::Syncing(sync(&self.file)?),
                }
            }
            Phase::Syncing(sync) if may_wait || sync.is_finished() => {
                sync.join().unwrap_or(Ok(())).map(|()| Phase::Done)?
            }
            phase => phase,
        };
        Ok(matches!(self.phase, Phase::Done))
    }
}

/// Brings a file to the disk on another thread.
pub(super) fn sync(file: &File) -> io::Result<JoinHandle<io::Result<()>>> {
    let file = file.try_clone()?;
    thread::Builder::new().spawn(move || file.sync_data())
}
