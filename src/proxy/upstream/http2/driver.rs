//! The task behind one HTTP/2 connection to a backend. It owns the socket, and sends the pings.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Poll, ready};

use bytes::Bytes;
use h2::client::{Connection, SendRequest};
use h2::{Ping, PingPong};
use tokio::sync::oneshot;

use super::liveness::{Liveness, Step};
use crate::clock::Time;
use crate::proxy::failure::Failure;
use crate::proxy::message::MAX_HEAD_BYTES;
use crate::proxy::net::{Stream, Timer};
use crate::proxy::upstream::is_tls_alert;

/// The connection's window covers every stream's, so stalled readers cannot block their neighbours.
const STREAM_WINDOW: u32 = 256 << 10;
pub(super) const MAX_STREAMS: usize = 256;
const CONNECTION_WINDOW: u32 = STREAM_WINDOW * (MAX_STREAMS as u32 + 1);

type Handshake<'a> = (SendRequest<Bytes>, Connection<&'a mut Stream>, PingPong);

pub(super) struct Driver {
    pub liveness: Rc<Liveness>,
    pub streams: Rc<Cell<usize>>,
    pub pool: String,
    pub backend: String,
}

impl Driver {
    pub(super) async fn run(
        self,
        mut stream: Stream,
        mut opened: oneshot::Sender<Result<SendRequest<Bytes>, Failure>>,
    ) {
        let has_closed = {
            let handshake = tokio::select! {
                handshake = handshake(&mut stream) => handshake,
                () = opened.closed() => return,
            };
            match handshake {
                Ok((sender, connection, pinger)) => {
                    drop(opened.send(Ok(sender)));
                    self.drive(connection, pinger).await
                }
                Err(failure) => return drop(opened.send(Err(failure))),
            }
        };
        // A WINDOW_UPDATE that met a closed socket would reset what the backend has yet to read.
        if has_closed && self.liveness.owes_receipt() {
            let _ = tokio::io::copy(&mut stream, &mut tokio::io::sink()).await;
        }
    }

    /// False if the backend stopped answering. Each new stream wakes this task, which is when a
    /// ping can become due sooner.
    async fn drive(&self, mut connection: Connection<&mut Stream>, mut pinger: PingPong) -> bool {
        let (liveness, mut timer) = (&self.liveness, Timer::default());
        poll_fn(|cx| {
            while Pin::new(&mut connection).poll(cx).is_pending() {
                if liveness.awaits_pong() && matches!(pinger.poll_pong(cx), Poll::Ready(Ok(_))) {
                    liveness.note_pong(Time::now());
                }
                let (due, step) = liveness.next_step(self.streams.get() > 0);
                ready!(timer.poll_until(due, cx));
                if step == Step::Close || pinger.send_ping(Ping::opaque()).is_err() {
                    let (pool, backend) = (&*self.pool, &*self.backend);
                    tracing::warn!(
                        pool,
                        backend,
                        "closed an HTTP/2 connection that does not answer PING"
                    );
                    return Poll::Ready(false);
                }
                liveness.note_ping(Time::now());
            }
            Poll::Ready(true)
        })
        .await
    }
}

/// Waits for the answer to a ping. That proves that the backend speaks HTTP/2, and that its
/// settings have arrived, before any request is risked on the connection.
async fn handshake(stream: &mut Stream) -> Result<Handshake<'_>, Failure> {
    let failure = |error: h2::Error| match error.get_io().is_some_and(is_tls_alert) {
        true => Failure::TlsAlert,
        false => Failure::NotHttp2,
    };
    let (sender, mut connection) = h2::client::Builder::new()
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_header_list_size(2 * MAX_HEAD_BYTES as u32)
        .max_send_buffer_size(STREAM_WINDOW as usize)
        // Past this budget for small frames h2 would close the connection, with every user's
        // streams. Each stream takes its frames out as they come instead.
        .data_frame_budget(usize::MAX)
        .enable_push(false)
        .handshake(stream)
        .await
        .map_err(failure)?;
    let mut pinger = connection.ping_pong().ok_or(Failure::NotHttp2)?;
    tokio::select! {
        pong = pinger.ping(Ping::opaque()) => pong.map_err(failure)?,
        ended = &mut connection => return Err(ended.map_or_else(failure, |()| Failure::NotHttp2)),
    };
    Ok((sender, connection, pinger))
}
