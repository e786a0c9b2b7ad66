//! What a running daemon reports about itself, through HTTP and its control socket.

mod activity;
mod control;
mod drops;
mod flow;
mod http;
mod metrics;
mod request;
mod rows;
mod state;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::Result;
use roamcast_config::Config;
use tokio::sync::mpsc;

pub(crate) use self::activity::Activity;
pub use self::control::{Row, ask, order, reload};
pub use self::request::Topic;
pub(crate) use self::request::{Question, Request};
pub(crate) use self::state::{DaemonState, Handoffs, Reloads, SlowPathCounters};

pub(crate) fn answer(request: Request, state: &DaemonState<'_>) {
    let answer = match request.question {
        Question::Show(topic) => rows::of(state, topic).and_then(|rows| Ok(serde_json::to_vec(&rows)?)),
        Question::Metrics => metrics::text(state),
        Question::Health | Question::Reload | Question::Nodes(_) => Ok(state.problems.join("\n").into()),
    };
    request.reply(answer);
}

/// Starts both servers. Dropping the result removes the control socket.
pub(crate) fn serve(
    config: &Config,
    requests: mpsc::Sender<Request>,
    is_ready: Arc<AtomicBool>,
) -> Result<impl Sized + use<>> {
    if let Some(address) = config.metrics {
        http::serve(address, requests.clone(), is_ready)?;
    }
    control::serve(config, requests)
}
