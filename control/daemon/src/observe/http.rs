//! The endpoints `/metrics`, `/health` and `/ready`.
//!
//! They have a thread of their own, so that `/ready` is answered while the event loop builds large tables.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::CONTENT_TYPE;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::sync::mpsc;

use super::request::{Question, Request, TIMEOUT, serve_each};

const MAX_HEADER_BYTES: usize = 16 << 10;

pub(super) fn serve(address: SocketAddr, requests: mpsc::Sender<Request>, is_ready: Arc<AtomicBool>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listener = listen(address, &runtime)
        .with_context(|| format!("cannot serve metrics on {address}; choose another metrics.listen, or \"off\""))?;
    let serve = move |(stream, _): (TcpStream, SocketAddr)| {
        let (requests, is_ready) = (requests.clone(), Arc::clone(&is_ready));
        async move {
            let service = service_fn(|request| respond(request, requests.clone(), is_ready.load(Ordering::Relaxed)));
            Ok(http1::Builder::new()
                .keep_alive(false)
                .max_buf_size(MAX_HEADER_BYTES)
                .serve_connection(TokioIo::new(stream), service)
                .await?)
        }
    };
    let run = move || runtime.block_on(serve_each(async move || listener.accept().await, serve, TIMEOUT));
    std::thread::Builder::new().name("http".to_owned()).spawn(run)?;
    Ok(())
}

fn listen(address: SocketAddr, runtime: &Runtime) -> std::io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    // The address may arrive later, as loopback's does in a new namespace.
    socket.set_freebind_v4(true)?;
    socket.bind(&address.into())?;
    socket.listen(128)?;
    let _entered = runtime.enter();
    TcpListener::from_std(socket.into())
}

async fn respond(
    request: hyper::Request<Incoming>,
    requests: mpsc::Sender<Request>,
    is_ready: bool,
) -> hyper::http::Result<Response<Full<Bytes>>> {
    let verdict = |problems: Vec<u8>| match problems.is_empty() {
        true => (StatusCode::OK, "ok\n".into()),
        false => (StatusCode::SERVICE_UNAVAILABLE, [&problems[..], b"\n"].concat()),
    };
    let answer = match request.uri().path() {
        "/metrics" | "/health" | "/ready" if !matches!(*request.method(), Method::GET | Method::HEAD) => {
            Ok((StatusCode::METHOD_NOT_ALLOWED, "use GET\n".into()))
        }
        "/metrics" => Request::make(&requests, Question::Metrics).await.map(|text| (StatusCode::OK, text)),
        "/health" => Request::make(&requests, Question::Health).await.map(verdict),
        "/ready" => Ok(verdict(if is_ready { "" } else { "it is starting, or has yet to read etcd" }.into())),
        _ => Ok((StatusCode::NOT_FOUND, "there are /metrics, /health and /ready\n".into())),
    };
    let (status, body) =
        answer.unwrap_or_else(|error| (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}\n").into()));
    Response::builder().status(status).header(CONTENT_TYPE, prometheus::TEXT_FORMAT).body(body.into())
}
