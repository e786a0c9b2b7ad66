//! The `/metrics` endpoint.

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

use super::{Request, serve_each};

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
    tokio::spawn(serve_each(async move || listener.accept().await, serve));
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
    let (status, body) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => match Request::make(&requests, None).await {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}\n").into()),
        },
        (_, "/metrics") => (StatusCode::METHOD_NOT_ALLOWED, "use GET\n".into()),
        _ => (StatusCode::NOT_FOUND, "the metrics are at /metrics\n".into()),
    };
    Response::builder().status(status).header(CONTENT_TYPE, prometheus::TEXT_FORMAT).body(body.into())
}
