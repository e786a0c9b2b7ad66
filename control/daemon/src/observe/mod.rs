//! What a running daemon tells of itself, through `/metrics` and its control socket.

mod control;
mod http;
mod metrics;
mod rows;

use std::time::Duration;

use anyhow::Result;
use roamcast_linux::netlink::Link;
use roamcast_protocol::view::View;
use tokio::sync::{mpsc, oneshot};

pub use self::control::{Row, ask};
pub(crate) use self::metrics::Handoffs;
use crate::config::Config;
use crate::dataplane::Dataplane;
use crate::driver::SlowPathCounters;

/// How long a client has for one exchange.
const TIMEOUT: Duration = Duration::from_secs(10);
/// Clients served at once, on each socket.
const MAX_CLIENTS: usize = 32;

/// What `roamcast show` can show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Status,
    Bindings,
    Visitors,
    Groups,
    Peers,
    Neighbours,
    Counters,
}

impl Topic {
    pub const NAMES: [(&str, Self); 7] = [
        ("status", Self::Status),
        ("bindings", Self::Bindings),
        ("visitors", Self::Visitors),
        ("groups", Self::Groups),
        ("peers", Self::Peers),
        ("neighbours", Self::Neighbours),
        ("counters", Self::Counters),
    ];

    pub fn named(name: &str) -> Option<Self> {
        Self::NAMES.into_iter().find(|(known, _)| *known == name).map(|(_, topic)| topic)
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}

/// The daemon at one moment.
pub(crate) struct Subject<'a> {
    pub config: &'a Config,
    pub uptime: Duration,
    pub view: &'a dyn View,
    pub dataplane: &'a Dataplane,
    pub slow_path: &'a SlowPathCounters,
    pub handoffs: &'a Handoffs,
    pub links: Vec<Link>,
}

/// A question for the event loop: a topic, or with `None` the metrics.
pub(crate) struct Request {
    topic: Option<Topic>,
    answer: oneshot::Sender<Result<Vec<u8>>>,
}

impl Request {
    pub fn answer(self, subject: &Subject<'_>) {
        let answer = match self.topic {
            Some(topic) => rows::of(subject, topic).and_then(|rows| Ok(serde_json::to_vec(&rows)?)),
            None => metrics::text(subject),
        };
        // The client may have given up.
        let _ = self.answer.send(answer);
    }

    async fn make(requests: &mpsc::Sender<Self>, topic: Option<Topic>) -> Result<Vec<u8>> {
        let (answer, answered) = oneshot::channel();
        requests.send(Self { topic, answer }).await.map_err(|_| anyhow::anyhow!("the daemon is stopping"))?;
        answered.await?
    }
}

/// Starts both servers. Dropping the result removes the control socket.
pub(crate) fn serve(config: &Config, requests: mpsc::Sender<Request>) -> Result<impl Sized + use<>> {
    if let Some(address) = config.metrics {
        http::serve(address, requests.clone())?;
    }
    control::serve(config, requests)
}

/// Serves each connection that `accept` yields, within the limits on time and number.
async fn serve_each<S, F: Future<Output = Result<()>> + Send + 'static>(
    accept: impl AsyncFn() -> std::io::Result<S>,
    serve: impl Fn(S) -> F,
) {
    let mut clients = tokio::task::JoinSet::new();
    loop {
        while clients.len() >= MAX_CLIENTS || clients.try_join_next().is_some() {
            if clients.len() >= MAX_CLIENTS {
                clients.join_next().await;
            }
        }
        match accept().await {
            Ok(stream) => _ = clients.spawn(tokio::time::timeout(TIMEOUT, serve(stream))),
            // Most likely out of descriptors, which trying again at once would not mend.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}
