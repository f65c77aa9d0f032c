//! One client connection, from accept to close.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Poll, ready};

use futures_util::FutureExt;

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
    // Each stage is boxed, so that a connection holds memory only for the one that it is in.
    let mut stage: Stage = match Handshake::of(listener, &snapshot) {
        Some(handshake) => Box::pin(handshake.perform(opened)),
        None => serve(opened),
    };
    let mut subscription = None;
    tokio::task::spawn_local(poll_fn(move |cx| {
        let _counted = &guard;
        subscription.get_or_insert_with(|| drain.notify.subscribe_waker(cx.waker()));
        if drain.is_closed() {
            id.log_close("the listener's time to drain is over");
            return Poll::Ready(());
        }
        while let Some(opened) = ready!(stage.as_mut().poll(cx)) {
            stage = serve(opened);
        }
        Poll::Ready(())
    }));
}

/// It gives the stream if there is another stage to come.
type Stage = Pin<Box<dyn Future<Output = Option<Box<ClientStream>>>>>;

fn serve(opened: Box<ClientStream>) -> Stage {
    match opened.settings.protocol {
        Protocol::Http => Box::pin(http::serve(opened).map(|()| None)),
        Protocol::Tcp => Box::pin(async {
            let id = opened.client.id;
            match Box::pin(tcp::connect(opened)).await {
                Some(tunnel) => tunnel.run().await,
                None => id.log_close("no backend could take it"),
            }
            None
        }),
    }
}
