//! Programs that run inside hosts, and roamcast's daemon among them.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use roamcast_wire::Family;
use serde_json::Value;

use crate::plan::text_in_family;
use crate::startup;
use crate::topology::{Host, Lab};
use crate::wait::{is_failing, wait_for};

/// It is killed when dropped.
pub struct Process {
    name: String,
    child: Mutex<Child>,
    log: PathBuf,
}

pub struct Daemon {
    pub process: Process,
    pub config: PathBuf,
    pub family: Family,
    binary: PathBuf,
    host: Host,
}

impl Process {
    pub fn spawn(lab: &Lab, name: &str, command: &mut Command) -> Result<Self> {
        let log = log_path(lab, name);
        File::create(&log)?;
        Ok(Self { name: name.to_owned(), child: Mutex::new(spawn(command, &log)?), log })
    }

    /// All that it has printed.
    pub fn output(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    pub fn id(&self) -> u32 {
        self.child().id()
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        let mut child = self.child();
        // The id of one that has been waited for may be another's by now.
        if child.try_wait()?.is_none() {
            kill(Pid::from_raw(child.id().cast_signed()), signal)?;
        }
        Ok(())
    }

    pub fn wait(&self) -> Result<ExitStatus> {
        wait_for(&format!("{} ends", self.name), || Ok(self.child().try_wait()?))
    }

    fn child(&self) -> MutexGuard<'_, Child> {
        self.child.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn log_path(lab: &Lab, name: &str) -> PathBuf {
    lab.dir().join(format!("{name}.log"))
}

fn spawn(command: &mut Command, log: &Path) -> Result<Child> {
    let file = File::options().create(true).append(true).open(log)?;
    // In a group of its own, so that Ctrl-C reaches the lab alone, which then stops things in order.
    command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).process_group(0);
    command.spawn().with_context(|| format!("cannot start {}", command.get_program().display()))
}

impl Drop for Process {
    fn drop(&mut self) {
        if is_failing() {
            eprintln!("--- {} said:\n{}", self.name, self.output());
        }
        let mut child = self.child();
        let _ = child.kill().and_then(|()| child.wait());
    }
}

impl Daemon {
    /// Starts `roamcast run` with the given file, plus its folders in the lab's. It does not wait for it.
    pub fn start(lab: &Lab, host: &Host, config: &str) -> Result<Self> {
        let path = lab.dir().join(format!("{}.toml", host.name));
        let config = text_in_family(host.family, config);
        // From outside their namespaces, daemons in one run-dir are told apart by address alone.
        let lacks_address = config.contains("[agent]") && !config.contains("\naddress");
        let run_dir = if lacks_address || config.contains("[cluster]") { &host.name } else { "run" };
        fs::write(&path, format!("run-dir = \"{run_dir}\"\nstate-dir = \"{}.state\"\n{config}", host.name))?;
        startup::await_turn(&log_path(lab, &host.name));
        let process =
            Process::spawn(lab, &host.name, host.daemon_command(&lab.binary)?.args(["run", "-c"]).arg(&path))?;
        Ok(Self { process, config: path, family: host.family, binary: lab.binary.clone(), host: host.clone() })
    }

    /// The rows of `roamcast show TOPIC --json`, as soon as the daemon answers.
    pub fn show(&self, topic: &str) -> Result<Vec<Value>> {
        wait_for(&format!("{} answers", self.process.name), || {
            if let Some(status) = self.process.child().try_wait()? {
                bail!("{} has ended ({status}):\n{}", self.process.name, self.process.output());
            }
            let output = Command::new(&self.binary)
                .args(["show", topic, "--json", "-c"])
                .arg(&self.config)
                .process_group(0)
                .output()?;
            Ok(output.status.success().then(|| serde_json::from_slice(&output.stdout)).transpose()?)
        })
    }

    pub fn status(&self) -> Result<Value> {
        self.show("status")?.pop().context("no status")
    }

    /// The sum of a metric, named without `roamcast_`, over the series that have all these label values.
    pub fn counter(&self, name: &str, labels: &[&str]) -> Result<u64> {
        let has = |row: &Value, wanted: &str| {
            let wanted = text_in_family(self.family, wanted);
            row["labels"].as_object().is_some_and(|labels| labels.values().any(|value| *value == *wanted))
        };
        let rows = self.show("counters")?;
        let name = format!("roamcast_{name}");
        let matching =
            rows.iter().filter(|row| row["name"] == name.as_str() && labels.iter().all(|label| has(row, label)));
        Ok(matching.filter_map(|row| row["value"].as_u64()).sum())
    }

    pub fn stop(&self) -> Result<ExitStatus> {
        self.process.signal(Signal::SIGTERM)?;
        self.process.wait()
    }

    /// Ends it with that signal, and waits until its successor answers.
    pub fn restart(&self, signal: Signal) -> Result<()> {
        self.process.signal(signal)?;
        self.process.wait()?;
        self.resume()?;
        self.status().map(drop)
    }

    /// Has a new process take its place with `run --replace`, and waits until that one answers.
    pub fn replace(&self) -> Result<()> {
        let successor = spawn(self.command("run")?.arg("--replace"), &self.process.log)?;
        let mut predecessor = std::mem::replace(&mut *self.process.child(), successor);
        let ended = wait_for("the predecessor ends", || Ok(predecessor.try_wait()?));
        let _ = predecessor.kill().and_then(|()| predecessor.wait());
        ended.and_then(|_| self.status()).map(drop)
    }

    /// Starts one that has ended again. It does not wait for it.
    pub fn resume(&self) -> Result<()> {
        *self.process.child() = spawn(&mut self.command("run")?, &self.process.log)?;
        Ok(())
    }

    /// Kills it and leaves nothing of it, as when its machine is replaced.
    pub fn destroy(&self) -> Result<()> {
        self.process.signal(Signal::SIGKILL)?;
        self.process.wait()?;
        let output = self.execute("cleanup")?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(fs::remove_dir_all(self.state_dir())?)
    }

    /// Changes its file, which it does not read until it is told to.
    pub fn edit(&self, change: impl FnOnce(String) -> String) -> Result<()> {
        Ok(fs::write(&self.config, text_in_family(self.family, &change(fs::read_to_string(&self.config)?)))?)
    }

    /// Runs `roamcast node ARGUMENTS --json`, and returns its rows or fails with what it has said.
    pub fn node(&self, arguments: &str) -> Result<Vec<Value>> {
        let arguments = text_in_family(self.family, arguments);
        let output = self.command("node")?.args(arguments.split(' ')).arg("--json").process_group(0).output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    /// Runs `roamcast SUBCOMMAND -c FILE` where the daemon runs.
    pub fn execute(&self, subcommand: &str) -> Result<Output> {
        Ok(self.command(subcommand)?.process_group(0).output()?)
    }

    pub fn state_dir(&self) -> PathBuf {
        self.config.with_extension("state")
    }

    fn command(&self, subcommand: &str) -> Result<Command> {
        let mut command = self.host.daemon_command(&self.binary)?;
        command.args([subcommand, "-c"]).arg(&self.config);
        Ok(command)
    }
}

/// Leaves a failed test the counters too.
impl Drop for Daemon {
    fn drop(&mut self) {
        if is_failing()
            && let Ok(output) = Command::new(&self.binary).args(["show", "counters", "-c"]).arg(&self.config).output()
        {
            let counters = String::from_utf8_lossy(&output.stdout);
            let telling = counters.lines().filter(|line| !line.contains("_bytes_") && !line.contains("_table_"));
            eprintln!("--- {} counted:\n{}", self.process.name, telling.collect::<Vec<&str>>().join("\n"));
        }
    }
}
