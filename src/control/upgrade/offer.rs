//! The old process's side of an upgrade, up to the moment when the new one accepts.

use std::io::{self, ErrorKind};
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::timeout;

use super::binary::{Binary, NewProcess};
use super::channel::Channel;
use super::messages::{Offer, Progress};
use super::predecessors::Predecessors;
use super::reporter::Reporter;
use crate::balance::Exchange;
use crate::clock::{AtomicTime, Time};
use crate::control::discovery::SavedDiscovery;
use crate::control::sockets::Bound;
use crate::control::state;
use crate::proxy::Snapshot;

const START_TIMEOUT: Duration = Duration::from_secs(10);
const READY_TIMEOUT: Duration = Duration::from_secs(60);
/// A process that has closed its channel is about to exit, and its status says why.
const EXIT_WAIT: Duration = Duration::from_millis(100);
const LAST_REPORT_TIMEOUT: Duration = Duration::from_secs(1);

/// What is handed over.
pub(crate) struct Offering<'a> {
    pub sockets: Vec<Bound>,
    pub from_systemd: &'a [TcpListener],
    pub predecessors: &'a Predecessors,
    pub snapshot: Arc<Snapshot>,
    pub discovery: SavedDiscovery,
    pub grace: Duration,
}

/// The process that has taken over.
pub(crate) struct Successor {
    pub pid: u32,
    /// When it wants every stream ended, because the service is stopping.
    pub stop_at: Arc<AtomicTime>,
    exchanges: mpsc::Sender<Exchange>,
}

impl Successor {
    /// Returns when it has heard of every change so far.
    pub(crate) async fn flush(&self) {
        let (done, flushed) = oneshot::channel();
        let _ = self.exchanges.send(Exchange { question: None, _done: done });
        let _ = timeout(LAST_REPORT_TIMEOUT, flushed).await;
    }
}

/// Undoes an upgrade that has not been completed, also when its future is dropped.
struct Attempt {
    process: Option<NewProcess>,
    channel: Channel,
    snapshot: Arc<Snapshot>,
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if self.process.take().is_some() {
            self.channel.close();
            self.snapshot.pools.iter().for_each(|pool| pool.link_successor(None));
            track(&self.snapshot, false);
        }
    }
}

fn track(snapshot: &Snapshot, is_on: bool) {
    snapshot.tables(Time::now()).for_each(|(_, table)| table.track_for_successor(is_on));
}

/// Starts the binary, and returns when that accepts. An error is the cause, and nothing has changed.
pub(crate) async fn offer(binary: &Binary, offering: Offering<'_>) -> Result<Successor, String> {
    if std::process::id() == 1 {
        return Err("this is process 1, whose exit would end its container".into());
    }
    let cannot_start = |error| format!("cannot start {}: {error}", binary.path().display());
    let (channel, theirs) = Channel::pair().map_err(cannot_start)?;
    let process = Some(binary.start(theirs).map_err(cannot_start)?);
    let mut attempt = Attempt { process, channel, snapshot: offering.snapshot.clone() };
    match attempt.run(offering).await {
        Ok(successor) => Ok(successor),
        Err(error) => Err(attempt.explain(&error).await),
    }
}

impl Attempt {
    async fn run(&mut self, offering: Offering<'_>) -> io::Result<Successor> {
        let Progress::Started { pid } = self.step(START_TIMEOUT, next_progress).await? else {
            return Err(ErrorKind::InvalidData.into());
        };
        self.process.iter_mut().for_each(|process| process.pid = Some(pid));

        let (mailbox, outbox) = offering.predecessors.mailbox_for_successor()?;
        let sockets = offering.sockets.iter().map(|it| &*it.socket).chain(offering.from_systemd);
        let sockets = sockets.map(|socket| socket.try_clone().map(OwnedFd::from));
        let descriptors: Vec<OwnedFd> =
            mailbox.map(Ok).into_iter().chain(sockets).collect::<io::Result<_>>()?;
        let addresses = offering.sockets.iter().map(|it| it.address.to_string()).collect();
        let Offering { snapshot, discovery, grace, .. } = offering;
        track(&snapshot, true);
        let prepare = move |channel: &Channel| {
            let image = state::image(&Vec::from_iter(&snapshot.pools), &discovery, Time::now());
            let sent = channel.send_descriptors(&descriptors);
            let sent = sent.and_then(|()| channel.send(&Offer { addresses }, &image));
            drop((descriptors, image));
            // A process that refuses stops reading, and its reason says more than a broken pipe.
            next_progress(channel).and(sent)
        };
        self.step(READY_TIMEOUT, prepare).await?;

        let ((exchanges, queue), stop_at) =
            (mpsc::channel(), Arc::new(AtomicTime::new(Time::NEVER)));
        let mut reporter = Reporter::new(self.snapshot.clone(), stop_at.clone(), grace);
        self.snapshot.pools.iter().for_each(|pool| pool.link_successor(Some(exchanges.clone())));
        let first_report = move |channel: &Channel| reporter.introduce(channel).map(|()| reporter);
        let reporter = self.step(READY_TIMEOUT, first_report).await?;
        let channel = self.channel.clone();
        let report = move || reporter.run(channel, &outbox, &queue);
        std::thread::Builder::new().name("handover".into()).spawn(report)?;
        let pid = self.process.take().map_or(pid, NewProcess::let_go);
        Ok(Successor { pid, stop_at, exchanges })
    }

    /// Runs blocking calls on the channel. Closing that ends them.
    async fn step<T: Send + 'static>(
        &self,
        limit: Duration,
        work: impl FnOnce(&Channel) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let channel = self.channel.clone();
        let late = |_| {
            io::Error::other(format!("the new process gave no answer in {} s", limit.as_secs()))
        };
        timeout(limit, tokio::task::spawn_blocking(move || work(&channel)))
            .await
            .map_err(late)??
    }

    async fn explain(&mut self, error: &io::Error) -> String {
        let closed = [ErrorKind::UnexpectedEof, ErrorKind::BrokenPipe, ErrorKind::ConnectionReset];
        if !closed.contains(&error.kind()) {
            return error.to_string();
        }
        tokio::time::sleep(EXIT_WAIT).await;
        match self.process.as_mut().and_then(NewProcess::failure) {
            Some(status) => format!("the new process ended before it was ready ({status})"),
            None => "the new process left before it was ready".into(),
        }
    }
}

fn next_progress(channel: &Channel) -> io::Result<Progress> {
    match channel.receive()?.0 {
        Progress::Refused { cause } => Err(io::Error::other(cause)),
        progress => Ok(progress),
    }
}
