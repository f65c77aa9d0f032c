//! A client connection, as everything that serves it sees it.

use std::fmt::Display;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use http::HeaderValue;

use super::drain::DrainWatcher;
use super::worker::{ConnectionId, Worker};
use crate::clock::Time;
use crate::config;
use crate::proxy::net::Stream;
use crate::proxy::routing::ClientError;

/// Who is at the other end of one connection. The connection's task owns it.
pub(crate) struct Client {
    pub id: ConnectionId,
    pub worker: Rc<Worker>,
    pub drain: Rc<DrainWatcher>,
    /// The socket's peer, or the source in its PROXY header.
    pub address: SocketAddr,
    /// The destination in its PROXY header.
    pub destination: Option<Box<SocketAddr>>,
    /// In lower case.
    pub server_name: Option<Box<str>>,
    pub over_tls: bool,
    /// Of the certificate that it has shown, if the listener has `client_ca`.
    pub subject: Option<Box<HeaderValue>>,
}

impl Client {
    /// Counts the error. The log line names no client, since an address may be a key.
    pub(crate) fn report_error(&self, error: ClientError, details: impl Display) {
        let listener = &self.drain.listener;
        listener.counters.of(self.worker.id).errors.count(error.label());
        tracing::debug!(connection = %self.id, error = error.label(), %details, "client error");
        if listener.log_throttle.allows(Time::now()) {
            tracing::warn!(listener = listener.name, error = error.label(), %details, "turned a client away");
        }
    }
}

/// A connection that is ready for traffic once any handshake has been performed.
pub(crate) struct ClientStream {
    pub stream: Stream,
    pub client: Client,
    pub settings: Arc<config::Listener>,
}
