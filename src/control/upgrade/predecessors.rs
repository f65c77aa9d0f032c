//! In the current process: the old ones that still carry streams. Each has a thread that answers it.

use std::cell::{OnceCell, RefCell};
use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::task::AbortHandle;

use super::channel::{Channel, WeakChannel};
use super::mailbox::{Mailbox, Outbox};
use super::mirror::Mirror;
use crate::clock::{AtomicTime, Time};
use crate::proxy::SharedSnapshot;

/// After a further upgrade, how long their streams still count here while they find the new process.
const OVERLAP: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(crate) struct Predecessors(Rc<Inner>);

struct Inner {
    shared: Arc<Shared>,
    /// `None` once a successor reads it.
    mailbox: RefCell<Option<Rc<Mailbox>>>,
    accepting: OnceCell<AbortHandle>,
    /// Only its thread keeps a channel open, so nothing is left of a process that has ended.
    served: RefCell<Vec<(WeakChannel, JoinHandle<()>)>>,
}

struct Shared {
    snapshot: SharedSnapshot,
    stop_at: AtomicTime,
    is_handed_over: AtomicBool,
}

impl Predecessors {
    /// `mailbox` is the one that the process before has passed on.
    pub(crate) fn new(snapshot: SharedSnapshot, mailbox: Option<[OwnedFd; 2]>) -> io::Result<Self> {
        let mailbox = mailbox.map_or_else(Mailbox::new, Mailbox::from_ends)?;
        let shared = Shared {
            snapshot,
            stop_at: AtomicTime::new(Time::NEVER),
            is_handed_over: false.into(),
        };
        let mailbox = RefCell::new(Some(Rc::new(mailbox)));
        let (accepting, served) = Default::default();
        Ok(Self(Rc::new(Inner { shared: shared.into(), mailbox, accepting, served })))
    }

    /// Answers the process that has just handed over, and any older one that asks.
    pub(super) fn start(&self, channel: Channel, mirror: Mirror) {
        self.serve(channel, mirror);
        let (this, Some(mailbox)) = (self.clone(), self.0.mailbox.borrow().clone()) else { return };
        let accept = async move {
            loop {
                match mailbox.accept().await {
                    Ok(Some(channel)) => this.serve(channel, Mirror::default()),
                    _ => tokio::time::sleep(PAUSE).await,
                }
            }
        };
        self.0.accepting.get_or_init(|| tokio::task::spawn_local(accept).abort_handle());
    }

    fn serve(&self, channel: Channel, mut mirror: Mirror) {
        let (shared, weak) = (self.0.shared.clone(), channel.downgrade());
        let answer = move || {
            while let Ok(report) = channel.receive() {
                let (reply, payload) =
                    mirror.apply(report, &shared.snapshot.load_full(), shared.stop_at.get());
                if channel.send(&reply, &payload).is_err() {
                    break;
                }
            }
            channel.close();
            if shared.is_handed_over.load(Relaxed) {
                std::thread::sleep(OVERLAP);
            }
        };
        // If no thread can start, the channel closes and the old process asks again.
        let thread = std::thread::Builder::new().name("predecessor".into()).spawn(answer);
        self.0.served.borrow_mut().extend(thread.ok().map(|thread| (weak, thread)));
    }

    /// How many are still there. It lets go of those that have ended.
    pub(crate) fn count(&self) -> usize {
        let mut served = self.0.served.borrow_mut();
        served.retain(|(_, thread)| !thread.is_finished());
        served.len()
    }

    /// Has them all end their streams by this time.
    pub(crate) fn stop_by(&self, time: Time) {
        self.0.shared.stop_at.set(time);
    }

    pub(super) fn mailbox_for_successor(&self) -> io::Result<([OwnedFd; 2], Outbox)> {
        let mailbox = self.0.mailbox.borrow();
        let mailbox = mailbox.as_ref().ok_or(io::ErrorKind::NotFound)?;
        Ok((mailbox.ends()?, mailbox.outbox.clone()))
    }

    /// Sends them on to the successor.
    pub(crate) fn hand_over(&self) {
        self.0.shared.is_handed_over.store(true, Relaxed);
        self.0.mailbox.take();
        self.0.accepting.get().inspect(|task| task.abort());
        self.0.served.borrow().iter().for_each(|(channel, _)| channel.close());
    }
}
