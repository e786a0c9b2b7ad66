//! The endpoints `/metrics` and `/health`.

use std::net::SocketAddr;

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
use tokio::sync::mpsc;

use super::request::{Question, Request, TIMEOUT, serve_each};

const MAX_HEADER_BYTES: usize = 16 << 10;

pub(super) fn serve(address: SocketAddr, requests: mpsc::Sender<Request>) -> Result<()> {
    let listener = listen(address)
        .with_context(|| format!("cannot serve metrics on {address}; choose another metrics.listen, or \"off\""))?;
    let serve = move |(stream, _): (TcpStream, SocketAddr)| {
        let requests = requests.clone();
        async move {
            let service = service_fn(|request| respond(request, requests.clone()));
            Ok(http1::Builder::new()
                .keep_alive(false)
                .max_buf_size(MAX_HEADER_BYTES)
                .serve_connection(TokioIo::new(stream), service)
                .await?)
        }
    };
    tokio::spawn(serve_each(async move || listener.accept().await, serve, TIMEOUT));
    Ok(())
}

fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    // The address may arrive later, as loopback's does in a new namespace.
    socket.set_freebind_v4(true)?;
    socket.bind(&address.into())?;
    socket.listen(128)?;
    TcpListener::from_std(socket.into())
}

async fn respond(
    request: hyper::Request<Incoming>,
    requests: mpsc::Sender<Request>,
) -> hyper::http::Result<Response<Full<Bytes>>> {
    let question = match request.uri().path() {
        "/metrics" => Some(Question::Metrics),
        "/health" => Some(Question::Health),
        _ => None,
    };
    let (status, body) = match (request.method(), question) {
        (&Method::GET | &Method::HEAD, Some(question)) => {
            match (matches!(question, Question::Health), Request::make(&requests, question).await) {
                (true, Ok(problems)) if problems.is_empty() => (StatusCode::OK, "ok\n".into()),
                (true, Ok(problems)) => (StatusCode::SERVICE_UNAVAILABLE, [&problems[..], b"\n"].concat()),
                (_, Ok(text)) => (StatusCode::OK, text),
                (_, Err(error)) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}\n").into()),
            }
        }
        (_, Some(_)) => (StatusCode::METHOD_NOT_ALLOWED, "use GET\n".into()),
        (_, None) => (StatusCode::NOT_FOUND, "there are /metrics and /health\n".into()),
    };
    Response::builder().status(status).header(CONTENT_TYPE, prometheus::TEXT_FORMAT).body(body.into())
}
