//! One HTTP/2 connection to a backend, and the task that drives it.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use h2::client::SendRequest;
use h2::{Ping, PingPong};
use tokio::task::AbortHandle;

use super::liveness::{Liveness, Step};
use crate::balance::Backend;
use crate::clock::Time;
use crate::config::PoolTimeouts;
use crate::proxy::failure::Failure;
use crate::proxy::message::MAX_HEAD_BYTES;
use crate::proxy::net::{self, Timer};
use crate::proxy::upstream::{DialOptions, dial};

/// The connection's window covers every stream's, so stalled readers cannot block their neighbours.
const STREAM_WINDOW: u32 = 256 << 10;
const MAX_STREAMS: usize = 256;
const CONNECTION_WINDOW: u32 = STREAM_WINDOW * (MAX_STREAMS as u32 + 1);

/// A connection whose uploads have had no window for this long takes no new stream.
const BLOCKED_FOR: Duration = Duration::from_millis(250);

/// Owned by its streams and by one list of [`super::Connections`]. Dropping it closes it.
pub(super) struct Connection {
    pub sender: RefCell<SendRequest<Bytes>>,
    pub streams: Rc<Cell<usize>>,
    pub liveness: Rc<Liveness>,
    pub last_used: Cell<Time>,
    /// When an upload first had to wait for window, if none has been sent since.
    pub blocked_since: Cell<Option<Time>>,
    is_retired: Cell<bool>,
    driver: AbortHandle,
}

impl Connection {
    /// Waits for the answer to a ping. That proves that the backend speaks HTTP/2, and that its
    /// settings have arrived, before any request is risked on the connection.
    pub(super) async fn open(
        backend: &Backend,
        timeouts: &PoolTimeouts,
    ) -> Result<Rc<Self>, Failure> {
        let stream = dial(backend, DialOptions::for_traffic(backend, *timeouts.connect)).await?;
        let (sender, mut driver) = h2::client::Builder::new()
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
            .map_err(|_| Failure::NotHttp2)?;
        let mut pinger = driver.ping_pong().ok_or(Failure::NotHttp2)?;
        tokio::select! {
            pong = pinger.ping(Ping::opaque()) => pong.map_err(|_| Failure::NotHttp2)?,
            _ = &mut driver => return Err(Failure::NotHttp2),
        };
        let (now, streams) = (Time::now(), Rc::<Cell<usize>>::default());
        let liveness = Rc::new(Liveness::new(timeouts, now));
        let driver =
            Driver { driver, pinger, liveness: liveness.clone(), streams: streams.clone() };
        let names = (backend.pool.name.clone(), backend.name().to_owned());
        Ok(Rc::new(Self {
            sender: sender.into(),
            streams,
            liveness,
            last_used: now.into(),
            blocked_since: None.into(),
            is_retired: false.into(),
            driver: tokio::task::spawn_local(driver.run(names)).abort_handle(),
        }))
    }

    /// It takes no new streams.
    pub(super) fn retire(&self) {
        self.is_retired.set(true);
    }

    pub(super) fn is_open(&self) -> bool {
        !self.is_retired.get() && !self.driver.is_finished()
    }

    pub(super) fn has_room(&self, now: Time) -> bool {
        let mut sender = self.sender.borrow_mut();
        if let Poll::Ready(Err(_)) = sender.poll_ready(&mut Context::from_waker(Waker::noop())) {
            self.retire();
        }
        !self.is_retired.get()
            && self.streams.get() < sender.current_max_send_streams().min(MAX_STREAMS)
            && self.blocked_since.get().is_none_or(|since| now < since + BLOCKED_FOR)
            && self.liveness.doubted_since(now).is_none()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // With its handles gone the driver sends GOAWAY and ends, unless the backend is frozen.
        let driver = self.driver.clone();
        tokio::task::spawn_local(async move {
            tokio::time::sleep(Duration::from_secs(1)).await;
            driver.abort();
        });
    }
}

struct Driver {
    driver: h2::client::Connection<net::Stream>,
    pinger: PingPong,
    liveness: Rc<Liveness>,
    streams: Rc<Cell<usize>>,
}

impl Driver {
    /// Each new stream wakes this task, which is when a ping can become due sooner.
    async fn run(mut self, (pool, backend): (String, String)) {
        let mut timer = Timer::default();
        poll_fn(|cx| {
            while Pin::new(&mut self.driver).poll(cx).is_pending() {
                if self.liveness.awaits_pong() && self.pinger.poll_pong(cx).is_ready() {
                    self.liveness.note_pong(Time::now());
                }
                let (due, step) = self.liveness.next_step(self.streams.get() > 0);
                std::task::ready!(timer.poll_until(due, cx));
                if step == Step::Close || self.pinger.send_ping(Ping::opaque()).is_err() {
                    tracing::warn!(
                        pool,
                        backend,
                        "closed an HTTP/2 connection that does not answer PING"
                    );
                    break;
                }
                self.liveness.note_ping(Time::now());
            }
            Poll::Ready(())
        })
        .await;
    }
}
