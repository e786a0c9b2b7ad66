//! What systemd would do with the installed units: their mount, folders, user, capabilities and commands.

use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::sync::mpsc;

use anyhow::Context;

use super::machine::Machine;
use crate::support::*;

const NOTIFY_SOCKET: &str = "/run/notify";

pub struct Service<'a> {
    machine: &'a Machine,
    units: String,
    socket: UnixDatagram,
    notices: mpsc::Receiver<String>,
}

impl<'a> Service<'a> {
    pub fn prepare(machine: &'a Machine, site: &Site) -> Result<Self> {
        let units = machine.execute("cd /usr/lib/systemd/system; cat roamcast.service run-roamcast-bpf.mount")?;
        let path = site.lab.dir().join("notify");
        let socket = UnixDatagram::bind(&path)?;
        // The service's user may be unable to reach the lab's folder.
        machine.execute(&format!(
            "touch {NOTIFY_SOCKET}; mount --bind '{}' {NOTIFY_SOCKET}; chmod 777 {NOTIFY_SOCKET}",
            path.display()
        ))?;
        let service = Self { machine, units, notices: read_notices(socket.try_clone()?), socket };
        let [kind, options, what, place, user] =
            ["Type", "Options", "What", "Where", "User"].map(|key| service.get(key));
        machine.execute(&format!("mkdir -p {place}; mount -t {kind} -o {options} {what} {place}"))?;
        for (parent, key) in [("/run", "RuntimeDirectory"), ("/var/lib", "StateDirectory")] {
            let (mode, names) = (service.get(&format!("{key}Mode")), service.get(key));
            machine.execute(&format!("cd {parent}; install -d -o {user} -g {user} -m {mode} {names}"))?;
        }
        Ok(service)
    }

    /// The last value of a key.
    pub fn get(&self, key: &str) -> &str {
        let value = self.units.lines().rev().find_map(|line| line.strip_prefix(key)?.strip_prefix('='));
        value.unwrap_or_else(|| panic!("the units have no {key}"))
    }

    pub fn command(&self, line: &str) -> Result<Command> {
        let only = |key: &str| format!("-all,{}", self.get(key).to_lowercase().replace("cap_", "+").replace(' ', ","));
        let (user, ambient) = (self.get("User"), only("AmbientCapabilities"));
        let mut command = self.machine.command("setpriv")?;
        command.args(["--reuid", user, "--regid", user, "--init-groups", "--no-new-privs", "--pdeathsig=keep"]);
        command.args(["--bounding-set", &only("CapabilityBoundingSet")]);
        command.args(["--inh-caps", &ambient, "--ambient-caps", &ambient]).args(line.split(' '));
        Ok(command)
    }

    /// Returns once the daemon says that it is ready.
    pub fn start(&self, site: &Site) -> Result<Process> {
        self.notices.try_iter().for_each(drop);
        let mut command = self.command(&format!("{} --log-format json", self.get("ExecStart")))?;
        command.env("NOTIFY_SOCKET", NOTIFY_SOCKET).env("WATCHDOG_USEC", "1000000");
        let process = Process::spawn(&site.lab, "service", &mut command)?;
        self.await_notice("READY=1").with_context(|| process.output())?;
        Ok(process)
    }

    pub fn await_notice(&self, notice: &str) -> Result<()> {
        let is_it = |said: String| said.lines().any(|line| line == notice);
        wait_until(&format!("the daemon says {notice}"), || Ok(self.notices.try_iter().any(is_it)))
    }
}

impl Drop for Service<'_> {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(std::net::Shutdown::Read);
    }
}

/// Reads all the time, as systemd does, since the daemon waits once the socket holds ten.
fn read_notices(socket: UnixDatagram) -> mpsc::Receiver<String> {
    let (sender, notices) = mpsc::channel();
    std::thread::spawn(move || {
        let mut buffer = [0; 1024];
        while let Ok(len @ 1..) = socket.recv(&mut buffer) {
            let _ = sender.send(String::from_utf8_lossy(&buffer[..len]).into_owned());
        }
    });
    notices
}
