//! Relays bytes both ways, for TCP listeners and upgraded connections. A half-close passes as a
//! half-close and a reset as a reset. An idle tunnel holds no buffer.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::AsyncWrite;

use super::context::RequestStats;
use super::failure::Failure;
use super::net::{Pump, Stream, Timer};
use crate::clock::Time;

/// While the client is not being read, its socket is asked this often whether it has been reset.
const RESET_CHECK: Duration = Duration::from_secs(1);

/// Owns both connections and the stats. Dropping it closes both.
pub(super) struct Tunnel {
    client: Stream,
    backend: Stream,
    up: Direction,
    down: Direction,
    stats: RequestStats,
    idle: Duration,
    last_active: Time,
    checked_at: Time,
    timer: Timer,
    /// Unless this is set, the drop resets both connections, so that each side sees the cut.
    is_clean_close: bool,
}

impl Tunnel {
    pub(super) fn new(
        client: Stream,
        backend: Stream,
        stats: RequestStats,
        idle: Duration,
    ) -> Box<Self> {
        let (up, down, timer, is_clean_close) = Default::default();
        Box::new(Self {
            client,
            backend,
            up,
            down,
            stats,
            idle,
            last_active: Time::now(),
            checked_at: Time::ZERO,
            timer,
            is_clean_close,
        })
    }

    pub(super) async fn run(mut self: Box<Self>) {
        let Some(connections) =
            self.stats.in_flight.as_ref().map(|in_flight| in_flight.connections().clone())
        else {
            return;
        };
        let _subscription = connections.notify.subscribe().await;
        poll_fn(|cx| {
            let ended = if connections.is_closed() {
                Poll::Ready(Some(Failure::Removed))
            } else {
                self.poll(cx)
            };
            ended.map(|failure| failure.into_iter().for_each(|failure| self.cut(failure)))
        })
        .await;
    }

    /// Ends the tunnel at one of Stickler's own deadlines. The close is an ordinary one, unless
    /// bytes are still undelivered: then a reset shows that they were lost.
    fn cut(&mut self, failure: Failure) {
        self.stats.fail(failure);
        self.stats.connection.log_close(failure.rule().details);
        self.is_clean_close =
            !self.up.pump.is_holding(&self.backend) && !self.down.pump.is_holding(&self.client);
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<Failure>> {
        let (mut sent, mut received) = (0, 0);
        let up = self.up.poll(cx, &mut self.client, &mut self.backend, &mut sent);
        let down = self.down.poll(cx, &mut self.backend, &mut self.client, &mut received);
        if let Some(in_flight) = self.stats.in_flight.as_ref().filter(|_| sent + received > 0) {
            in_flight.counters().bytes_sent.add(sent as u64);
            in_flight.counters().bytes_received.add(received as u64);
            self.stats.count_bytes(received);
            self.last_active = Time::now();
        }
        match (up, down) {
            (Poll::Ready(Ok(())), Poll::Ready(Ok(()))) => {
                self.is_clean_close = true;
                self.stats.connection.log_close("both sides have closed");
            }
            (Poll::Ready(Err(error)), _) | (_, Poll::Ready(Err(error))) => {
                self.stats.connection.log_close(&error.to_string());
            }
            _ => return self.poll_silence(cx),
        }
        Poll::Ready(None)
    }

    fn poll_silence(&mut self, cx: &mut Context<'_>) -> Poll<Option<Failure>> {
        let idle_at = self.last_active + self.idle;
        loop {
            let check_at = match self.up.stage {
                Stage::Reading => Time::NEVER,
                _ => self.checked_at.max(self.last_active) + RESET_CHECK,
            };
            ready!(self.timer.poll_until(idle_at.min(check_at), cx));
            if idle_at <= check_at {
                return Poll::Ready(Some(Failure::Idle));
            }
            if let Ok(Some(error)) = self.client.socket().take_error() {
                self.stats.connection.log_close(&error.to_string());
                return Poll::Ready(None);
            }
            self.checked_at = check_at;
        }
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        if !self.is_clean_close {
            self.client.reset_on_drop();
            self.backend.reset_on_drop();
        }
    }
}

#[derive(Default)]
struct Direction {
    pump: Pump,
    stage: Stage,
}

#[derive(Default, PartialEq)]
enum Stage {
    #[default]
    Reading,
    Writing,
    Closing,
    Closed,
}

impl Direction {
    /// Ready once the end of `from` has been passed on.
    #[inline]
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut Stream,
        to: &mut Stream,
        written: &mut usize,
    ) -> Poll<io::Result<()>> {
        while matches!(self.stage, Stage::Reading | Stage::Writing) {
            self.stage = Stage::Writing;
            ready!(self.pump.poll_deliver(cx, (from, to), written))?;
            self.stage = Stage::Reading;
            if ready!(self.pump.poll_fetch(cx, (from, to), usize::MAX, written))? == 0 {
                self.stage = Stage::Closing;
            }
        }
        if self.stage == Stage::Closing {
            match ready!(Pin::new(to).poll_shutdown(cx)) {
                Err(error) if error.kind() != io::ErrorKind::NotConnected => {
                    return Poll::Ready(Err(error));
                }
                _ => self.stage = Stage::Closed,
            }
        }
        Poll::Ready(Ok(()))
    }
}
