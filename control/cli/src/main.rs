//! The `roamcast` command.
#![forbid(unsafe_code)]

mod approaches;
mod bench;
mod decode;
mod demo;
mod discovery_groups;
mod doctor;
mod home_links;
mod logging;
mod manuals;
mod node;
mod plot;
mod show;
mod sim;
mod table;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};
use roamcast_config::{self as config, Config};

/// Keeps IP multicast flowing to and from hosts that roam between subnets
#[derive(Parser)]
#[command(name = "roamcast", version)]
enum Command {
    /// Run an agent or a node in the foreground, until SIGTERM or Ctrl-C
    ///
    /// SIGHUP reads the file again. SIGUSR2 ends it and leaves the dataplane forwarding, for the next one to take
    /// over. It logs to standard error; RUST_LOG=debug says more.
    Run {
        /// The configuration file
        #[arg(short, long, value_name = "FILE")]
        config: PathBuf,
        /// How log entries are written
        #[arg(long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
        log_format: logging::Format,
        /// End the daemon that runs with this address and take its place, keeping what waits for its controller
        #[arg(long)]
        replace: bool,
    },
    /// Have a running daemon apply its file anew; a bad one changes nothing
    Reload(show::Daemon),
    /// Remove the programs, routes and tap that a daemon has left behind; needs root
    Cleanup {
        /// That daemon's configuration file
        #[arg(short, long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Validate a configuration; needs neither root nor the interfaces
    Check {
        /// The configuration file
        #[arg(short, long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Show the state of a running daemon
    Show(show::Arguments),
    /// Add, remove and list the nodes of a running agent, or of its cluster
    Node(node::Arguments),
    /// List the mobility, membership and tunnel packets of a capture; needs neither root nor keys
    Decode(decode::Arguments),
    /// Print a new random key for the configuration
    Keygen,
    /// Check the kernel, privileges, interfaces, sysctls, firewall, clock, peers and groups, and name a remedy for each fault
    ///
    /// It changes nothing, works beside a running daemon, and exits with 1 if a check fails.
    Doctor(doctor::Arguments),
    /// Write the manual pages and the completions for bash, zsh and fish
    Manuals(manuals::Arguments),
    /// Watch nodes roam under a live stream, with real daemons in network namespaces; needs root
    Demo(demo::Arguments),
    /// Measure the dataplane beside the kernel's VXLAN and bare XDP, in network namespaces; needs root
    Bench(bench::Arguments),
    /// Compare the strategies on a simulated network: a paper's experiment, or your own
    Sim(sim::Arguments),
}

fn main() -> ExitCode {
    let Err(error) = run(Command::parse(), &mut io::stdout()) else { return ExitCode::SUCCESS };
    // The output was closed, as when it goes to `head`.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    logging::fatal(format_args!("{error:#}"));
    if roamcast_lab::wait::is_interrupted() { ExitCode::from(130) } else { ExitCode::FAILURE }
}

fn run(command: Command, out: &mut impl Write) -> Result<()> {
    match command {
        Command::Run { config, log_format, replace } => {
            logging::start(log_format);
            if replace { roamcast_daemon::replace(&config) } else { roamcast_daemon::run(&config) }
        }
        Command::Reload(daemon) => {
            let (run_dir, address) = show::locate(daemon.config.as_deref())?;
            Ok(writeln!(out, "{}", roamcast_daemon::observe::reload(&run_dir, address)?)?)
        }
        Command::Cleanup { config } => {
            let found = roamcast_daemon::clean_up(&Config::load(&config)?)?;
            Ok(writeln!(out, "{}", if found { "removed what was left" } else { "nothing was left" })?)
        }
        Command::Check { config: path } => {
            let config = Config::load(&path)?;
            if let Some(warning) = home_links::warning(&path, &config) {
                writeln!(io::stderr(), "roamcast: warning: {warning}")?;
            }
            if let Some(leak) = discovery_groups::leak(&config) {
                writeln!(io::stderr(), "roamcast: warning: {}: {}; {}", path.display(), leak.detail, leak.remedy)?;
            }
            Ok(writeln!(out, "{}: valid: {}", path.display(), config.summary())?)
        }
        Command::Decode(arguments) => decode::run(&arguments, out),
        Command::Show(arguments) => show::run(&arguments, out),
        Command::Node(arguments) => node::run(&arguments, out),
        Command::Keygen => Ok(writeln!(out, "{}", config::generate_key()?)?),
        Command::Doctor(arguments) => doctor::run(&arguments, out),
        Command::Manuals(arguments) => manuals::run(&arguments, &Command::command()),
        Command::Bench(arguments) => bench::run(&arguments, out),
        Command::Sim(arguments) => sim::run(&arguments, out),
        Command::Demo(arguments) => demo::run(&arguments, out),
    }
}
