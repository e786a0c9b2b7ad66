//! The file under `state-dir` that holds a state machine's [`journal`].
//!
//! A record is in the file before the message that it belongs to is sent, so a killed process loses none.
//! It reaches the disk a moment later, off the event loop.

mod rewrite;

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use roamcast_config::Config;
use roamcast_linux::namespace;
use roamcast_protocol::StateMachine;
use roamcast_protocol::journal::{self, TooNew};
use roamcast_protocol::stored::{Record, Snapshot};
use roamcast_wire::Timestamp;

use self::rewrite::Rewrite;

/// The time between two syncs, and between two tries after a failure.
const PAUSE: Duration = Duration::from_secs(2);
/// The file is written anew when it has grown to this many times its size, or the least size below.
const GROWTH: u64 = 4;
const LEAST_SIZE: u64 = 256 << 10;
/// How long a floor is kept: longer than any replay window.
const FLOOR_LIFETIME: Duration = Duration::from_secs(3600);

pub(crate) struct Store {
    /// The file's path without the extension, which [`Store::path`] adds.
    stem: PathBuf,
    lock: Option<File>,
    /// `None` before the first [`Store::rewrite`], and after a failure.
    file: Option<File>,
    rewrite: Option<Rewrite>,
    /// Bytes that may yet be appended.
    room: u64,
    is_dirty: bool,
    syncing: Option<JoinHandle<io::Result<()>>>,
    last_turn: Instant,
    /// Why the store is not being written, while it is not.
    pub trouble: Option<String>,
    pub failures: u64,
    pub rewrites: u64,
    /// See [`Snapshot::floor`].
    pub floor: Option<u64>,
}

impl Store {
    /// Reads all that can be read. Only a later release's file is an error, since rewriting would destroy it.
    /// `is_expected` says that a predecessor ran until now.
    pub fn open(config: &Config, is_expected: bool) -> Result<(Self, Snapshot)> {
        let mut store = Self {
            stem: stem(config)?,
            lock: None,
            file: None,
            rewrite: None,
            room: 0,
            is_dirty: false,
            syncing: None,
            last_turn: Instant::now(),
            trouble: None,
            failures: 0,
            rewrites: 0,
            floor: None,
        };
        let whole = store.path("store");
        let stale = store.path("stale");
        let path = if !whole.exists() && stale.exists() { &stale } else { &whole };
        // A disk that cannot be written may still be read. It then holds the state from before the failure.
        let locked = store.lock();
        let is_anothers = locked.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::ResourceBusy);
        let is_writable = locked.is_ok();
        let bytes =
            match locked.or_else(|error| if is_anothers { Err(error) } else { Ok(()) }).and_then(|()| fs::read(path)) {
                Ok(bytes) => bytes,
                Err(error) if error.kind() == io::ErrorKind::NotFound && !is_expected => {
                    return Ok((store, Snapshot::default()));
                }
                Err(error) => {
                    if is_writable {
                        let _ = fs::rename(path, store.path("damaged"));
                    }
                    store.report_loss(path, &format!("cannot be read: {error}"));
                    let snapshot = Snapshot { records: Vec::new(), floor: store.floor };
                    return Ok((store, snapshot));
                }
            };
        let contents = journal::read(&bytes, &config.interfaces).map_err(|TooNew(format)| {
            anyhow!("{} has format {format}, of a later roamcast; run that one, or move the file away", path.display())
        })?;
        store.floor =
            contents.snapshot.floor.filter(|floor| Timestamp(*floor).is_within(FLOOR_LIFETIME, crate::clock::wall()));
        if let Some(first) = contents.damaged.first() {
            let copy = store.path("damaged");
            let fate = match fs::copy(path, &copy) {
                Ok(_) => format!("a copy is in {}", copy.display()),
                Err(error) => format!("no copy can be kept: {error}"),
            };
            let bad = contents.damaged.len();
            let good = contents.snapshot.records.len();
            store
                .report_loss(path, &format!("is damaged: {bad} bad from line {first} on, {good} records read; {fate}"));
        } else if *path == stale || !is_writable {
            store.report_loss(path, "may lack what happened while it could not be written");
        }
        let snapshot = Snapshot { floor: store.floor, ..contents.snapshot };
        Ok((store, snapshot))
    }

    pub fn append(&mut self, records: &[Record]) {
        if records.is_empty() {
            return;
        }
        let lines = journal::entries(records);
        self.room = self.room.saturating_sub(lines.len() as u64);
        self.is_dirty = true;
        if let Some(Err(error)) = self.file.as_mut().map(|file| file.write_all(&lines)) {
            self.fail(&error);
        } else if let Some(Err(error)) = self.rewrite.as_mut().map(|rewrite| rewrite.file.write_all(&lines)) {
            self.fail(&error);
        }
    }

    /// Replaces the file with one that holds each of a new state machine's records once, and waits for that.
    pub fn rewrite(&mut self, machine: &dyn StateMachine, interfaces: &[String]) {
        self.begin_rewrite(interfaces);
        while self.rewrite.is_some() {
            self.advance_rewrite(machine, true);
        }
    }

    /// Whether [`Store::proceed`] has work to do at once.
    pub fn is_busy(&self) -> bool {
        self.rewrite.as_ref().is_some_and(Rewrite::is_copying)
    }

    /// Takes the next step of a rewrite, if one is under way. The state machine must have no unstored changes.
    pub fn proceed(&mut self, machine: &dyn StateMachine) {
        self.advance_rewrite(machine, false);
    }

    /// Syncs, begins to compact, or tries again, as is due.
    pub fn tend(&mut self, interfaces: &[String]) {
        if let Some(Ok(Err(error))) = self.syncing.take_if(|sync| sync.is_finished()).map(JoinHandle::join) {
            self.fail(&error);
        }
        if self.last_turn.elapsed() < PAUSE || self.syncing.is_some() {
            return;
        }
        if (self.file.is_none() || self.room == 0) && self.rewrite.is_none() {
            self.begin_rewrite(interfaces);
        } else if let Some(file) = self.file.as_ref().filter(|_| self.is_dirty) {
            self.syncing = rewrite::sync(file).ok();
            self.is_dirty = self.syncing.is_none();
            self.last_turn = Instant::now();
        }
    }

    pub fn close(&mut self) {
        self.abandon_rewrite();
        self.file.as_ref().map_or(Ok(()), File::sync_data).unwrap_or_else(|error| self.fail(&error));
    }

    fn begin_rewrite(&mut self, interfaces: &[String]) {
        self.last_turn = Instant::now();
        self.abandon_rewrite();
        let header = journal::header(interfaces, self.floor);
        match self.lock().and_then(|()| Rewrite::begin(create(&self.path("new"))?, &header)) {
            Ok(rewrite) => self.rewrite = Some(rewrite),
            Err(error) => self.fail(&error),
        }
    }

    fn advance_rewrite(&mut self, machine: &dyn StateMachine, may_wait: bool) {
        let Some(rewrite) = &mut self.rewrite else { return };
        let outcome =
            rewrite.advance(machine, may_wait).and_then(|is_done| if is_done { self.replace() } else { Ok(()) });
        outcome.unwrap_or_else(|error| self.fail(&error));
    }

    fn abandon_rewrite(&mut self) {
        self.rewrite = None;
        if self.lock.is_some() {
            let _ = fs::remove_file(self.path("new"));
        }
    }

    /// Puts the rewritten file in the old one's place.
    fn replace(&mut self) -> io::Result<()> {
        let Some(Rewrite { file, .. }) = self.rewrite.take() else { return Ok(()) };
        fs::rename(self.path("new"), self.path("store"))?;
        self.room = (file.metadata()?.len() * (GROWTH - 1)).max(LEAST_SIZE);
        self.rewrites += 1;
        let (old, stale, folder) = (self.file.replace(file), self.path("stale"), File::open(self.folder())?);
        let _ = fs::remove_file(stale);
        // Freeing a large file takes long too.
        self.syncing = std::thread::Builder::new().spawn(move || folder.sync_all().map(|()| drop(old))).ok();
        if self.trouble.take().is_some() {
            log::info!("{} is kept again", self.path("store").display());
        }
        Ok(())
    }

    fn lock(&mut self) -> io::Result<()> {
        if self.lock.is_none() {
            DirBuilder::new().recursive(true).mode(0o700).create(self.folder())?;
            let file = create(&self.path("lock"))?;
            file.try_lock().map_err(|_| {
                io::Error::new(io::ErrorKind::ResourceBusy, "another roamcast with this address has it")
            })?;
            self.lock = Some(file);
        }
        Ok(())
    }

    fn fail(&mut self, error: &io::Error) {
        let trouble = format!("cannot write {}: {error}", self.path("store").display());
        if self.trouble.as_ref() != Some(&trouble) {
            log::error!("{trouble}; forwarding goes on, but a restart would forget what changes until state-dir works");
        }
        // Mark the file stale, so that a successor does not take it as complete. Renaming needs no free space.
        if self.lock.is_some() {
            let _ = fs::rename(self.path("store"), self.path("stale"));
        }
        self.abandon_rewrite();
        self.file = None;
        self.trouble = Some(trouble);
        self.failures += 1;
    }

    fn report_loss(&mut self, path: &Path, what: &str) {
        self.failures += 1;
        self.floor = Some(crate::clock::wall().0);
        log::error!(
            "{} {what}. Nodes that it lacks are served again when they next register, and messages stamped before now are refused",
            path.display()
        );
    }

    fn folder(&self) -> &Path {
        self.stem.parent().unwrap_or(&self.stem)
    }

    fn path(&self, extension: &str) -> PathBuf {
        self.stem.with_added_extension(extension)
    }
}

/// The path of a daemon's files under `state-dir`, without their extensions.
pub(crate) fn stem(config: &Config) -> io::Result<PathBuf> {
    // Agents without an address differ in their namespaces, as their pins do.
    Ok(config.state_dir.join(match config.fixed_address() {
        Some(address) => address.to_string(),
        None => format!("{}-{}", config.family().pick("ipv4", "ipv6"), namespace::current_id()?),
    }))
}

pub(crate) fn create(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(true).mode(0o600).open(path)
}
