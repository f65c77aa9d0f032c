//! A timer for deadlines that keep being pushed back.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::time::Sleep;

use crate::clock::Time;

/// Owns one of tokio's timers, which is reset only when it fires or must fire sooner. So pushing a
/// deadline back costs nothing.
#[derive(Default)]
pub(crate) struct Timer(Option<(Time, Pin<Box<Sleep>>)>);

impl Timer {
    #[inline]
    pub(crate) fn poll_until(&mut self, deadline: Time, cx: &mut Context<'_>) -> Poll<()> {
        let start = || (deadline, Box::pin(tokio::time::sleep_until(deadline.instant())));
        let (set_for, sleep) = self.0.get_or_insert_with(start);
        if *set_for < deadline {
            ready!(sleep.as_mut().poll(cx));
        }
        if *set_for != deadline {
            *set_for = deadline;
            sleep.as_mut().reset(deadline.instant());
        }
        sleep.as_mut().poll(cx)
    }
}
