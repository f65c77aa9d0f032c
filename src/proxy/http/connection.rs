//! What the requests of one HTTP connection share with the loop that drives it.

use std::cell::{Cell, OnceCell};
use std::future::poll_fn;
use std::net::IpAddr;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Version};

use super::affinity::Affinity;
use super::monitor::{CloseMode, MonitoredStream, WriteState};
use crate::clock::Time;
use crate::config::ListenerTimeouts;
use crate::proxy::context::Client;
use crate::proxy::message::fields::Hop;
use crate::proxy::net::{Batching, Stream};
use crate::proxy::routing::Listener;

/// While draining, a client that was active this recently may have a request on the wire. It is
/// answered with `Connection: close` rather than made to race the close.
const DRAIN_GRACE: Duration = Duration::from_millis(250);
/// The same after an upgrade, when nobody waits for this process to end.
const HANDOVER_GRACE: Duration = Duration::from_secs(2);

/// Shared by a connection's driver and its open requests, and dropped with the last of them. The
/// requests write to it and the driver reads it, to decide when the connection times out or closes.
pub(super) struct Connection {
    client: Client,
    pub affinity: Affinity,
    pub writes: WriteState,
    /// The listener's timeouts when the last request began.
    pub timeouts: Cell<ListenerTimeouts>,
    /// How long the client may leave a response unread. The last request's pool sets it.
    pub write_timeout: Cell<Duration>,
    open_requests: Cell<u32>,
    /// Uploads that go on after their responses.
    open_uploads: Cell<u32>,
    last_active: Cell<Time>,
    /// The driver's task, if the requests run in other tasks.
    driver: OnceCell<Waker>,
}

impl Deref for Connection {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Connection {
    pub(super) fn new(client: Client, timeouts: ListenerTimeouts) -> Rc<Self> {
        Rc::new(Self {
            client,
            affinity: Affinity::default(),
            writes: WriteState::default(),
            timeouts: timeouts.into(),
            write_timeout: Cell::new(*timeouts.keep_alive),
            open_requests: Cell::new(0),
            open_uploads: Cell::new(0),
            last_active: Time::now().into(),
            driver: OnceCell::new(),
        })
    }

    pub(super) fn monitor<'a>(
        &'a self,
        stream: &'a mut Stream,
        batching: Batching,
    ) -> MonitoredStream<'a> {
        MonitoredStream::new(stream, &self.writes, batching)
    }

    #[inline]
    pub(super) fn hop(&self, listener: &Listener) -> Hop<'_> {
        let trusted = listener.settings.trusts(self.address.ip());
        Hop { trusted, over_tls: self.over_tls, subject: self.subject.as_deref() }
    }

    /// The client's address, as `X-Forwarded-For` gives it. The driver holds this while it has
    /// requests, so that an idle connection does not.
    pub(super) fn address_text(&self) -> HeaderValue {
        text_of(self.address.ip())
    }

    pub(super) fn close_with(&self, mode: CloseMode) {
        self.writes.close_mode.set(Some(mode));
    }

    pub(super) fn note_activity(&self, now: Time) {
        self.last_active.set(now);
    }

    /// When the last request ended. `None` while one is open, or an upload is.
    #[inline]
    pub(super) fn idle_since(&self) -> Option<Time> {
        (self.open_requests.get() + self.open_uploads.get() == 0).then(|| self.last_active.get())
    }

    pub(super) fn has_open_request(&self) -> bool {
        self.open_requests.get() > 0
    }

    #[inline]
    fn wake_if_idle(&self) {
        if let (Some(_), Some(driver)) = (self.idle_since(), self.driver.get()) {
            driver.wake_by_ref();
        }
    }

    /// Wakes this task each time that the last open request ends.
    pub(super) fn wake_when_idle(&self, driver: &Waker) {
        self.driver.get_or_init(|| driver.clone());
    }

    /// When to give up on a client that is not reading. `None` unless a write is waiting.
    #[inline]
    pub(super) fn write_deadline(&self) -> Option<Time> {
        Some(self.writes.blocked_since.get()? + self.write_timeout.get())
    }

    /// Waits for the first bytes of a request, holding no buffer. False if none will come. An
    /// `async fn` would make each idle connection hold its arguments twice.
    pub(super) fn wait_for_request(&self, stream: &mut Stream) -> impl Future<Output = bool> {
        let mut alarm = None;
        poll_fn(move |cx| {
            loop {
                // Some clients follow a body with a blank line, which starts no request.
                stream
                    .skip(stream.unread().iter().take_while(|byte| b"\r\n".contains(byte)).count());
                if !stream.unread().is_empty() {
                    return Poll::Ready(true);
                }
                let reason = match stream.poll_peek(cx) {
                    Poll::Ready(Ok(1..)) => continue,
                    Poll::Ready(_) => "the client has closed it",
                    Poll::Pending => {
                        ready!(self.worker.alarms.poll_until(self.idle_deadline(), &mut alarm, cx));
                        self.idle_reason()
                    }
                };
                self.id.log_close(reason);
                return Poll::Ready(false);
            }
        })
    }

    pub(super) fn idle_reason(&self) -> &'static str {
        match self.drain.listener.is_draining() {
            true => "the listener is draining",
            false => "it was idle for too long",
        }
    }

    fn idle_deadline(&self) -> Time {
        let (timeouts, listener) = (self.timeouts.get(), &self.drain.listener);
        let is_used = self.writes.has_written.get();
        // Before its first response, a client gets only the shorter timeout for a request head.
        let limit = if is_used { *timeouts.keep_alive } else { *timeouts.request_head };
        let grace = match listener.is_draining().then(|| listener.is_handed_over.load(Relaxed)) {
            Some(false) => DRAIN_GRACE,
            // Clients do not try again when a new connection is closed.
            Some(true) if is_used => HANDOVER_GRACE,
            _ => limit,
        };
        self.last_active.get() + limit.min(grace)
    }
}

/// Formats an address by hand, because `Display` would cost as much as parsing the request does.
fn text_of(address: IpAddr) -> HeaderValue {
    let text = match address {
        IpAddr::V6(address) => address.to_string(),
        IpAddr::V4(address) => {
            let mut text = String::with_capacity(17);
            for octet in address.octets() {
                text.extend([itoa::Buffer::new().format(octet), "."]);
            }
            text.pop();
            text
        }
    };
    // An address's text is always a valid value.
    HeaderValue::from_maybe_shared(Bytes::from(text)).unwrap_or(HeaderValue::from_static("unknown"))
}

/// Counts a request as open on its connection, until it is released or dropped.
pub(super) struct OpenRequest {
    connection: Rc<Connection>,
    is_counted: bool,
}

impl OpenRequest {
    pub(super) fn new(connection: &Rc<Connection>) -> Self {
        connection.open_requests.update(|open| open + 1);
        Self { connection: connection.clone(), is_counted: true }
    }

    #[inline]
    pub(super) fn release(&mut self) {
        if std::mem::take(&mut self.is_counted) {
            self.open_requests.update(|open| open - 1);
            self.wake_if_idle();
        }
    }
}

impl Deref for OpenRequest {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        self.release();
    }
}

/// Keeps a connection busy while the client sends the rest of a request that has been answered.
pub(super) struct OpenUpload {
    connection: Rc<Connection>,
    version: Version,
    is_counted: bool,
}

impl OpenUpload {
    pub(super) fn new(request: &OpenRequest, version: Version) -> Self {
        request.open_uploads.update(|open| open + 1);
        Self { connection: request.connection.clone(), version, is_counted: true }
    }

    /// Whether the connection's next request can be found only by reading this one to its end.
    pub(super) fn shares_framing(&self) -> bool {
        self.version != Version::HTTP_2
    }

    /// The client has sent all of it.
    pub(super) fn complete(&mut self) {
        if std::mem::take(&mut self.is_counted) {
            self.open_uploads.update(|open| open - 1);
            self.note_activity(Time::now());
            self.wake_if_idle();
        }
    }
}

impl Deref for OpenUpload {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

impl Drop for OpenUpload {
    fn drop(&mut self) {
        // The rest of the body must never be read as a request.
        if self.is_counted && self.shares_framing() {
            self.writes.close_mode.update(|mode| mode.or(Some(CloseMode::Linger)));
        }
        self.complete();
    }
}
