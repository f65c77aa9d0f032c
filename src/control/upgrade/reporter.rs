//! In an old process: tells the current one what it still carries, and takes its word on bindings
//! and deadlines.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::channel::Channel;
use super::mailbox::Outbox;
use super::messages::{BackendRef, Deadline, Reply, Report};
use crate::balance::{Backend, Exchange, Follower, Pool};
use crate::clock::{AtomicTime, Time, WallClock};
use crate::control::state::records;
use crate::proxy::Snapshot;

/// Between reports that no request waits for.
const PERIOD: Duration = Duration::from_millis(100);
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Reporter {
    /// An old process takes no more changes of config, so this stays current.
    snapshot: Arc<Snapshot>,
    stop_at: Arc<AtomicTime>,
    grace: Duration,
    /// Records for which no reply has come.
    unconfirmed: Vec<u8>,
}

impl Reporter {
    pub(super) fn new(snapshot: Arc<Snapshot>, stop_at: Arc<AtomicTime>, grace: Duration) -> Self {
        Self { snapshot, stop_at, grace, unconfirmed: Vec::new() }
    }

    /// Reports until the process exits, or no process is current any more.
    pub(super) fn run(
        mut self,
        mut channel: Channel,
        outbox: &Outbox,
        queue: &mpsc::Receiver<Exchange>,
    ) {
        let _ = channel.set_timeout(Some(REPLY_TIMEOUT));
        loop {
            let exchanges: Vec<Exchange> =
                queue.recv_timeout(PERIOD).into_iter().chain(queue.try_iter()).collect();
            let questions = exchanges.iter().filter_map(|exchange| exchange.question);
            let questions: Vec<_> = questions.map(|(table, key)| (table, key.number())).collect();
            while self.report(&channel, None, questions.clone()).is_err() {
                channel.close();
                let Ok(next) = outbox.connect() else {
                    return tracing::warn!(
                        "the current process has gone; this old one carries on alone"
                    );
                };
                channel = next;
                let introduced = channel
                    .set_timeout(Some(REPLY_TIMEOUT))
                    .and_then(|()| self.introduce(&channel));
                if introduced.is_err() {
                    channel.close();
                    std::thread::sleep(PERIOD);
                }
            }
        }
    }

    /// The first report on a channel also has the backends, and every key with an open stream.
    pub(super) fn introduce(&mut self, channel: &Channel) -> io::Result<()> {
        let (clock, now) = (WallClock::read(), Time::now());
        for (_, table) in self.snapshot.tables(now) {
            let held: Vec<_> = table.scan().flatten().filter(|(_, it)| it.is_held()).collect();
            records::write(&mut self.unconfirmed, table.serial, &held, clock, now);
        }
        let all =
            backends(&self.snapshot).map(|(pool, backend)| reference(pool, backend)).collect();
        self.report(channel, Some(all), Vec::new())
    }

    fn report(
        &mut self,
        channel: &Channel,
        all_backends: Option<Vec<BackendRef>>,
        questions: Vec<(u64, u64)>,
    ) -> io::Result<()> {
        let (clock, now) = (WallClock::read(), Time::now());
        for (_, table) in self.snapshot.tables(now) {
            let changes = table.take_changes(Follower::Successor);
            records::write(&mut self.unconfirmed, table.serial, &changes, clock, now);
        }
        let counted = backends(&self.snapshot).map(|it| (it, it.1.state.in_flight()));
        let busy: Vec<_> = counted.filter(|&(_, count)| count > 0).collect();
        let in_flight =
            busy.iter().map(|&((pool, it), count)| (reference(pool, it), count)).collect();
        channel
            .send(&Report { backends: all_backends, in_flight, questions }, &self.unconfirmed)?;
        let (reply, bindings): (Reply, _) = channel.receive()?;
        self.unconfirmed.clear();

        let now = Time::now();
        for (serial, entry) in records::read(&bindings, clock) {
            let Some((pool, table)) = self.snapshot.tables(now).find(|it| it.1.serial == serial)
            else {
                continue;
            };
            if pool.backend(entry.1.backend).is_some() {
                pool.merge_binding(table, entry, |_| true, now);
            }
        }
        for (((pool, backend), _), deadline) in busy.into_iter().zip(reply.deadlines) {
            let closes_at = &backend.state.closes_at;
            closes_at.set(match deadline {
                Deadline::At(time) => time.restore(clock),
                Deadline::Removed => closes_at.get().min(now + *pool.settings.timeouts.removed),
            });
        }
        for listener in self.snapshot.listeners.iter().map(|listener| &listener.state) {
            if listener.is_draining() && !reply.listeners.contains(&listener.name) {
                listener.closes_at.set(listener.closes_at.get().min(now + self.grace));
            }
        }
        self.stop_at.set(self.stop_at.get().min(reply.stop_at.restore(clock)));
        Ok(())
    }
}

fn backends(snapshot: &Snapshot) -> impl Iterator<Item = (&Pool, &Backend)> {
    snapshot.pools.iter().flat_map(|pool| pool.backends.iter().map(move |it| (pool, &**it)))
}

fn reference(pool: &Pool, backend: &Backend) -> BackendRef {
    (pool.state.serial, backend.state.id)
}
