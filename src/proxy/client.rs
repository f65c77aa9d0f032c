//! One client connection, from accept to close.

use std::fmt::Display;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;

use super::accept::Accepted;
use super::handshake::{Handshake, Opened};
use super::listener::ClientError;
use super::net::{Stream, Tcp, socket};
use super::worker::{Gate, Worker};
use super::{http, tcp};
use crate::clock::Time;
use crate::config::Protocol;

/// Who is at the other end.
pub(super) struct Client {
    pub worker: Rc<Worker>,
    pub gate: Rc<Gate>,
    /// The socket's peer, or the source in its PROXY header.
    pub address: SocketAddr,
    /// The destination in its PROXY header.
    pub destination: Option<SocketAddr>,
    /// In lower case.
    pub server_name: Option<Box<str>>,
    pub over_tls: bool,
}

impl Client {
    /// Counts the error. The log line names no client, since an address may be a key.
    pub(super) fn complain(&self, error: ClientError, details: impl Display) {
        let listener = &self.gate.listener;
        listener.counters.of(self.worker.id).errors.count(error.label());
        if listener.complaints.allows(Time::now()) {
            tracing::warn!(listener = listener.name, error = error.label(), %details, "turned a client away");
        }
    }
}

/// Serves the connection in a task of its own, so that a panic ends nothing else.
pub(super) fn spawn(worker: &Rc<Worker>, Accepted { socket, peer, permit, place }: Accepted) {
    place.listener.counters.of(worker.id).connections.add(1);

    let gate = worker.gate(&place.listener);
    let client = Client {
        worker: worker.clone(),
        gate: gate.clone(),
        address: socket::canonical(peer),
        destination: None,
        server_name: None,
        over_tls: false,
    };
    let snapshot = worker.snapshot();
    let Some(listener) = snapshot.listener(&place.listener) else { return };
    let stream = Stream::plain(Tcp::accepted(socket, permit));
    let opened = Box::new(Opened { stream, client, settings: listener.settings.clone() });
    let handshake = Handshake::of(listener, &snapshot);
    tokio::task::spawn_local(async move {
        let _counted_and_woken = (place, gate.bell.listen().await);
        let mut serving = pin!(serve(opened, handshake));
        poll_fn(|cx| if gate.is_closed() { Poll::Ready(None) } else { serving.as_mut().poll(cx) })
            .await;
    });
}

/// Each stage is boxed, so that a connection holds memory only for the one that it is in.
async fn serve(mut opened: Box<Opened>, handshake: Option<Handshake>) -> Option<()> {
    if let Some(handshake) = handshake {
        opened = Box::pin(handshake.perform(opened)).await?;
    }
    match opened.settings.protocol {
        Protocol::Http => Box::pin(http::serve(opened)).await,
        Protocol::Tcp => Box::pin(tcp::connect(opened)).await?.run().await,
    }
    Some(())
}
