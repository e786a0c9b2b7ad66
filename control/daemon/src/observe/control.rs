//! The control socket, at both ends: a topic's name, `reload` or an order about nodes in, a JSON array out.
//!
//! Daemons in different network namespaces may share a `run-dir`, so each socket is named after its
//! daemon's address and namespace.

use std::fs::{self, Permissions};
use std::io::{self, Read, Write};
use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use roamcast_config::Config;
use roamcast_linux::namespace;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc;

use super::request::{LONG_TIMEOUT, Question, Request, TIMEOUT, Topic, serve_each};
use crate::provisioning::Order;

pub type Row = serde_json::Map<String, serde_json::Value>;

const MAX_REQUEST_BYTES: u64 = 64;
const MAX_ORDER_BYTES: u64 = 4 << 20;
const RELOAD: &str = "reload";

struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

pub(super) fn serve(config: &Config, requests: mpsc::Sender<Request>) -> Result<impl Sized + use<>> {
    let path = config.run_dir.join(format!("{}{}", prefix(config.address()), suffix()?));
    let listen = || -> io::Result<UnixListener> {
        // Only one daemon of a family runs in a namespace, so any other such socket is a dead daemon's.
        for stale in sockets(&config.run_dir).iter().filter(|other| {
            has_name(other, |name| {
                is_of_family(name, config.address()) && suffix().is_ok_and(|own| name.ends_with(&own))
            })
        }) {
            fs::remove_file(stale)?;
        }
        let listener = UnixListener::bind(&path)?;
        fs::set_permissions(&path, Permissions::from_mode(0o660))?;
        Ok(listener)
    };
    let listener =
        listen().with_context(|| format!("cannot create the control socket {}; check run-dir", path.display()))?;
    tokio::spawn(serve_each(
        async move || listener.accept().await,
        move |(stream, _)| answer(stream, requests.clone()),
        LONG_TIMEOUT,
    ));
    Ok(SocketFile(path))
}

async fn answer(mut stream: UnixStream, requests: mpsc::Sender<Request>) -> Result<()> {
    let line = tokio::time::timeout(TIMEOUT, read_request(&mut stream)).await??;
    let question = match line.trim() {
        RELOAD => Question::Reload,
        order if order.starts_with('{') => Question::Nodes(serde_json::from_str(order)?),
        name => Question::Show(Topic::named(name).context("unknown topic")?),
    };
    Ok(stream.write_all(&Request::make(&requests, question).await?).await?)
}

async fn read_request(stream: &mut UnixStream) -> io::Result<String> {
    let (mut reader, mut line) = (BufReader::new(stream), String::new());
    let limit = if reader.fill_buf().await?.starts_with(b"{") { MAX_ORDER_BYTES } else { MAX_REQUEST_BYTES };
    reader.take(limit).read_line(&mut line).await.map(|_| line)
}

/// Asks the daemon with this address, or any; of several, the one in the caller's network namespace.
pub fn ask(run_dir: &Path, address: Option<IpAddr>, topic: Topic) -> Result<Vec<Row>> {
    exchange(run_dir, address, topic.name())
}

/// Has the daemon that `ask` would choose reload its file, and returns its answer.
pub fn reload(run_dir: &Path, address: Option<IpAddr>) -> Result<String> {
    let row = exchange(run_dir, address, RELOAD)?.pop().unwrap_or_default();
    let text = |key: &str| row.get(key).and_then(|value| value.as_str()).map(str::to_owned);
    text("done").with_context(|| format!("the configuration stays as it was: {}", text("error").unwrap_or_default()))
}

/// Gives the agent that `ask` would choose an order about its nodes, and returns the rows of its answer.
pub fn order(run_dir: &Path, address: Option<IpAddr>, order: &Order) -> Result<Vec<Row>> {
    let rows = exchange(run_dir, address, &serde_json::to_string(order)?)?;
    match rows.first().and_then(|row| row.get("error")?.as_str()) {
        Some(error) => bail!("{error}"),
        None => Ok(rows),
    }
}

fn exchange(run_dir: &Path, address: Option<IpAddr>, request: &str) -> Result<Vec<Row>> {
    let wanted = address.map(prefix).unwrap_or_default();
    let own = suffix()?;
    let mut live = Vec::new();
    for path in sockets(run_dir).into_iter().filter(|path| has_name(path, |name| name.starts_with(&wanted))) {
        match std::os::unix::net::UnixStream::connect(&path) {
            Ok(stream) => live.push((path, stream)),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                bail!("cannot open {}: {error}; run this as root", path.display())
            }
            Err(_) => {}
        }
    }
    if live.iter().any(|(path, _)| has_name(path, |name| name.ends_with(&own))) {
        live.retain(|(path, _)| has_name(path, |name| name.ends_with(&own)));
    }
    let stream = match live.as_mut_slice() {
        [(_, stream)] => stream,
        [] if address.is_some_and(|address| has_other_address(run_dir, address, &own)) => bail!(
            "no such roamcast is running with run-dir {}: the one here has another address, and a change of \
             address takes a restart",
            run_dir.display()
        ),
        [] => bail!(
            "no such roamcast is running with run-dir {}; start it, or name its configuration with -c",
            run_dir.display()
        ),
        _ => bail!(
            "{} daemons share {}; {}run this in the network namespace of the one you mean",
            live.len(),
            run_dir.display(),
            if address.is_some() { "the file fits each, so " } else { "choose one with -c, or " }
        ),
    };
    let mut answer = Vec::new();
    stream.set_read_timeout(Some(if Topic::named(request).is_some() { TIMEOUT } else { LONG_TIMEOUT }))?;
    stream
        .write_all(format!("{request}\n").as_bytes())
        .and_then(|()| stream.read_to_end(&mut answer))
        .context("the daemon does not answer")?;
    anyhow::ensure!(!answer.is_empty(), "the daemon gives no answer; it may be stopping, or of an earlier release");
    serde_json::from_slice(&answer).context("the daemon's answer is cut short")
}

/// Whether a daemon of the address's family answers in the namespace that `suffix` stands for.
fn has_other_address(run_dir: &Path, address: IpAddr, suffix: &str) -> bool {
    let is_here = |path: &&PathBuf| has_name(path, |name| is_of_family(name, address) && name.ends_with(suffix));
    sockets(run_dir).iter().filter(is_here).any(|path| std::os::unix::net::UnixStream::connect(path).is_ok())
}

fn is_of_family(name: &str, address: IpAddr) -> bool {
    name.contains(':') == address.is_ipv6()
}

fn prefix(address: IpAddr) -> String {
    format!("{address}-")
}

fn suffix() -> io::Result<String> {
    Ok(format!("-{}.sock", namespace::current_id()?))
}

fn sockets(run_dir: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(run_dir).into_iter().flatten().flatten();
    entries.map(|entry| entry.path()).filter(|path| has_name(path, |name| name.ends_with(".sock"))).collect()
}

fn has_name(path: &Path, is: impl Fn(&str) -> bool) -> bool {
    path.file_name().and_then(|name| name.to_str()).is_some_and(is)
}
