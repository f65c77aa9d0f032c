//! What the requests of one HTTP connection share with the loop that drives it.

use std::cell::{Cell, OnceCell};
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::ops::Deref;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderValue;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::bulk::Bulk;
use crate::clock::Time;
use crate::config::ListenerTimeouts;
use crate::proxy::client::Client;
use crate::proxy::net::{Stream, Timer};
use crate::proxy::record::Record;

/// While draining, a client that was active this recently may have a request on the wire. It is
/// answered with `Connection: close` rather than made to race the close.
const LAST_ORDERS: Duration = Duration::from_millis(250);

pub(super) struct Connection {
    client: Client,
    /// The client's address, as `X-Forwarded-For` gives it.
    pub address_text: HeaderValue,
    /// As of the last request.
    pub timeouts: Cell<ListenerTimeouts>,
    /// How long the client may leave a response unread.
    pub patience: Cell<Duration>,
    /// Requests begun and not yet ended.
    pub open: Cell<u32>,
    /// When the last request ended.
    pub last_active: Cell<Time>,
    /// When a write last had to wait, if none has succeeded since.
    pub blocked_since: Cell<Option<Time>>,
    pub wrote: Cell<bool>,
    /// How an HTTP/1 connection must end after the present response.
    pub ending: Cell<Option<Ending>>,
    /// Whether the client has said that its present request is the last.
    pub closing: Cell<bool>,
    /// What is to be done with the socket once hyper has sent the present response's head.
    pub sequel: Cell<Option<Sequel>>,
    /// Set by a driver whose requests run in other tasks.
    pub driver: OnceCell<Waker>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ending {
    /// The client asked for the close, and the whole response is in hand.
    Prompt,
    /// The client may still be sending, and closing on unread bytes would reset the response away.
    Linger,
    /// The response was cut short, and its framing shows that.
    Abrupt,
    /// The response was cut short, and only a reset shows that.
    Reset,
}

pub(super) enum Sequel {
    Upgrade(Box<Upgrade>),
    Bulk(Box<Bulk>),
}

/// The backend's half of a connection that has switched protocols.
pub(super) struct Upgrade {
    pub backend: Stream,
    pub record: Record,
    pub idle: Duration,
}

impl Deref for Connection {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Connection {
    pub(super) fn new(client: Client, timeouts: ListenerTimeouts) -> Rc<Self> {
        let (open, blocked_since, wrote, ending, closing, sequel, driver) = Default::default();
        Rc::new(Self {
            address_text: text_of(client.address.ip()),
            client,
            timeouts: timeouts.into(),
            patience: Cell::new(*timeouts.keep_alive),
            last_active: Time::now().into(),
            open,
            blocked_since,
            wrote,
            ending,
            closing,
            sequel,
            driver,
        })
    }

    /// Waits for the first bytes of a request, holding no buffer. False if none will come.
    pub(super) async fn wait_for_request(&self, stream: &mut Stream, timer: &mut Timer) -> bool {
        poll_fn(|cx| {
            loop {
                // Some clients follow a body with a blank line, which starts no request.
                stream
                    .skip(stream.unread().iter().take_while(|byte| b"\r\n".contains(byte)).count());
                if !stream.unread().is_empty() {
                    return Poll::Ready(true);
                }
                match stream.poll_peek(cx) {
                    Poll::Ready(Ok(1..)) => {}
                    Poll::Ready(_) => return Poll::Ready(false),
                    Poll::Pending => {
                        return timer.poll_until(self.idle_deadline(), cx).map(|()| false);
                    }
                }
            }
        })
        .await
    }

    fn idle_deadline(&self) -> Time {
        let timeouts = self.timeouts.get();
        // A client that connects and says nothing has not earned a keep-alive.
        let limit = if self.wrote.get() { *timeouts.keep_alive } else { *timeouts.request_head };
        self.last_active.get()
            + if self.gate.listener.is_draining() { limit.min(LAST_ORDERS) } else { limit }
    }
}

/// `Display` would cost as much as parsing the request does.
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

/// Counts a request as open on its connection.
pub(super) struct Open(Rc<Connection>);

impl Open {
    pub(super) fn new(connection: &Rc<Connection>) -> Self {
        connection.open.update(|open| open + 1);
        Self(connection.clone())
    }
}

impl Deref for Open {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.0
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.open.update(|open| open - 1);
        if let (0, Some(driver)) = (self.open.get(), self.driver.get()) {
            driver.wake_by_ref();
        }
    }
}

/// The client's stream as hyper gets it. hyper has no timeout for writes, so this notes them.
pub(super) struct Watched<'a> {
    pub stream: &'a mut Stream,
    pub connection: &'a Connection,
    /// Whether hyper will go on polling after a response, as [`Stream::post`] needs.
    pub may_post: bool,
}

impl Watched<'_> {
    #[inline]
    fn note<T>(&self, write: Poll<T>) -> Poll<T> {
        let blocked = &self.connection.blocked_since;
        blocked.set(write.is_pending().then(|| blocked.get().unwrap_or_else(Time::now)));
        write
    }

    #[inline]
    fn note_write(&self, write: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        self.connection.wrote.update(|wrote| wrote || write.is_ready());
        self.note(write)
    }
}

impl AsyncRead for Watched<'_> {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Watched<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut *self.stream).poll_write(cx, bytes);
        self.note_write(write)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let write = match self.connection.ending.get() {
            Some(Ending::Prompt) => self.stream.poll_write_last(cx, pieces),
            None if self.may_post && self.stream.post(cx, pieces) => {
                Poll::Ready(Ok(pieces.iter().map(|piece| piece.len()).sum()))
            }
            _ => Pin::new(&mut *self.stream).poll_write_vectored(cx, pieces),
        };
        self.note_write(write)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flush = Pin::new(&mut *self.stream).poll_flush(cx);
        self.note(flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_shutdown(cx)
    }
}
