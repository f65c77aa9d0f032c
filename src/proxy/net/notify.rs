//! Wakes a worker's tasks when something that they all check has changed.

use std::cell::RefCell;
use std::rc::Rc;
use std::task::{Poll, Waker};

use slab::Slab;

/// A task subscribes once, and so pays nothing each time that it is polled.
#[derive(Clone, Default)]
pub(crate) struct LocalNotify(Rc<RefCell<Slab<Waker>>>);

pub(crate) struct Subscription(LocalNotify, usize);

impl LocalNotify {
    /// Subscribes the current task until the result is dropped.
    pub(crate) async fn subscribe(&self) -> Subscription {
        std::future::poll_fn(|cx| Poll::Ready(self.subscribe_waker(cx.waker()))).await
    }

    pub(crate) fn subscribe_waker(&self, task: &Waker) -> Subscription {
        Subscription(self.clone(), self.0.borrow_mut().insert(task.clone()))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }

    pub(crate) fn notify_all(&self) {
        self.0.borrow().iter().for_each(|(_, waker)| waker.wake_by_ref());
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.0.0.borrow_mut().remove(self.1);
    }
}
