//! The admin listener's routes.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{
    ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Incoming;

use super::state::AdminState;
use super::{api, locate, metrics, page};
use crate::balance::Pool;
use crate::clock::Time;

const TEXT: &str = "text/plain; charset=utf-8";
const MAX_LOCATE_BYTES: usize = 1 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

type Reply = Response<Full<Bytes>>;

pub(super) async fn answer(
    admin_state: Arc<AdminState>,
    request: Request<Incoming>,
) -> Result<Reply, Infallible> {
    let path = request.uri().path();
    let segments: Vec<&str> =
        path.strip_prefix("/api/pools/").map_or_else(Vec::new, |rest| rest.split('/').collect());
    if let [pool @ .., "locate"] = &segments[..]
        && !pool.is_empty()
    {
        let pool = decoded(&pool.join("/"));
        return Ok(match *request.method() {
            Method::POST => locate(admin_state, pool, request).await,
            _ => not_allowed("POST"),
        });
    }
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        return Ok(not_allowed("GET, HEAD"));
    }
    if let [pool, "backends", backend, "safe"] = segments[..] {
        return Ok(safe_to_stop(&admin_state, &decoded(pool), &decoded(backend)));
    }
    if let Some((content_type, text)) = page::file(path) {
        return Ok(reply(StatusCode::OK, content_type, text));
    }
    Ok(match path {
        "/healthz" => text(StatusCode::OK, "alive"),
        "/readyz" if admin_state.status().ready => text(StatusCode::OK, "ready"),
        "/readyz" => text(StatusCode::SERVICE_UNAVAILABLE, "not ready"),
        "/metrics" => {
            compute(move || match metrics::render(&admin_state) {
                Ok(body) => reply(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", body),
                Err(error) => text(StatusCode::INTERNAL_SERVER_ERROR, error),
            })
            .await
        }
        "/api/pools" => {
            compute(move || {
                reply(StatusCode::OK, "application/json", api::pools(&admin_state).to_string())
            })
            .await
        }
        _ => text(
            StatusCode::NOT_FOUND,
            "no such route; try /, /metrics, /healthz, /readyz or /api/pools",
        ),
    })
}

fn decoded(segment: &str) -> String {
    percent_encoding::percent_decode_str(segment).decode_utf8_lossy().into_owned()
}

fn safe_to_stop(admin_state: &AdminState, pool: &str, name: &str) -> Reply {
    let snapshot = admin_state.snapshot.load();
    let Some(pool) = snapshot.pool(pool) else {
        return text(StatusCode::NOT_FOUND, "no such pool");
    };
    let backend = pool.backends.iter().find(|backend| backend.name() == name);
    match backend.map(|backend| pool.is_safe_to_stop(backend, Time::now())) {
        Some(Ok(())) => text(StatusCode::OK, "safe to stop"),
        Some(Err(reason)) => text(StatusCode::CONFLICT, reason),
        None => text(StatusCode::NOT_FOUND, "no such backend"),
    }
}

async fn locate(admin_state: Arc<AdminState>, pool: String, request: Request<Incoming>) -> Reply {
    let asks_why = request.uri().query().is_some_and(|query| {
        query.split('&').any(|pair| matches!(pair, "why" | "why=" | "why=true" | "why=1"))
    });
    let (content_type, answer): (_, fn(&Pool, &[u8]) -> _) = match asks_why {
        true => ("application/x-ndjson", locate::explanations),
        false => (TEXT, locate::backends),
    };
    let body = request.into_body();
    let body =
        match tokio::time::timeout(BODY_TIMEOUT, Limited::new(body, MAX_LOCATE_BYTES).collect())
            .await
        {
            Ok(Ok(body)) => body.to_bytes(),
            Ok(Err(error)) if error.is::<LengthLimitError>() => {
                return text(StatusCode::PAYLOAD_TOO_LARGE, "the body passes the limit of 1 MiB");
            }
            Ok(Err(_)) => {
                return text(StatusCode::BAD_REQUEST, "the body is malformed or cut short");
            }
            Err(_) => return text(StatusCode::REQUEST_TIMEOUT, "the body took more than 10 s"),
        };
    compute(move || {
        match admin_state.snapshot.load_full().pool(&pool).map(|pool| answer(pool, &body)) {
            Some(Ok(lines)) => reply(StatusCode::OK, content_type, lines),
            Some(Err(error)) => text(StatusCode::BAD_REQUEST, error),
            None => text(StatusCode::NOT_FOUND, "no such pool"),
        }
    })
    .await
}

/// Counting a large table of keys takes a while, and `/healthz` must not wait for it.
async fn compute(work: impl FnOnce() -> Reply + Send + 'static) -> Reply {
    tokio::task::spawn_blocking(work)
        .await
        .unwrap_or_else(|_| text(StatusCode::INTERNAL_SERVER_ERROR, "internal error"))
}

fn not_allowed(methods: &'static str) -> Reply {
    let mut response = text(StatusCode::METHOD_NOT_ALLOWED, format_args!("use {methods}"));
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(methods));
    response
}

fn text(status: StatusCode, line: impl std::fmt::Display) -> Reply {
    reply(status, TEXT, format!("{line}\n"))
}

fn reply(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    let fields = [
        (CONTENT_TYPE, content_type),
        (CACHE_CONTROL, "no-store"),
        (CONTENT_SECURITY_POLICY, page::POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    response
        .headers_mut()
        .extend(fields.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
