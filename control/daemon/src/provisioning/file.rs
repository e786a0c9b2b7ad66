//! The file under `state-dir` that holds a single agent's provisioned nodes, keys included.
//!
//! Each line is a [`NodeEntry`] behind its checksum, and of a node's lines the last counts.

use std::fs::{self, DirBuilder, File};
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use roamcast_config::Config;
use roamcast_config::nodes::NodeEntry;
use roamcast_protocol::journal;
use roamcast_protocol::provisioned::{Change, Provisioned};

use crate::store;

pub(crate) struct NodeFile {
    pub path: PathBuf,
}

impl NodeFile {
    /// Reads the nodes, and writes the file anew if it holds anything else, such as a removed node's key.
    pub fn open(config: &Config) -> Result<(Self, Provisioned)> {
        let file = Self { path: store::stem(config)?.with_added_extension("nodes") };
        let mut nodes = Provisioned::default();
        let (mut lines, mut damaged) = (0, 0);
        let mut read = || {
            let (mut reader, mut line) = (BufReader::new(File::open(&file.path)?), Vec::new());
            while reader.read_until(b'\n', &mut line)? > 0 {
                match journal::parse::<NodeEntry>(&line).and_then(|entry| entry.check().ok()) {
                    Some(change) => nodes.apply(change),
                    None => damaged += 1,
                }
                lines += 1;
                line.clear();
            }
            io::Result::Ok(())
        };
        match read() {
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {}
            outcome => outcome.with_context(|| format!("cannot read the nodes in {}", file.path.display()))?,
        }
        if lines > nodes.len() {
            let rewritten = file.rewrite(&nodes, damaged);
            rewritten.unwrap_or_else(|error| log::error!("cannot write {}: {error}", file.path.display()));
        }
        Ok((file, nodes))
    }

    /// Appends all of the changes or none. The future ends when they are on the disk.
    pub fn append(&self, changes: &[Change]) -> Result<impl Future<Output = Result<()>> + use<>> {
        let folder = self.folder().to_owned();
        let write = || {
            DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
            let mut file = File::options().append(true).create(true).mode(0o600).open(&self.path)?;
            let length = file.metadata()?.len();
            let lines = Vec::from_iter(changes.iter().map(|change| journal::line(&NodeEntry::of(change)))).concat();
            file.write_all(&lines).inspect_err(|_| _ = file.set_len(length))?;
            io::Result::Ok((file, length == 0))
        };
        let failure = format!("cannot write {}", self.path.display());
        let (file, is_new) = write().context(failure.clone())?;
        let sync = move || file.sync_data().and_then(|()| if is_new { File::open(folder)?.sync_all() } else { Ok(()) });
        Ok(async { tokio::task::spawn_blocking(sync).await?.context(failure) })
    }

    fn rewrite(&self, nodes: &Provisioned, damaged: usize) -> io::Result<()> {
        if damaged > 0 {
            let copy = self.path.with_added_extension("damaged");
            log::error!("{} has {damaged} bad lines; a copy is kept in {}", self.path.display(), copy.display());
            fs::copy(&self.path, copy)?;
        }
        let new = self.path.with_added_extension("new");
        let mut file = BufWriter::new(store::create(&new)?);
        for (node, credentials) in nodes.after(None) {
            file.write_all(&journal::line(&NodeEntry::of(&(node, Some(credentials.clone())))))?;
        }
        file.into_inner()?.sync_data()?;
        fs::rename(new, &self.path)?;
        File::open(self.folder())?.sync_all()
    }

    fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }
}
