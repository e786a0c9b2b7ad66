//! The daemon's log: text or JSON on standard error, with priorities if that is the journal.

use std::io::{self, Write};
use std::sync::OnceLock;
use std::time::SystemTime;
use std::{env, fmt, panic};

use log::Level;
use serde_json::json;

static STYLE: OnceLock<Style> = OnceLock::new();

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    /// Lines for people
    Text,
    /// One object a line, with time, level, target and message
    Json,
}

#[derive(Clone, Copy)]
struct Style {
    format: Format,
    to_journal: bool,
}

pub fn start(format: Format) {
    let style = Style { format, to_journal: is_journal() };
    let filter = env_logger::Env::default().default_filter_or("info,aya=error,netlink_packet_route=error");
    env_logger::Builder::from_env(filter)
        .format(move |out, record| {
            out.write_all(style.entry(record.level(), record.target(), record.args()).as_bytes())
        })
        .init();
    // Where a program reads the log, the daemon's panic message must be an entry like the others.
    if (format == Format::Json || style.to_journal) && STYLE.set(style).is_ok() {
        panic::set_hook(Box::new(|panic| fatal(format_args!("{panic}"))));
    }
}

/// Says why the process ends, whatever the filter is.
pub fn fatal(why: fmt::Arguments<'_>) {
    let entry = STYLE.get().map_or(format!("roamcast: {why}\n"), |style| style.entry(Level::Error, "roamcast", &why));
    let _ = io::stderr().write_all(entry.as_bytes());
}

impl Style {
    fn entry(self, level: Level, target: &str, message: &fmt::Arguments<'_>) -> String {
        let time = humantime::format_rfc3339_millis(SystemTime::now());
        let message = message.to_string();
        let text = match self.format {
            Format::Json => {
                let level = level.as_str().to_lowercase();
                json!({ "time": time.to_string(), "level": level, "target": target, "message": message }).to_string()
            }
            // The journal keeps the time and the level itself.
            Format::Text if self.to_journal => message,
            Format::Text => format!("[{time} {level:<5}] {message}"),
        };
        // The journal also makes an entry of each line.
        let prefix = if self.to_journal { priority(level) } else { "" };
        text.lines().map(|line| format!("{prefix}{line}\n")).collect()
    }
}

fn priority(level: Level) -> &'static str {
    match level {
        Level::Error => "<3>",
        Level::Warn => "<4>",
        Level::Info => "<6>",
        Level::Debug | Level::Trace => "<7>",
    }
}

/// Whether standard error is the journal. `JOURNAL_STREAM` alone does not tell: it is inherited across a redirect.
fn is_journal() -> bool {
    let own = nix::sys::stat::fstat(io::stderr()).map(|stream| format!("{}:{}", stream.st_dev, stream.st_ino));
    own.is_ok_and(|own| env::var("JOURNAL_STREAM") == Ok(own))
}
