//! A node's speed, from gpsd or from a command.

use std::net::SocketAddr;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use roamcast_config::SpeedSource;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::Command;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

/// How long a speed holds.
const LIFETIME: Duration = Duration::from_secs(5);
/// From the end of a connection or a command to the next.
const PAUSE: Duration = Duration::from_secs(1);
/// A source that says nothing for this long is given up, and tried again.
const SILENCE: Duration = Duration::from_secs(30);
/// gpsd's longest report has about 10,000 bytes.
const MAX_LINE: u64 = 1 << 16;

pub(super) struct SpeedWatch {
    speeds: watch::Receiver<Option<f64>>,
    /// Dropping it ends the connection or the command.
    _tasks: JoinSet<()>,
}

impl SpeedWatch {
    pub fn start(source: Option<SpeedSource>) -> Self {
        let (readings, new_readings) = watch::channel(0.0);
        let (sender, speeds) = watch::channel(None);
        let mut tasks = JoinSet::new();
        if let Some(source) = source {
            tasks.spawn(follow(source, readings));
            tasks.spawn(expire(new_readings, sender));
        }
        Self { speeds, _tasks: tasks }
    }

    /// Waits for the next speed, which is `None` when the last has run out.
    pub async fn next(&mut self) -> Option<f64> {
        if self.speeds.changed().await.is_err() {
            std::future::pending().await
        }
        *self.speeds.borrow()
    }
}

async fn expire(mut readings: watch::Receiver<f64>, speeds: watch::Sender<Option<f64>>) {
    let mut was_known = None;
    loop {
        let speed = timeout(LIFETIME, readings.changed()).await.ok().map(|_| *readings.borrow());
        match (was_known.replace(speed.is_some()), speed) {
            (None | Some(false), Some(speed)) => log::info!("the speed is known: {speed} m/s"),
            (None | Some(true), None) => log::warn!("the speed is not known; predicting from the last stays"),
            _ => {}
        }
        speeds.send_replace(speed);
    }
}

async fn follow(source: SpeedSource, readings: watch::Sender<f64>) {
    let mut last_failure = None;
    loop {
        let outcome = match &source {
            SpeedSource::Gpsd(address) => {
                ask_gpsd(*address, &readings).await.with_context(|| format!("gpsd at {address}"))
            }
            SpeedSource::Command(line) => run(line, &readings).await.context("speed.command"),
        };
        let failure = outcome.err().map(|error| format!("{error:#}"));
        failure.iter().filter(|_| failure != last_failure).for_each(|failure| log::warn!("{failure}"));
        last_failure = failure;
        sleep(PAUSE).await;
    }
}

async fn ask_gpsd(address: SocketAddr, readings: &watch::Sender<f64>) -> Result<()> {
    let mut stream = timeout(LIFETIME, TcpStream::connect(address)).await??;
    stream.write_all(b"?WATCH={\"enable\":true,\"json\":true};\n").await?;
    // Only a time-position-velocity report with a fix, which is mode 2 or 3, has a speed that counts.
    let speed = |line: &str| {
        let report: Value = serde_json::from_str(line)?;
        Ok(report["speed"].as_f64().filter(|_| report["class"] == "TPV" && report["mode"].as_u64() >= Some(2)))
    };
    read_lines(stream, speed, readings).await
}

async fn run(line: &str, readings: &watch::Sender<f64>) -> Result<()> {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", line]).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.process_group(0).spawn()?;
    let _group = child.id().map(|id| ProcessGroup(Pid::from_raw(id.cast_signed())));
    let (output, errors) = child.stdout.take().zip(child.stderr.take()).context("it has no output")?;
    let speed = |line: &str| {
        let speed = line.parse().ok().filter(|speed| (0.0..f64::INFINITY).contains(speed));
        ensure!(
            speed.is_some() || line.is_empty(),
            "it prints {:?}, and no speed in metres a second",
            format!("{line:.40}")
        );
        Ok(speed)
    };
    let ((), complaint) = tokio::try_join!(read_lines(output, speed, readings), first_line(errors))?;
    let status = timeout(SILENCE, child.wait()).await.context("it has closed its output")??;
    ensure!(status.success(), "it ended with {status}: {complaint:.200}");
    Ok(())
}

/// Ends all of a command's processes when dropped.
struct ProcessGroup(Pid);

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        let _ = killpg(self.0, Signal::SIGKILL);
    }
}

/// Reads to the end, so that the writer is never blocked.
async fn first_line(mut input: impl AsyncRead + Unpin) -> Result<String> {
    let mut start = Vec::new();
    (&mut input).take(MAX_LINE).read_to_end(&mut start).await?;
    tokio::io::copy(&mut input, &mut tokio::io::sink()).await?;
    Ok(String::from_utf8_lossy(&start).lines().next().unwrap_or_default().to_owned())
}

async fn read_lines(
    input: impl AsyncRead + Unpin,
    speed: impl Fn(&str) -> Result<Option<f64>>,
    readings: &watch::Sender<f64>,
) -> Result<()> {
    let mut input = BufReader::new(input);
    let mut line = String::new();
    while timeout(SILENCE, (&mut input).take(MAX_LINE).read_line(&mut line)).await.context("it is silent")?? > 0 {
        speed(line.trim())?.into_iter().for_each(|speed| _ = readings.send_replace(speed));
        line.clear();
        // A source that never pauses must not keep the event loop waiting.
        tokio::task::yield_now().await;
    }
    Ok(())
}
