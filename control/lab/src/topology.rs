//! Hosts, switches and the cables between them.

use std::ffi::OsStr;
use std::fs;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use roamcast_linux::bpffs;
use roamcast_linux::device::{self, Offload};
use roamcast_linux::namespace::Namespace;
use roamcast_linux::netlink::{Link, LinkChange, Netlink, NewLink, Route};
use roamcast_linux::privileges::{self, NET_ADMIN, NET_RAW, SYS_ADMIN};
use roamcast_wire::{Family, Mac};
use tempfile::TempDir;

use crate::nics::{self, Nic};
use crate::plan::{in_family, net_in_family};

pub struct Lab {
    /// The `roamcast` binary.
    pub binary: PathBuf,
    pub family: Family,
    /// The namespace of all bridges.
    pub switches: Host,
    /// Indices are unique across the lab: the kernel delays news of a veth whose two ends have the same.
    next_index: AtomicU32,
    queues: AtomicU32,
    keeps_pins: AtomicBool,
    /// The pairs of NICs that are not in use.
    nics: Mutex<Vec<[Nic; 2]>>,
    dir: TempDir,
}

#[derive(Clone)]
pub struct Host {
    pub name: String,
    /// The one that it uses.
    pub family: Family,
    namespace: Arc<Namespace>,
    /// For its daemons, whose pins then go with the host.
    mounts: Arc<OnceLock<Namespace>>,
    /// Where their BPF file system is. Without one, each has mounts that end with it, as under `ip netns exec`.
    pins: Option<PathBuf>,
    netlink: Arc<Mutex<Netlink>>,
}

/// A switch.
#[derive(Clone, Debug)]
pub struct Segment {
    pub name: String,
    pub ifindex: u32,
}

/// The switch's end of a cable.
pub struct Port {
    pub name: String,
    pub ifindex: u32,
    switches: Host,
    /// Both ends, if they are NICs and no veth.
    nics: Option<[Nic; 2]>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Switch {
    /// Floods all multicast.
    Plain,
    Snooping,
    /// Snoops and queries, and so stands in for the multicast tree.
    Tree,
}

impl Lab {
    pub fn new(binary: &Path, family: Family) -> Result<Self> {
        let missing = privileges::missing(&[SYS_ADMIN, NET_ADMIN, NET_RAW]);
        ensure!(
            missing.is_empty(),
            "this makes network namespaces and loads BPF programs: run it as root, or with {}",
            missing.join(", ")
        );
        let dir = tempfile::Builder::new().prefix("roamcast-").tempdir().context("cannot make a temporary folder")?;
        Ok(Self {
            binary: std::path::absolute(binary)?,
            family,
            switches: Host::new("switches")?,
            next_index: AtomicU32::new(100),
            queues: AtomicU32::new(1),
            keeps_pins: AtomicBool::new(true),
            nics: Mutex::new(nics::pairs()),
            dir,
        })
    }

    /// For configurations, logs and sockets. It is removed with the lab.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// A host of the lab's family.
    pub fn host(&self, name: &str) -> Result<Host> {
        let pins = self.keeps_pins.load(Ordering::Relaxed).then(|| self.dir().join("run/bpf"));
        let host = Host { family: self.family, pins, ..Host::new(name)? };
        if self.family == Family::V6 {
            // Its addresses are there at once, and are only those that it is given.
            for setting in ["disable_ipv6", "accept_dad", "accept_ra"] {
                host.sysctl(&format!("ipv6/conf/default/{setting}"), "0")?;
            }
        }
        Ok(host)
    }

    pub fn segment(&self, name: &str, kind: Switch) -> Result<Segment> {
        let ifindex = self.index();
        let mut netlink = self.switches.netlink();
        netlink.add_link(name, ifindex, NewLink::Bridge { snooping: kind != Switch::Plain })?;
        netlink.change_link(name, &[LinkChange::Up(true)])?;
        if kind == Switch::Tree {
            // It sends no MLD query without an address, and that of the lowest wins the election.
            netlink.change_link(name, &[LinkChange::Mac(Mac([2, 0, 0, 0, 0, 1]))])?;
            let _ = self.switches.sysctl(&format!("ipv6/conf/{name}/accept_dad"), "0");
            let _ = self.switches.sysctl(&format!("ipv6/conf/{name}/disable_ipv6"), self.family.pick("1", "0"));
            netlink.start_querier(name)?;
        }
        Ok(Segment { name: name.to_owned(), ifindex })
    }

    /// Gives a host an interface that behaves like a NIC: it sends complete checksums, and takes
    /// frames from XDP. It has no carrier until its port is plugged in.
    pub fn cable(&self, host: &Host, interface: &str) -> Result<Port> {
        let ifindex = self.index();
        let far_index = self.index();
        let name = format!("port{ifindex}");
        let queues = self.queues.load(Ordering::Relaxed);
        self.switches
            .netlink()
            .add_link(
                &name,
                ifindex,
                NewLink::Veth { name: interface, ifindex: far_index, namespace: Some(&host.namespace), queues },
            )
            .context("cannot make a veth")?;
        self.switches.enter(|| Ok(device::set_offload(&name, Offload::GenericReceive, true)?))?;
        host.enter(|| Ok(device::set_offload(interface, Offload::TransmitChecksum, false)?))?;
        if queues > 1 {
            self.give_each_cpu_its_queue(&self.switches, &name, queues)?;
            self.give_each_cpu_its_queue(host, interface, queues)?;
        }
        host.change(interface, LinkChange::Up(true))?;
        Ok(Port { name, ifindex, switches: self.switches.clone(), nics: None })
    }

    /// Like [`Lab::connect`], but with a pair of NICs where the machine has any to spare. The host's end then keeps its
    /// carrier when the port is unplugged.
    pub fn connect_nic(&self, host: &Host, interface: &str, address: &str, segment: &Segment) -> Result<Port> {
        let Some([near, far]) = self.nics.lock().unwrap_or_else(PoisonError::into_inner).pop() else {
            return self.connect(host, interface, address, segment);
        };
        let ifindex = self.index();
        let name = format!("port{ifindex}");
        for (nic, end, name, ifindex) in
            [(&far, &self.switches, name.as_str(), ifindex), (&near, host, interface, self.index())]
        {
            let first_name = nic.renew()?;
            let mut netlink = Netlink::open()?;
            netlink.change_link(&first_name, &[LinkChange::Name("moving")])?;
            netlink.change_link("moving", &[LinkChange::Namespace(&end.namespace), LinkChange::Index(ifindex)])?;
            end.change("moving", LinkChange::Name(name))?;
            // A default of `fq_codel` would take fragments and whole packets for two flows, and reorder them.
            end.netlink().add_queue(name, 1 << 16)?;
        }
        let port = Port { name, ifindex, switches: self.switches.clone(), nics: Some([near, far]) };
        port.plug(segment)?;
        host.change(interface, LinkChange::Up(true))?;
        host.add_address(interface, address)?;
        Ok(port)
    }

    /// Has the routers made from now on take veths, even where the machine has NICs.
    pub fn use_veths(&self) {
        self.nics.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }

    /// A cable that is plugged in, to an interface with an address such as `198.18.0.1/24`.
    pub fn connect(&self, host: &Host, interface: &str, address: &str, segment: &Segment) -> Result<Port> {
        let port = self.cable(host, interface)?;
        port.plug(segment)?;
        host.add_address(interface, address)?;
        Ok(port)
    }

    /// A veth straight from one host to another, with a queue for each of two CPUs and its defaults otherwise.
    pub fn pair(&self, (near, near_name): (&Host, &str), (far, name): (&Host, &str)) -> Result<()> {
        let far_end = NewLink::Veth { name, ifindex: self.index(), namespace: Some(&far.namespace), queues: 2 };
        near.netlink().add_link(near_name, self.index(), far_end)?;
        self.give_each_cpu_its_queue(near, near_name, 2)?;
        near.change(near_name, LinkChange::Up(true))?;
        far.change(name, LinkChange::Up(true))
    }

    /// An interface that, unlike a veth, drops multicast for addresses that nobody has asked it for.
    pub fn connect_filtering(&self, host: &Host, interface: &str, segment: &Segment) -> Result<()> {
        let name = format!("filter{}", self.index());
        let mut netlink = self.switches.netlink();
        netlink.add_link(&name, self.index(), NewLink::Macvlan(segment.ifindex))?;
        netlink.change_link(&name, &[LinkChange::Namespace(&host.namespace)])?;
        host.change(&name, LinkChange::Name(interface))?;
        host.change(interface, LinkChange::Up(true))
    }

    /// Gives an interface's NAPI a thread of its own, so that frames queue up and are polled in batches.
    pub fn thread_napi(&self, host: &Host, interface: &str) -> Result<()> {
        self.set_in_sysfs(host, interface, &[("threaded".to_owned(), "1".to_owned())])
    }

    /// Has one CPU receive all of an interface's frames, as a NIC does with one flow. A veth without XDP leaves each to
    /// the CPU that sent it, so a second sender's traffic can reorder the first's.
    pub fn receive_on_one_cpu(&self, host: &Host, interface: &str) -> Result<()> {
        self.set_in_sysfs(host, interface, &[("queues/rx-0/rps_cpus".to_owned(), "1".to_owned())])
    }

    /// Gives the cables made from now on a queue for each of the first two CPUs, as a NIC has. A frame
    /// then stays on the CPU that sent it.
    pub fn use_two_queues(&self) {
        self.queues.store(2, Ordering::Relaxed);
    }

    /// The daemons of hosts made from now on run as under `ip netns exec`.
    pub fn use_private_mounts(&self) {
        self.keeps_pins.store(false, Ordering::Relaxed);
    }

    /// Sets XPS, as a NIC's driver does. Without it, a frame from the stack may go to another CPU's queue of a veth.
    /// The sender's CPU then polls that ring, while XDP on the other CPU fills it unchecked.
    fn give_each_cpu_its_queue(&self, host: &Host, interface: &str, queues: u32) -> Result<()> {
        let steer = |cpu: u32| (format!("queues/tx-{cpu}/xps_cpus"), format!("{:x}", 1 << cpu));
        self.set_in_sysfs(host, interface, &(0..queues).map(steer).collect::<Vec<_>>())
    }

    fn set_in_sysfs(&self, host: &Host, interface: &str, settings: &[(String, String)]) -> Result<()> {
        let sysfs = tempfile::tempdir_in(self.dir())?;
        host.enter(|| {
            // A sysfs shows the namespace that mounted it. This one ends with the thread.
            unshare(CloneFlags::CLONE_NEWNS)?;
            mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>)?;
            mount(Some("sysfs"), sysfs.path(), Some("sysfs"), MsFlags::empty(), None::<&str>)?;
            let device = sysfs.path().join("class/net").join(interface);
            settings.iter().try_for_each(|(path, value)| {
                fs::write(device.join(path), value).with_context(|| format!("cannot set {path}"))
            })
        })
    }

    fn index(&self) -> u32 {
        self.next_index.fetch_add(1, Ordering::Relaxed)
    }
}

impl Host {
    /// With IPv4 alone.
    pub fn new(name: &str) -> Result<Self> {
        let namespace = Namespace::new().context("cannot make a network namespace")?;
        let netlink = namespace.enter(Netlink::open)?;
        let host = Self {
            name: name.to_owned(),
            family: Family::V4,
            namespace: Arc::new(namespace),
            mounts: Arc::default(),
            pins: None,
            netlink: Arc::new(Mutex::new(netlink)),
        };
        // A new namespace inherits the machine's IPv4 settings.
        for setting in ["ipv4/ip_forward", "ipv4/conf/all/rp_filter", "ipv4/conf/default/rp_filter"] {
            host.sysctl(setting, "0")?;
        }
        // Quieter captures, where the kernel has IPv6 at all.
        let _ = host.sysctl("ipv6/conf/default/disable_ipv6", "1");
        host.change("lo", LinkChange::Up(true))?;
        Ok(host)
    }

    /// Runs `task` inside the host. The sockets that it opens stay there.
    pub fn enter<T: Send>(&self, task: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        self.namespace.enter(task)
    }

    pub fn command(&self, program: impl AsRef<OsStr>) -> Result<Command> {
        let mut command = Command::new(program);
        self.namespace.confine(&mut command)?;
        Ok(command)
    }

    /// The same, with the mounts that its daemons see. It starts in `/`.
    pub fn daemon_command(&self, program: impl AsRef<OsStr>) -> Result<Command> {
        let mut command = self.command(program)?;
        let confined = match (self.mounts.get(), &self.pins) {
            (Some(mounts), _) => mounts.confine(&mut command),
            (None, Some(pins)) => Namespace::for_mounts(|| fs::create_dir_all(pins).and_then(|()| bpffs::mount(pins)))
                .and_then(|new| self.mounts.get_or_init(|| new).confine(&mut command)),
            (None, None) => Namespace::for_mounts(|| Ok(())).and_then(|fleeting| fleeting.confine(&mut command)),
        };
        confined.context("cannot make a mount namespace").map(|()| command)
    }

    pub fn netlink(&self) -> MutexGuard<'_, Netlink> {
        self.netlink.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn link(&self, interface: &str) -> Result<Link> {
        self.netlink().link(interface).with_context(|| format!("{} has no {interface}", self.name))
    }

    pub fn change(&self, interface: &str, change: LinkChange<'_>) -> Result<()> {
        self.netlink()
            .change_link(interface, &[change])
            .with_context(|| format!("cannot change {interface} of {}", self.name))
    }

    pub fn add_address(&self, interface: &str, address: &str) -> Result<()> {
        let ifindex = self.link(interface)?.ifindex;
        Ok(self.netlink().add_address(ifindex, net_in_family(self.family, address.parse()?))?)
    }

    /// Without a gateway, the destination is on the link.
    pub fn add_route(&self, destination: &str, interface: &str, gateway: Option<&str>) -> Result<()> {
        let ifindex = self.link(interface)?.ifindex;
        let gateway = gateway.map(str::parse::<IpAddr>).transpose()?;
        Ok(self.netlink().add_route(&Route {
            destination: net_in_family(self.family, destination.parse()?),
            ifindex,
            gateway: gateway.map(|gateway| in_family(self.family, gateway)),
            ..Route::default()
        })?)
    }

    pub fn forward(&self) -> Result<()> {
        self.sysctl(self.family.pick("ipv4/ip_forward", "ipv6/conf/all/forwarding"), "1")
    }

    /// `path` is below `/proc/sys/net`.
    pub fn sysctl(&self, path: &str, value: &str) -> Result<()> {
        self.enter(|| device::set_sysctl(path, value).with_context(|| format!("cannot set {path} in {}", self.name)))
    }
}

impl Port {
    pub fn is_nic(&self) -> bool {
        self.nics.is_some()
    }

    /// Takes away the cable and the interfaces at its ends.
    pub fn remove(&self) -> Result<()> {
        match &self.nics {
            Some(nics) => nics.iter().try_for_each(Nic::remove),
            None => Ok(self.switches.netlink().delete_link(&self.name)?),
        }
    }

    /// Moves the cable to a switch. Returns the moment just before its carrier came up.
    pub fn plug(&self, segment: &Segment) -> Result<Instant> {
        self.unplug()?;
        self.switches.change(&self.name, LinkChange::Master(segment.ifindex))?;
        let up = Instant::now();
        self.switches.change(&self.name, LinkChange::Up(true))?;
        Ok(up)
    }

    pub fn unplug(&self) -> Result<()> {
        self.switches.change(&self.name, LinkChange::Up(false))
    }

    /// Moves the cable without its carrier dropping, as when a switch further on changes. With `None` it leads nowhere.
    pub fn divert(&self, segment: Option<&Segment>) -> Result<()> {
        self.switches.change(&self.name, LinkChange::Master(segment.map_or(0, |segment| segment.ifindex)))
    }
}
