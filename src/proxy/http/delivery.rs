//! Follows an HTTP/2 connection's response bytes after their requests have ended. hyper takes a
//! piece whenever a stream has any window at all, and the rest of it waits there for more.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::{Buf, Bytes};
use http_body::{Body, Frame, SizeHint};

use super::body::ResponseBody;
use crate::clock::Time;
use crate::proxy::failure::Failure;

/// The slowest client that is waited for once its bytes have left, in bytes a second.
const SLOWEST_READER: u64 = 8 << 10;
/// More than the socket buffers of both ends hold.
const MAX_IN_TRANSIT: u64 = 16 << 20;

/// Shared by a connection's driver and the pieces that hyper holds.
pub(super) struct Delivery {
    unsent_pieces: Cell<usize>,
    /// Bytes that hyper has written since [`Self::update`], plus one for each piece it has taken.
    progress: Cell<u64>,
    last_progress: Cell<Time>,
    read_by: Cell<Time>,
    driver: Waker,
}

impl Delivery {
    pub(super) fn new(driver: Waker) -> Rc<Self> {
        let (unsent_pieces, progress, last_progress, read_by) = Default::default();
        Rc::new(Self { unsent_pieces, progress, last_progress, read_by, driver })
    }

    /// The driver calls this each time that it has polled hyper.
    #[inline]
    pub(super) fn update(&self, write_timeout: Duration) {
        let bytes @ 1.. = self.progress.take() else { return };
        let time_for = |bytes: u64| Duration::from_micros(bytes * 1_000_000 / SLOWEST_READER);
        let now = Time::now();
        let latest = now + time_for(MAX_IN_TRANSIT).min(write_timeout);
        self.read_by.update(|read_by| (read_by.max(now) + time_for(bytes)).min(latest));
        self.last_progress.set(now);
    }

    /// When a piece last moved. `None` if hyper holds none.
    pub(super) fn waiting_since(&self) -> Option<Time> {
        (self.unsent_pieces.get() > 0).then(|| self.last_progress.get())
    }

    pub(super) fn last_progress(&self) -> Time {
        self.last_progress.get()
    }

    /// When a slow client will have read all that was written. Until then it may send a
    /// WINDOW_UPDATE, and if that met a closed socket, the reset would discard what is unread.
    pub(super) fn read_by(&self) -> Time {
        self.read_by.get()
    }
}

pub(super) struct TrackedBody(pub ResponseBody, pub Rc<Delivery>);

/// Counts as unsent until hyper drops it.
pub(super) struct Piece(Bytes, Rc<Delivery>);

impl Body for TrackedBody {
    type Data = Piece;
    type Error = Failure;

    #[inline]
    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Piece>, Failure>>> {
        let Self(body, delivery) = self.get_mut();
        Pin::new(body).poll_frame(cx).map_ok(|frame| {
            frame.map_data(|bytes| {
                delivery.unsent_pieces.update(|count| count + 1);
                delivery.progress.update(|bytes| bytes + 1);
                Piece(bytes, delivery.clone())
            })
        })
    }

    #[inline]
    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    #[inline]
    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

impl Buf for Piece {
    #[inline]
    fn remaining(&self) -> usize {
        self.0.len()
    }

    #[inline]
    fn chunk(&self) -> &[u8] {
        &self.0
    }

    #[inline]
    fn advance(&mut self, count: usize) {
        self.1.progress.update(|bytes| bytes + count as u64);
        self.0.advance(count);
    }
}

impl Drop for Piece {
    #[inline]
    fn drop(&mut self) {
        self.1.unsent_pieces.update(|count| count - 1);
        // A piece that was written is dropped by the driver itself.
        if !self.0.is_empty() {
            self.1.driver.wake_by_ref();
        }
    }
}
