//! One client connection, from accept to close.

use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;

use super::dispatch::Accepted;
use super::handshake::Handshake;
use crate::config::Protocol;
use crate::proxy::context::{Client, ClientStream, Worker};
use crate::proxy::net::{Stream, Tcp, socket};
use crate::proxy::{http, tcp};

/// Serves the connection in a task of its own, so that a panic ends nothing else.
pub(super) fn spawn(worker: &Rc<Worker>, Accepted { socket, peer, permit, guard }: Accepted) {
    guard.listener.counters.of(worker.id).connections.add(1);

    let drain = worker.drain_watcher(&guard.listener);
    let id = worker.next_connection_id();
    tracing::debug!(connection = %id, listener = guard.listener.name, "accepted");
    let client = Client {
        id,
        worker: worker.clone(),
        drain: drain.clone(),
        address: socket::canonical(peer),
        destination: None,
        server_name: None,
        over_tls: false,
        subject: None,
    };
    let snapshot = worker.snapshot();
    let Some(listener) = snapshot.listener(&guard.listener) else {
        return id.log_close("the listener has been removed");
    };
    let stream = Stream::plain(Tcp::accepted(socket, permit));
    let opened = Box::new(ClientStream { stream, client, settings: listener.settings.clone() });
    let handshake = Handshake::of(listener, &snapshot);
    tokio::task::spawn_local(async move {
        let _guards = (guard, drain.notify.subscribe().await);
        let mut serving = pin!(serve(opened, handshake));
        poll_fn(|cx| {
            if drain.is_closed() {
                id.log_close("the listener's time to drain is over");
                return Poll::Ready(None);
            }
            serving.as_mut().poll(cx)
        })
        .await;
    });
}

/// Each stage is boxed, so that a connection holds memory only for the one that it is in.
async fn serve(mut opened: Box<ClientStream>, handshake: Option<Handshake>) -> Option<()> {
    if let Some(handshake) = handshake {
        opened = Box::pin(handshake.perform(opened)).await?;
    }
    match opened.settings.protocol {
        Protocol::Http => Box::pin(http::serve(opened)).await,
        Protocol::Tcp => {
            let id = opened.client.id;
            let Some(tunnel) = Box::pin(tcp::connect(opened)).await else {
                id.log_close("no backend could take it");
                return None;
            };
            tunnel.run().await;
        }
    }
    Some(())
}
