//! Coarse deadlines that many tasks share, for those that would otherwise each hold a timer for long.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::task::{Context, Poll};
use std::time::Duration;

use super::notify::{LocalNotify, Subscription};
use crate::clock::Time;

const GRAIN: Duration = Duration::from_millis(50);

/// One for each worker, whose upkeep calls [`Self::ring`].
#[derive(Default)]
pub(crate) struct Alarms(RefCell<BTreeMap<Time, LocalNotify>>);

impl Alarms {
    /// `alarm` holds the task's place from one call to the next.
    pub(crate) fn poll_until(
        &self,
        deadline: Time,
        alarm: &mut Option<Subscription>,
        cx: &Context<'_>,
    ) -> Poll<()> {
        if deadline <= Time::now() {
            return Poll::Ready(());
        }
        let mut all = self.0.borrow_mut();
        *alarm = Some(
            all.entry((deadline + GRAIN).rounded_down(GRAIN))
                .or_default()
                .subscribe_waker(cx.waker()),
        );
        Poll::Pending
    }

    /// Wakes the tasks whose time has come, and frees what no task waits for any more.
    pub(crate) fn ring(&self, now: Time) {
        self.0.borrow_mut().retain(|&due, tasks| {
            if due <= now {
                tasks.notify_all();
            }
            due > now && !tasks.is_empty()
        });
    }
}
