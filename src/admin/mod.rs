//! The admin listener. It changes nothing, and has a thread of its own, so that a slow reader of
//! metrics delays no traffic and heavy traffic delays no probe.

mod api;
mod exposition;
mod locate;
mod metrics;
mod page;
mod routes;
mod state;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::fs::File;
use std::io;
use std::net::TcpListener;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::sync::{mpsc, watch};
use tokio::task::AbortHandle;

pub(crate) use state::{AdminState, DnsStatus, KubernetesStatus};

use crate::proxy::net::descriptors::is_shortage;
use crate::proxy::net::socket;

/// Past this the oldest connection is closed, so that idle ones cannot lock a probe out or eat the
/// reserve of descriptors.
const MAX_CONNECTIONS: usize = 24;

/// After an upgrade, a client that has only just connected gets this long to send its request.
const CLOSING_GRACE: Duration = Duration::from_millis(250);
const LONGEST_CLOSE: Duration = Duration::from_secs(10);

pub(crate) struct Admin {
    sockets: mpsc::UnboundedSender<Option<Arc<TcpListener>>>,
    /// Each connection holds a receiver.
    closing: watch::Sender<bool>,
}

impl Admin {
    pub(crate) fn start(admin_state: Arc<AdminState>) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(2)
            .on_thread_start(crate::priority::yield_to_traffic)
            .build()?;
        let ((sender, mut sockets), closing) =
            (mpsc::unbounded_channel(), watch::Sender::new(false));
        let shared = Shared { admin_state, closing: closing.clone() };
        let serve = async move {
            let mut current = sockets.recv().await;
            while let Some(socket) = current {
                current = tokio::select! {
                    next = sockets.recv() => next,
                    Some(never) = async { Some(accept_for_ever(socket?, &shared).await) } => match never {},
                };
            }
        };
        std::thread::Builder::new().name("admin".into()).spawn(move || runtime.block_on(serve))?;
        Ok(Self { sockets: sender, closing })
    }

    /// Serves on this socket in place of the last.
    pub(crate) fn serve(&self, socket: Arc<TcpListener>) {
        // The thread lives as long as this sender does.
        let _ = self.sockets.send(Some(socket));
    }

    /// Lets go of the socket, and returns when the open connections have had their last answers.
    pub(crate) async fn close(&self) {
        let _ = self.sockets.send(None);
        tokio::time::sleep(CLOSING_GRACE).await;
        self.closing.send_replace(true);
        let _ = tokio::time::timeout(LONGEST_CLOSE, self.closing.closed()).await;
    }
}

/// What each connection is given.
struct Shared {
    admin_state: Arc<AdminState>,
    closing: watch::Sender<bool>,
}

async fn accept_for_ever(socket: Arc<TcpListener>, shared: &Shared) -> Infallible {
    let mut connections: VecDeque<AbortHandle> = VecDeque::new();
    // Given up when the process is out of descriptors after all, to answer one more client.
    let mut spare = File::open("/dev/null").ok();
    loop {
        if accept_until_short(&socket, shared, &mut connections, &mut spare).await.is_err()
            && spare.take().is_none()
        {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}

async fn accept_until_short(
    socket: &Arc<TcpListener>,
    shared: &Shared,
    connections: &mut VecDeque<AbortHandle>,
    spare: &mut Option<File>,
) -> io::Result<()> {
    let socket = socket::watch(socket)?;
    loop {
        let accept =
            socket.async_io(tokio::io::Interest::READABLE, |listener| socket::accept(listener));
        let stream =
            match accept.await.and_then(|(stream, _)| tokio::net::TcpStream::from_std(stream)) {
                Ok(stream) => stream,
                Err(error) if is_shortage(&error) => return Err(error),
                Err(_) => continue,
            };
        *spare = spare.take().or_else(|| File::open("/dev/null").ok());
        let connection = converse(stream, shared.admin_state.clone(), shared.closing.subscribe());
        connections.retain(|connection| !connection.is_finished());
        connections.push_back(tokio::spawn(connection).abort_handle());
        if connections.len() > MAX_CONNECTIONS {
            connections.pop_front().iter().for_each(AbortHandle::abort);
        }
    }
}

async fn converse(
    stream: tokio::net::TcpStream,
    admin_state: Arc<AdminState>,
    mut closing: watch::Receiver<bool>,
) {
    let service = service_fn(move |request| routes::answer(admin_state.clone(), request));
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .serve_connection(TokioIo::new(stream), service)
    );
    tokio::select! {
        _ = connection.as_mut() => return,
        _ = closing.wait_for(|&is_closing| is_closing) => {}
    }
    connection.as_mut().graceful_shutdown();
    let _ = connection.await;
}
