//! A client's question, on its way from either server to the event loop.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use tokio::sync::{mpsc, oneshot};

use crate::provisioning::Order;

/// How long a client has for one exchange.
pub(super) const TIMEOUT: Duration = Duration::from_secs(10);

/// A reload loads the programs, which can take many seconds on a busy host. So does making room for more nodes.
pub(super) const LONG_TIMEOUT: Duration = Duration::from_secs(120);

/// The most clients served at once, on each socket.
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
    Replay,
    Listeners,
}

impl Topic {
    pub const NAMES: [(&str, Self); 9] = [
        ("status", Self::Status),
        ("bindings", Self::Bindings),
        ("visitors", Self::Visitors),
        ("groups", Self::Groups),
        ("peers", Self::Peers),
        ("neighbours", Self::Neighbours),
        ("counters", Self::Counters),
        ("replay", Self::Replay),
        ("listeners", Self::Listeners),
    ];

    pub fn named(name: &str) -> Option<Self> {
        Self::NAMES.into_iter().find(|(known, _)| *known == name).map(|(_, topic)| topic)
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}

/// A question for the event loop, and the channel for its answer.
pub(crate) struct Request {
    pub question: Question,
    answer: oneshot::Sender<Result<Vec<u8>>>,
}

pub(crate) enum Question {
    Show(Topic),
    Metrics,
    /// Answered with a line for each problem.
    Health,
    /// Answered with [`Request::report`].
    Reload,
    Nodes(Order),
}

impl Request {
    pub fn reply(self, answer: Result<Vec<u8>>) {
        // The client may have given up.
        let _ = self.answer.send(answer);
    }

    pub fn report(self, outcome: Result<String>) {
        let row = outcome.map_or_else(|error| json!({ "error": format!("{error:#}") }), |done| json!({ "done": done }));
        self.reply(Ok(json!([row]).to_string().into()));
    }

    pub(super) async fn make(requests: &mpsc::Sender<Self>, question: Question) -> Result<Vec<u8>> {
        let (answer, answered) = oneshot::channel();
        requests.send(Self { question, answer }).await.map_err(|_| anyhow::anyhow!("the daemon is stopping"))?;
        answered.await?
    }
}

/// Serves each connection that `accept` yields, within the limits on time and number.
pub(super) async fn serve_each<S, F: Future<Output = Result<()>> + Send + 'static>(
    accept: impl AsyncFn() -> std::io::Result<S>,
    serve: impl Fn(S) -> F,
    timeout: Duration,
) {
    let mut clients = tokio::task::JoinSet::new();
    loop {
        while clients.len() >= MAX_CLIENTS || clients.try_join_next().is_some() {
            if clients.len() >= MAX_CLIENTS {
                clients.join_next().await;
            }
        }
        match accept().await {
            Ok(stream) => _ = clients.spawn(tokio::time::timeout(timeout, serve(stream))),
            // Most likely out of descriptors, which trying again at once would not fix.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}
