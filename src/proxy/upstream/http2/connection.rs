//! One HTTP/2 connection to a backend, and whether it can take another stream.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use h2::client::SendRequest;
use tokio::sync::oneshot;
use tokio::task::AbortHandle;

use super::driver::{Driver, MAX_STREAMS};
use super::liveness::Liveness;
use crate::balance::Backend;
use crate::clock::Time;
use crate::config::PoolTimeouts;
use crate::proxy::failure::Failure;
use crate::proxy::upstream::{DialOptions, dial};

/// What the small uploads of one connection's open streams may add up to. Even if the backend reads
/// none of them, that leaves half of the smallest window, at which servers open it again.
const MAX_SHARED_BYTES: usize = 32_000;

/// A connection whose uploads have had no window for this long takes no new stream.
const BLOCKED_FOR: Duration = Duration::from_millis(250);

/// Owned by its streams and by one list of [`super::Connections`]. Dropping it closes it.
pub(super) struct Connection {
    pub sender: RefCell<SendRequest<Bytes>>,
    pub streams: Rc<Cell<usize>>,
    pub shared_bytes: Cell<usize>,
    pub liveness: Rc<Liveness>,
    pub last_used: Cell<Time>,
    /// When an upload first had to wait for window, if none has been sent since.
    pub blocked_since: Cell<Option<Time>>,
    is_retired: Cell<bool>,
    driver: AbortHandle,
}

impl Connection {
    pub(super) async fn open(
        backend: &Backend,
        timeouts: &PoolTimeouts,
    ) -> Result<Rc<Self>, Failure> {
        let stream = dial(backend, DialOptions::for_traffic(backend, *timeouts.connect)).await?;
        let (now, streams) = (Time::now(), Rc::<Cell<usize>>::default());
        let liveness = Rc::new(Liveness::new(timeouts, now));
        let driver = Driver {
            liveness: liveness.clone(),
            streams: streams.clone(),
            pool: backend.pool.name.clone(),
            backend: backend.name().to_owned(),
        };
        let (opened, sender) = oneshot::channel();
        let driver = tokio::task::spawn_local(driver.run(stream, opened)).abort_handle();
        Ok(Rc::new(Self {
            sender: sender.await.unwrap_or(Err(Failure::NotHttp2))?.into(),
            streams,
            shared_bytes: Cell::new(0),
            liveness,
            last_used: now.into(),
            blocked_since: None.into(),
            is_retired: false.into(),
            driver,
        }))
    }

    /// It takes no new streams.
    pub(super) fn retire(&self) {
        self.is_retired.set(true);
    }

    pub(super) fn is_open(&self) -> bool {
        !self.is_retired.get() && !self.has_ended()
    }

    pub(super) fn has_ended(&self) -> bool {
        self.driver.is_finished()
    }

    pub(super) fn has_room(&self, shared_bytes: usize, now: Time) -> bool {
        let mut sender = self.sender.borrow_mut();
        if let Poll::Ready(Err(_)) = sender.poll_ready(&mut Context::from_waker(Waker::noop())) {
            self.retire();
        }
        !self.is_retired.get()
            && self.streams.get() < sender.current_max_send_streams().min(MAX_STREAMS)
            && self.shared_bytes.get() + shared_bytes <= MAX_SHARED_BYTES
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
