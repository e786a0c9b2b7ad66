//! A real etcd with TLS and client certificates, set up by the files in `deploy/cluster`.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use crate::plan::in_family;
use crate::process::Process;
use crate::topology::{Host, Lab, Port, Segment};

const CONFIG: &str = include_str!("../../../deploy/cluster/etcd.yml");
const CERTIFICATES: &str = include_str!("../../../deploy/cluster/certificates.sh");

pub struct Etcd {
    pub members: Vec<Member>,
}

pub struct Member {
    pub process: Process,
    pub host: Host,
    pub port: Port,
    address: IpAddr,
    program: PathBuf,
}

impl Etcd {
    /// Starts this many members, at 198.18.0.201 and up. It does not wait for them.
    pub fn start(lab: &Lab, program: &Path, segment: &Segment, members: u8) -> Result<Self> {
        let written = |number: u8| Ipv4Addr::new(198, 18, 0, 200 + number);
        let address = |number: u8| in_family(lab.family, written(number));
        let mut script = Command::new("sh");
        script.args(["-c", CERTIFICATES, "sh"]).args((1..=members).map(|number| address(number).to_string()));
        let made = script.current_dir(lab.dir()).output()?;
        ensure!(made.status.success(), "cannot make certificates: {}", String::from_utf8_lossy(&made.stderr));
        fs::write(lab.dir().join("seal.key"), format!("hex:{}", "5e".repeat(32)))?;

        let peer = |number: u8| format!("etcd{number}=https://{}", SocketAddr::new(address(number), 2380));
        let cluster = Vec::from_iter((1..=members).map(peer)).join(",");
        let start = |number: u8| {
            let name = format!("etcd{number}");
            let own = SocketAddr::new(address(number), 0).to_string();
            let line = |line: &str| match line.split_once(": ") {
                Some(("name", _)) => format!("name: {name}\n"),
                Some(("initial-cluster", _)) => format!("initial-cluster: {cluster}\n"),
                Some(("data-dir", _)) => format!("data-dir: {name}.data\n"),
                _ => line.replace("198.18.0.201:", own.trim_end_matches('0')).replace("/etc/etcd/", "") + "\n",
            };
            fs::write(lab.dir().join(format!("{name}.yml")), String::from_iter(CONFIG.lines().map(line)))?;
            let host = lab.host(&name)?;
            let port = lab.connect(&host, "eth0", &format!("{}/24", written(number)), segment)?;
            let process = spawn(lab, program, &host)?;
            Ok(Member { process, host, port, address: address(number), program: program.to_owned() })
        };
        Ok(Self { members: (1..=members).map(start).collect::<Result<_>>()? })
    }

    pub fn urls(&self) -> Vec<String> {
        self.members.iter().map(|member| format!("https://{}", SocketAddr::new(member.address, 2379))).collect()
    }

    /// The `[cluster]` table of an agent whose file is in the lab's folder.
    pub fn table(&self) -> String {
        format!(
            "[cluster]\nname = \"lab\"\netcd = {:?}\nca-file = \"ca.crt\"\ncert-file = \"roamcast.crt\"\n\
             key-file = \"roamcast.key\"\nseal-key-file = \"seal.key\"\n",
            self.urls()
        )
    }
}

impl Member {
    /// Starts one that has ended again.
    pub fn resume(&mut self, lab: &Lab) -> Result<()> {
        self.process = spawn(lab, &self.program, &self.host)?;
        Ok(())
    }
}

fn spawn(lab: &Lab, program: &Path, host: &Host) -> Result<Process> {
    let mut command = host.command(program)?;
    command.arg("--config-file").arg(format!("{}.yml", host.name)).current_dir(lab.dir());
    // etcd 3.4 starts on other processors only if it is told to, and would reach its peers through any proxy.
    command.env("ETCD_UNSUPPORTED_ARCH", "arm64").env("NO_PROXY", "*").env("no_proxy", "*");
    Process::spawn(lab, &host.name, &mut command)
}
