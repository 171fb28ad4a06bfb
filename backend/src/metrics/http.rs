//! The HTTP server for `/metrics` and `/healthz`.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use super::catalogue;
use crate::control::Host;
use crate::sys::conn_limit;

const MAX_CONNECTIONS: usize = 64;
/// A connection serves one request, and has this long for it.
const CONNECTION_TIME: Duration = Duration::from_secs(5);
/// The most that a request's line and headers may take.
const MAX_REQUEST: usize = 16 << 10;

pub async fn serve(listener: TcpListener, host: Arc<Host>) {
    let accept = || async { Ok(listener.accept().await?.0) };
    let serve = |stream| {
        let host = Arc::clone(&host);
        let service = service_fn(move |request| {
            std::future::ready(Ok::<_, Infallible>(respond(&request, &host)))
        });
        let mut http = http1::Builder::new();
        http.keep_alive(false)
            .half_close(true)
            .max_buf_size(MAX_REQUEST);
        tokio::time::timeout(
            CONNECTION_TIME,
            http.serve_connection(TokioIo::new(stream), service),
        )
    };
    conn_limit::each("metrics", MAX_CONNECTIONS, accept, serve).await;
}

fn respond(request: &Request<Incoming>, host: &Host) -> Response<Full<Bytes>> {
    let (status, body) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => match catalogue::render(host) {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
        },
        (&Method::GET | &Method::HEAD, "/healthz") => match host.troubles() {
            troubles if troubles.is_empty() => (StatusCode::OK, "ok\n".to_owned()),
            troubles => (StatusCode::SERVICE_UNAVAILABLE, troubles.join("\n") + "\n"),
        },
        (_, "/metrics" | "/healthz") => (StatusCode::METHOD_NOT_ALLOWED, "use GET\n".to_owned()),
        _ => (
            StatusCode::NOT_FOUND,
            "there are /metrics and /healthz\n".to_owned(),
        ),
    };
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(
        CONTENT_TYPE,
        HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"),
    );
    response
}
