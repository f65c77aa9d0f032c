//! One Stickler process, with the sockets and timers of `proxy` and `control` replaced by calls.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::future::poll_fn;
use std::ops::Deref;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use redis::{Pipeline, RedisError, Value};
use tokio::sync::mpsc::UnboundedReceiver;

use super::file::{File, SERVERS, server_of};
use super::redis_model::RedisModel;
use crate::balance::{
    Backend, Claim, Pool, PoolSpec, ProbeFailure, ProbeStreak, Status, StoreLink, Transport,
};
use crate::clock::{Time, WallClock};
use crate::control::store::claims;
use crate::control::store::replicator::Replicator;
use crate::control::store::session::{Environment, Session};

/// What all replicas share.
pub(super) struct Surroundings {
    pub now: Cell<Time>,
    pub redis: RefCell<RedisModel>,
    pub passes_probe: Cell<[bool; SERVERS]>,
}

#[derive(Clone)]
struct Process {
    surroundings: Rc<Surroundings>,
    pool: Rc<RefCell<Rc<Pool>>>,
    reaches_store: Rc<Cell<bool>>,
}

impl Environment for Process {
    fn now(&self) -> Time {
        self.surroundings.now.get()
    }

    fn pool(&self, _: &StoreLink) -> Option<impl Deref<Target = Pool>> {
        Some(self.pool.borrow().clone())
    }

    /// Other replicas and requests can get in before and after each round trip.
    async fn send(&self, commands: &Pipeline) -> Result<Vec<Option<Value>>, RedisError> {
        pause().await;
        if !self.reaches_store.get() {
            return Err(std::io::Error::from(std::io::ErrorKind::TimedOut).into());
        }
        let execute = |command| self.surroundings.redis.borrow_mut().execute(command, self.now());
        let replies = commands.cmd_iter().map(execute).map(Some).collect();
        pause().await;
        Ok(replies)
    }
}

fn pause() -> impl Future<Output = ()> {
    let mut has_paused = false;
    poll_fn(
        move |_| {
            if std::mem::replace(&mut has_paused, true) { Poll::Ready(()) } else { Poll::Pending }
        },
    )
}

pub(super) type Task = Pin<Box<dyn Future<Output = ()>>>;

pub(super) fn step(task: Pin<&mut (impl Future<Output = ()> + ?Sized)>) -> bool {
    task.poll(&mut Context::from_waker(Waker::noop())).is_ready()
}

fn complete(task: impl Future<Output = ()>) {
    let mut task = pin!(task);
    while !step(task.as_mut()) {}
}

struct Link {
    shared: Arc<StoreLink>,
    session: Session<Process>,
    replicator: tokio::sync::Mutex<Replicator>,
    claims: RefCell<UnboundedReceiver<Claim>>,
}

impl Link {
    async fn tick(self: Rc<Self>) {
        let mut replicator = self.replicator.lock().await;
        let is_connected = self.shared.is_up() || replicator.connect(&self.session).await.is_ok();
        if !is_connected || replicator.tick(&self.session).await.is_err() {
            self.shared.up.store(false, Relaxed);
        }
    }
}

pub(super) struct Replica {
    pub file: File,
    pub reaches_store: Rc<Cell<bool>>,
    /// How far its wall clock runs ahead.
    pub skew: Duration,
    process: Process,
    links: Vec<Rc<Link>>,
    streaks: HashMap<u64, ProbeStreak>,
}

fn build(
    file: &File,
    previous: Option<&Pool>,
    skew: Duration,
    surroundings: &Surroundings,
) -> Rc<Pool> {
    let ((name, settings, members), now) = (file.load().unwrap(), surroundings.now.get());
    let clock =
        WallClock::showing(Duration::from_secs(1_800_000_000) + now.since(Time::ZERO) + skew, now);
    let spec = PoolSpec {
        restored: None,
        name: &name,
        settings,
        members: &members,
        transport: Transport::default(),
        workers: 1,
        clock,
    };
    let mut pool = Pool::new(spec, previous, now).unwrap();
    for backend in &pool.backends {
        let is_newcomer = previous.is_none_or(|old| old.backend(backend.state.id).is_none());
        if is_newcomer
            && backend.health().status() == Status::New
            && surroundings.passes_probe.get()[server_of(backend)]
        {
            backend.admit(if previous.is_some() { now } else { Time::ZERO });
        }
    }
    pool.take_over(previous, now);
    Rc::new(pool)
}

impl Replica {
    pub(super) fn start(
        file: File,
        skew: Duration,
        reaches_store: bool,
        surroundings: &Rc<Surroundings>,
    ) -> Self {
        let (pool, reaches_store) = (
            Rc::new(build(&file, None, skew, surroundings).into()),
            Rc::new(Cell::new(reaches_store)),
        );
        let process = Process {
            surroundings: surroundings.clone(),
            pool,
            reaches_store: reaches_store.clone(),
        };
        let mut replica =
            Self { file, reaches_store, skew, process, links: Vec::new(), streaks: HashMap::new() };
        replica.start_links();
        replica
    }

    pub(super) fn reload(&mut self, file: File) {
        let next = build(&file, Some(&self.pool()), self.skew, &self.process.surroundings);
        (*self.process.pool.borrow_mut(), self.file) = (next, file);
        self.start_links();
    }

    fn start_links(&mut self) {
        for shared in self.pool().bindings.links(self.process.now()) {
            let Some(inbox) = shared.take_inbox() else { continue };
            let mut replicator =
                Replicator::new(format!("{:x}", crate::random::bits()), inbox.changes);
            let session = Session::new(self.process.clone(), shared.clone());
            complete(async { drop(replicator.connect(&session).await) });
            let (replicator, claims) = (replicator.into(), inbox.claims.into());
            self.links.push(Rc::new(Link { shared: shared.clone(), session, replicator, claims }));
        }
    }

    pub(super) fn pool(&self) -> Rc<Pool> {
        self.process.pool.borrow().clone()
    }

    pub(super) fn backend_on(&self, server: usize) -> Option<Arc<Backend>> {
        self.pool().backends.iter().find(|backend| server_of(backend) == server).cloned()
    }

    pub(super) fn is_connected(&self) -> bool {
        self.file.has_store
            && self.reaches_store.get()
            && self.links.iter().all(|link| link.shared.is_up())
    }

    pub(super) fn ticks(&self) -> impl Iterator<Item = Task> {
        self.links.iter().map(|link| Box::pin(link.clone().tick()) as Task)
    }

    /// Answers the claims that a request waits for.
    pub(super) fn settle_claims(&self) {
        for link in &self.links {
            let queued: Vec<Claim> =
                std::iter::from_fn(|| link.claims.borrow_mut().try_recv().ok()).collect();
            complete(async {
                if !queued.is_empty() && claims::settle(&link.session, queued).await.is_err() {
                    link.shared.up.store(false, Relaxed);
                }
            });
        }
    }

    pub(super) fn probe(&mut self, server: usize) {
        let Some(backend) = self.backend_on(server) else { return };
        let (now, settings) = (self.process.now(), self.pool().settings.clone());
        let failure = ProbeFailure { cause: "", was_refused: false };
        let result = if self.process.surroundings.passes_probe.get()[server] {
            Ok(())
        } else {
            Err(failure)
        };
        self.streaks.entry(backend.serial).or_default().record(
            result,
            &backend,
            &settings,
            (now, now),
        );
    }

    pub(super) fn stop_gracefully(&self) {
        for link in self.links.iter().filter(|link| link.shared.is_up()) {
            complete(async { drop(link.replicator.lock().await.finish(&link.session).await) });
        }
    }
}
