//! What systemd would do with the installed units: their mount, folders, user, capabilities and commands.

use std::os::unix::net::UnixDatagram;
use std::process::Command;

use anyhow::Context;

use super::machine::Machine;
use crate::support::*;

const NOTIFY_SOCKET: &str = "/run/notify";

pub struct Service<'a> {
    machine: &'a Machine,
    units: String,
    notices: UnixDatagram,
}

impl<'a> Service<'a> {
    pub fn prepare(machine: &'a Machine, site: &Site) -> Result<Self> {
        let units = machine.execute("cd /usr/lib/systemd/system; cat roamcast.service run-roamcast-bpf.mount")?;
        let path = site.lab.dir().join("notify");
        let notices = UnixDatagram::bind(&path)?;
        // The service's user may be unable to reach the lab's folder.
        machine.execute(&format!(
            "touch {NOTIFY_SOCKET}; mount --bind '{}' {NOTIFY_SOCKET}; chmod 777 {NOTIFY_SOCKET}",
            path.display()
        ))?;
        notices.set_nonblocking(true)?;
        let service = Self { machine, units, notices };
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
        while self.notices.recv(&mut []).is_ok() {}
        let mut command = self.command(&format!("{} --log-format json", self.get("ExecStart")))?;
        command.env("NOTIFY_SOCKET", NOTIFY_SOCKET).env("WATCHDOG_USEC", "1000000");
        let process = Process::spawn(&site.lab, "service", &mut command)?;
        self.await_notice("READY=1").with_context(|| process.output())?;
        Ok(process)
    }

    pub fn await_notice(&self, notice: &str) -> Result<()> {
        let mut buffer = [0; 1024];
        wait_until(&format!("the daemon says {notice}"), || {
            let len = self.notices.recv(&mut buffer).unwrap_or(0);
            Ok(str::from_utf8(&buffer[..len])?.lines().any(|line| line == notice))
        })
    }
}
