//! When to PING an HTTP/2 backend, and what its silence means.
//!
//! A gRPC server closes a connection that pings more than twice without its having sent anything
//! in between, unless the pings are five minutes apart. So pings are rationed to fit.

use std::cell::Cell;
use std::time::Duration;

use crate::clock::Time;
use crate::config::PoolTimeouts;

/// How long a request may be met with silence before a ping follows it.
const PING_AFTER: Duration = Duration::from_secs(1);
const FREE_PINGS: u8 = 2;
const RATIONED_INTERVAL: Duration = Duration::from_secs(310);

#[derive(Debug, PartialEq)]
pub(super) enum Step {
    Ping,
    Close,
}

/// Shared by a connection's streams, which report what they hear, and its driver, which pings.
pub(super) struct Liveness {
    heard_at: Cell<Time>,
    /// The first request or ping since then.
    asked_at: Cell<Option<Time>>,
    pinged_at: Cell<Time>,
    awaits_pong: Cell<bool>,
    free_pings: Cell<u8>,
    pongs: Cell<u64>,
    /// The count of pongs that some upload waits for.
    pongs_wanted: Cell<u64>,
    /// The last request's.
    timeouts: Cell<PoolTimeouts>,
}

impl Liveness {
    /// For a connection that has just answered its first ping.
    pub(super) fn new(timeouts: &PoolTimeouts, now: Time) -> Self {
        Self {
            heard_at: now.into(),
            asked_at: None.into(),
            pinged_at: now.into(),
            awaits_pong: false.into(),
            free_pings: FREE_PINGS.into(),
            pongs: Cell::new(0),
            pongs_wanted: Cell::new(0),
            timeouts: Cell::new(*timeouts),
        }
    }

    pub(super) fn note_request(&self, timeouts: &PoolTimeouts, now: Time) {
        self.timeouts.set(*timeouts);
        self.asked_at.update(|asked_at| asked_at.or(Some(now)));
    }

    /// The backend has sent a head or data.
    pub(super) fn note_frame(&self, now: Time) {
        self.free_pings.set(FREE_PINGS);
        self.note_sign_of_life(now);
    }

    pub(super) fn note_ping(&self, now: Time) {
        self.free_pings.update(|count| count.saturating_sub(1));
        self.asked_at.update(|asked_at| asked_at.or(Some(now)));
        self.pinged_at.set(now);
        self.awaits_pong.set(true);
    }

    pub(super) fn note_pong(&self, now: Time) {
        self.awaits_pong.set(false);
        self.pongs.update(|count| count + 1);
        self.note_sign_of_life(now);
    }

    /// Gives the count of pongs which shows that the backend has read all that is queued now. It
    /// takes two more pings, since the first can overtake data that waits for the socket.
    pub(super) fn ask_for_receipt(&self) -> u64 {
        self.pongs_wanted.set(self.pongs.get() + u64::from(self.awaits_pong()) + 2);
        self.pongs_wanted.get()
    }

    pub(super) fn has_receipt(&self, pongs: u64) -> bool {
        self.pongs.get() >= pongs
    }

    pub(super) fn owes_receipt(&self) -> bool {
        !self.has_receipt(self.pongs_wanted.get())
    }

    fn note_sign_of_life(&self, now: Time) {
        self.heard_at.set(now);
        self.asked_at.set(None);
    }

    pub(super) fn awaits_pong(&self) -> bool {
        self.awaits_pong.get()
    }

    pub(super) fn heard_at(&self) -> Time {
        self.heard_at.get()
    }

    /// A short `timeouts.response` shortens both waits, so that a request which times out has
    /// settled the matter for the next one.
    fn within_response_timeout(&self, wait: Duration) -> Duration {
        wait.min(*self.timeouts.get().response / 2)
    }

    /// When the silence began, if it has lasted so long that a new connection is the better bet.
    pub(super) fn doubted_since(&self, now: Time) -> Option<Time> {
        self.asked_at.get().filter(|&asked_at| {
            let round_trip = self.within_response_timeout(*self.timeouts.get().connect);
            asked_at + self.within_response_timeout(PING_AFTER) + round_trip <= now
        })
    }

    /// What the driver must do next, and when. Streams that are open outlive a pause of the
    /// backend for as long as a request would.
    pub(super) fn next_step(&self, has_streams: bool) -> (Time, Step) {
        let response_timeout = *self.timeouts.get().response;
        if self.awaits_pong() {
            return (self.pinged_at.get().max(self.heard_at()) + response_timeout, Step::Close);
        }
        if self.owes_receipt() {
            return (Time::ZERO, Step::Ping);
        }
        let wanted = match self.asked_at.get() {
            Some(asked_at) => asked_at + self.within_response_timeout(PING_AFTER),
            None if has_streams => self.heard_at() + response_timeout,
            None => Time::NEVER,
        };
        match self.free_pings.get() {
            0 => (wanted.max(self.pinged_at.get() + RATIONED_INTERVAL), Step::Ping),
            _ => (wanted, Step::Ping),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Time {
        Time::ZERO + Duration::from_secs(seconds)
    }

    fn asked_at(seconds: u64) -> Liveness {
        let liveness = Liveness::new(&PoolTimeouts::default(), at(0));
        assert_eq!(liveness.next_step(false).0, Time::NEVER);
        liveness.note_request(&PoolTimeouts::default(), at(seconds));
        liveness
    }

    #[test]
    fn a_silent_connection_is_pinged_then_avoided_then_closed() {
        let liveness = asked_at(10);
        assert_eq!(liveness.next_step(false), (at(11), Step::Ping));
        liveness.note_ping(at(11));
        assert_eq!([12, 13].map(|now| liveness.doubted_since(at(now))), [None, Some(at(10))]);
        assert_eq!(liveness.next_step(true), (at(71), Step::Close));
        liveness.note_pong(at(20));
        assert_eq!(liveness.doubted_since(at(30)), None);
    }

    #[test]
    fn a_long_silent_call_gets_no_more_pings_than_a_grpc_server_allows() {
        let liveness = asked_at(0);
        let ping = |_| {
            let (due, _) = liveness.next_step(true);
            liveness.note_ping(due);
            liveness.note_pong(due);
            due
        };
        assert_eq!(std::array::from_fn(ping), [1, 61, 371, 681].map(at));
        liveness.note_frame(at(700));
        assert_eq!(liveness.next_step(true), (at(760), Step::Ping));
    }
}
