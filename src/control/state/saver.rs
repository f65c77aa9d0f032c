//! The thread that saves the state, so that nothing else ever waits for the disk.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use tokio::sync::oneshot;

use super::writer::{Subject, Writer};
use crate::admin::AdminState;
use crate::clock::Time;

/// About what `kill -9` can lose.
const PERIOD: Duration = Duration::from_millis(500);
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// After an upgrade the old process lets go of the file at once, unless its disk is slow.
const LOCK_WAIT: Duration = Duration::from_secs(5);
const LOCK_POLL: Duration = Duration::from_millis(20);

enum Order {
    /// `None` stops saving, and lets go of the file.
    Save(Option<Subject>),
    Close,
}

/// The handle on the thread.
pub(crate) struct Saver(mpsc::Sender<(Order, oneshot::Sender<()>)>);

impl Saver {
    pub(crate) fn start(admin_state: Arc<AdminState>, is_upgrade: bool) -> io::Result<Self> {
        let (sender, orders) = mpsc::channel();
        let saving = Saving {
            admin_state,
            subject: None,
            writer: None,
            lock_wait: is_upgrade.then_some(LOCK_WAIT),
            quiet_until: Time::ZERO,
            next_rewrite: Time::ZERO,
            is_failing: false,
        };
        std::thread::Builder::new().name("state".into()).spawn(move || saving.run(&orders))?;
        Ok(Self(sender))
    }

    /// Saves this from now on. The result is ready after the first round.
    pub(crate) fn save(&self, subject: Option<Subject>) -> oneshot::Receiver<()> {
        self.order(Order::Save(subject))
    }

    /// Writes the file for the last time.
    pub(crate) fn close(&self) -> oneshot::Receiver<()> {
        self.order(Order::Close)
    }

    fn order(&self, order: Order) -> oneshot::Receiver<()> {
        let (done, result) = oneshot::channel();
        let _ = self.0.send((order, done));
        result
    }
}

struct Saving {
    admin_state: Arc<AdminState>,
    subject: Option<Subject>,
    writer: Option<Writer>,
    /// Until the first subject comes.
    lock_wait: Option<Duration>,
    /// Until then it is no failure that another process has the file.
    quiet_until: Time,
    next_rewrite: Time,
    is_failing: bool,
}

impl Saving {
    fn run(mut self, orders: &mpsc::Receiver<(Order, oneshot::Sender<()>)>) {
        crate::priority::yield_to_traffic();
        let mut pause = PERIOD;
        loop {
            // Whoever gave an order waits until this is dropped, after the round.
            let _done = match orders.recv_timeout(pause) {
                Ok((order, done)) => {
                    self.obey(order);
                    Some(done)
                }
                Err(mpsc::RecvTimeoutError::Timeout) => None,
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            };
            pause = self.round();
        }
    }

    fn obey(&mut self, order: Order) {
        let now = Time::now();
        self.quiet_until = self.lock_wait.take().map_or(self.quiet_until, |wait| now + wait);
        match order {
            Order::Save(next) => {
                let next = next.filter(|subject| !subject.pools().is_empty());
                let location = |subject: &Option<Subject>| Some(subject.as_ref()?.location.clone());
                if location(&next) != location(&self.subject) {
                    (self.writer, self.next_rewrite, self.is_failing) = (None, now, false);
                }
                self.writer.iter_mut().for_each(Writer::note_new_snapshot);
                self.subject = next;
            }
            Order::Close => {
                let Some(subject) = self.subject.take() else { return };
                let closed = self.take_writer(&subject).and_then(|it| it.close(&subject, now));
                self.report(&subject, closed);
            }
        }
    }

    fn take_writer(&mut self, subject: &Subject) -> io::Result<Writer> {
        let open = self.writer.take().filter(Writer::is_locked);
        open.map_or_else(|| Writer::open(&subject.location), Ok)
    }

    /// Gives the pause before the next.
    fn round(&mut self) -> Duration {
        let Some(subject) = self.subject.take() else {
            self.admin_state.is_state_up.store(None);
            return PERIOD;
        };
        let (now, mut pause) = (Time::now(), PERIOD);
        let written = self.take_writer(&subject).and_then(|writer| {
            let writer = self.writer.insert(writer);
            writer.write(&subject, self.next_rewrite <= now, now)?;
            pause = if writer.is_rewriting() { Duration::ZERO } else { PERIOD };
            Ok(writer.is_complete())
        });
        match written {
            Ok(true) => self.report(&subject, Ok(())),
            Ok(false) => {}
            Err(error) if error.kind() == io::ErrorKind::WouldBlock && now < self.quiet_until => {
                pause = LOCK_POLL;
            }
            Err(error) => {
                // A large table that does not fit must not keep the disk busy with trying.
                let length = self.writer.as_ref().map_or(Duration::ZERO, Writer::time_of_rewrite);
                self.next_rewrite = Time::now() + RETRY_DELAY.max(4 * length);
                self.report(&subject, Err(error));
            }
        }
        self.admin_state.is_state_up.store(Some(!self.is_failing));
        self.subject = Some(subject);
        pause
    }

    /// Logs only when the outcome differs from the last.
    fn report(&mut self, subject: &Subject, outcome: io::Result<()>) {
        if std::mem::replace(&mut self.is_failing, outcome.is_err()) == outcome.is_err() {
            return;
        }
        let folder = subject.location.folder().ok().map(|folder| folder.display().to_string());
        match outcome {
            Ok(()) => tracing::info!(folder, "the state is saved again"),
            Err(cause) if subject.location.is_chosen => {
                tracing::warn!(folder, %cause, "cannot save the state, so a restart would lose sessions")
            }
            Err(cause) => tracing::warn!(
                folder,
                %cause,
                "cannot save the state, so a restart would lose sessions; set state.dir or state.enabled"
            ),
        }
    }
}
