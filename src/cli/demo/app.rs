//! The demo's app server. It issues its own session cookie and counts each session's visits in its
//! own memory, so a user who is sent to another backend starts again from 1: a broken session that
//! can be seen. If the pool is keyed by something that clients choose, it counts by that instead.

use std::collections::HashMap;
use std::convert::Infallible;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, HOST, SET_COOKIE};
use http::{HeaderValue, Request, Response};
use http_body_util::Full;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::runtime::Handle;

use crate::balance::key::{self, HttpSources, Sources, cookie, forwarded};
use crate::config::{self, KeySource};
use crate::placement::Algorithm;

/// Past this many users the least recent half is forgotten, so that a demo can be left running.
const MAX_USERS: usize = 200_000;

pub(super) struct App(Mutex<State>);

struct State {
    name: String,
    pool: Arc<config::Pool>,
    hasher: RandomState,
    /// By a hash of the session's id.
    visits: HashMap<u64, u64>,
    older_visits: HashMap<u64, u64>,
}

/// The name of the app's session cookie, if the pool leaves it to the app to tell users apart.
pub(super) fn session_cookie(chain: &[KeySource]) -> Option<&str> {
    match chain.first()? {
        KeySource::Cookie(source) => Some(&source.name),
        KeySource::IssuedCookie(_) => Some("demo_session"),
        _ => None,
    }
}

impl State {
    fn knows(&self, id: &[u8]) -> bool {
        let hash = self.hasher.hash_one(id);
        self.visits.contains_key(&hash) || self.older_visits.contains_key(&hash)
    }

    fn count_visit(&mut self, id: &[u8]) -> u64 {
        if self.visits.len() >= MAX_USERS / 2 {
            self.older_visits = std::mem::take(&mut self.visits);
        }
        let hash = self.hasher.hash_one(id);
        let visits =
            self.visits.entry(hash).or_insert_with(|| self.older_visits.remove(&hash).unwrap_or(0));
        *visits += 1;
        *visits
    }

    /// The request's session id, and the `Set-Cookie` line if that is new.
    fn session<B>(&self, request: &Request<B>, peer: SocketAddr) -> (Vec<u8>, Option<String>) {
        let (uri, headers) = (request.uri(), request.headers());
        if let Some(name) = session_cookie(&self.pool.key) {
            let known =
                cookie::find(headers, name).filter(|id| self.knows(id) && uri.path() != "/login");
            return known.map(|id| (id.to_vec(), None)).unwrap_or_else(|| {
                let id = format!("{:032x}", crate::random::bits());
                let line = format!("{name}={id}; Path=/; HttpOnly");
                (id.into(), Some(line))
            });
        }
        let host = headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
        let client = forwarded::client(peer.ip(), headers, |hop| hop.is_loopback());
        let sources = Sources {
            client,
            server_name: None,
            http: Some(HttpSources { uri, headers, host, body: &[] }),
        };
        let user = key::find(&self.pool.key, &Algorithm::default(), sources);
        (user.map(|user| user.key().bytes().to_vec()).unwrap_or_default(), None)
    }
}

impl App {
    pub(super) fn start(
        address: SocketAddr,
        name: String,
        pool: Arc<config::Pool>,
        runtime: &Handle,
    ) -> io::Result<Arc<Self>> {
        let socket = crate::proxy::net::socket::prepare(std::net::TcpListener::bind(address)?)?;
        let _within = runtime.enter();
        let (hasher, visits, older_visits) = Default::default();
        let app = Arc::new(Self(Mutex::new(State { name, pool, hasher, visits, older_visits })));
        runtime.spawn(app.clone().serve(TcpListener::from_std(socket)?));
        Ok(app)
    }

    pub(super) fn configure(&self, name: String, pool: Arc<config::Pool>) {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        (state.name, state.pool) = (name, pool);
    }

    async fn serve(self: Arc<Self>, listener: TcpListener) {
        loop {
            let Ok((stream, peer)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            let app = self.clone();
            let service = service_fn(move |request| {
                std::future::ready(Ok::<_, Infallible>(app.answer(&request, peer)))
            });
            tokio::spawn(
                hyper::server::conn::http1::Builder::new()
                    .serve_connection(TokioIo::new(stream), service),
            );
        }
    }

    fn answer<B>(&self, request: &Request<B>, peer: SocketAddr) -> Response<Full<Bytes>> {
        let state = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (id, set_cookie) = state.session(request, peer);
        let visits = state.count_visit(&id);
        let mut response =
            Response::new(Full::from(format!("backend: {}\nvisits: {visits}\n", state.name)));
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
        headers.extend(set_cookie.and_then(|line| Some((SET_COOKIE, line.try_into().ok()?))));
        response
    }
}
