//! A daemon's folder in the BPF file system at `run-dir/bpf`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use aya::maps::{MapData, MapInfo};
use roamcast_linux::{bpf, bpffs, namespace};

/// A folder in a file system that roamcast has mounted, and so may unmount.
const OWN_MOUNT: &str = "mounted-by-roamcast";

#[derive(Clone)]
pub(crate) struct Pins {
    run_dir: PathBuf,
    folder: PathBuf,
}

impl Pins {
    /// Mounts the file system if none is there.
    pub fn open(run_dir: &Path, name: &str) -> io::Result<Self> {
        let _turn = take_turn(run_dir)?;
        let root = run_dir.join("bpf");
        if !bpffs::is_mounted(&root) {
            fs::create_dir_all(&root)?;
            bpffs::mount(&root)?;
            fs::create_dir(root.join(OWN_MOUNT))?;
        }
        let folder = root.join(name);
        if !folder.is_dir() {
            // Another version may have pinned something under this name.
            let _ = fs::remove_file(&folder);
        }
        fs::create_dir_all(&folder)?;
        Ok(Self { run_dir: run_dir.to_owned(), folder })
    }

    /// Whether the mount is roamcast's own, in a mount namespace such as that of `ip netns exec`.
    pub fn may_end_with_process(&self) -> bool {
        self.run_dir.join("bpf").join(OWN_MOUNT).exists() && !namespace::shares_lasting_mounts()
    }

    /// The id of each map, by its pin's name.
    pub fn maps(&self) -> BTreeMap<String, u32> {
        let maps = self.names().into_iter().filter(|name| name.starts_with("map-"));
        maps.filter_map(|name| MapInfo::from_pin(self.path(&name)).ok().map(|map| (name, map.id()))).collect()
    }

    /// Pins again those of the `maps` that a program has kept alive.
    pub fn recover(&self, maps: &BTreeMap<String, u32>) {
        maps.iter().for_each(|(name, id)| _ = MapData::from_id(*id).map(|map| map.pin(self.path(name))));
    }

    /// The path of a pin. The file system allows no dot in a name.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// Where this daemon or any other with the same `run-dir` would have that pin.
    pub fn paths_in_all_folders(&self, name: &str) -> Vec<PathBuf> {
        fs::read_dir(self.run_dir.join("bpf"))
            .into_iter()
            .flatten()
            .flatten()
            .map(|folder| folder.path().join(name))
            .collect()
    }

    /// Moves a pin, if there is one, into the folder of another daemon that has the pin `beside`.
    pub fn pass_on(&self, name: &str, beside: &str) {
        let mut others = self.paths_in_all_folders(beside).into_iter().filter(|pin| *pin != self.path(beside));
        if let Some(other) = others.find(|pin| pin.exists()) {
            let _ = fs::rename(self.path(name), other.with_file_name(name));
        }
    }

    /// Removes a pin of any kind. A link is detached first, since an unpinned one stays attached for a while.
    pub fn unpin(&self, name: &str) {
        let pin = self.path(name);
        let _ = bpf::detach_pinned_link(&pin);
        let _ = fs::remove_file(&pin).or_else(|_| fs::remove_dir_all(&pin));
    }

    pub fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().into_string().ok()).collect()
    }

    /// Removes the folder and its pins, and the mount too if it is roamcast's and no longer used.
    pub fn remove(&self) -> io::Result<()> {
        let _turn = take_turn(&self.run_dir)?;
        let root = self.run_dir.join("bpf");
        self.names().iter().for_each(|name| self.unpin(name));
        fs::remove_dir(&self.folder)?;
        let mut folders = fs::read_dir(&root)?.flatten().filter(|entry| entry.path().is_dir());
        if root.join(OWN_MOUNT).exists() && folders.all(|entry| entry.file_name() == OWN_MOUNT) {
            // The folder stays: removing it would take the mounts that other mount namespaces have on it.
            bpffs::unmount(&root)?;
        }
        Ok(())
    }
}

/// Locks the folder, which several daemons may share.
fn take_turn(run_dir: &Path) -> io::Result<File> {
    let folder = File::open(run_dir)?;
    folder.lock().map(|()| folder)
}
