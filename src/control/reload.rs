//! The running service, and the one way in which it changes:
//! resolve names, bind, build, probe newcomers, swap once, then let go of what is left over.

use std::net::TcpListener;
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::build::{self, Blueprint};
use super::dns::Directory;
use super::sockets::{self, Bound, bind_all};
use super::{Error, Observer, advice, off_thread, probe, report, store, upkeep};
use crate::admin::{Admin, Board};
use crate::clock::Time;
use crate::config::{self, Config};
use crate::proxy::net::descriptors;
use crate::proxy::{Accepting, ListenerState, Snapshot, Workers};
use crate::telemetry::log;

pub(super) struct Service<O> {
    pub workers: Workers,
    pub directory: Directory,
    config: Arc<Config>,
    board: Arc<Board>,
    listening: Vec<Listening>,
    admin: Admin,
    admin_socket: Option<Bound>,
    inherited: Vec<TcpListener>,
    observer: O,
}

struct Listening {
    bound: Bound,
    state: Arc<ListenerState>,
    accepting: Accepting,
}

impl<O: Observer> Service<O> {
    pub(super) async fn start(
        config: Config,
        inherited: Vec<TcpListener>,
        observer: O,
    ) -> Result<Self, Error> {
        let cores = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let count = config.workers.map_or_else(cores, |workers| workers.get().into());
        descriptors::raise_limit(count);
        let board = Arc::new(Board::default());
        let mut service = Self {
            workers: Workers::start(count, &board.snapshot)?,
            directory: Directory::new(board.dns.clone()),
            config: Arc::new(config),
            admin: Admin::start(board.clone())?,
            board,
            listening: Vec::new(),
            admin_socket: None,
            inherited,
            observer,
        };
        service.apply(service.config.clone()).await?;
        service.board.started();
        tokio::spawn(upkeep::run(service.board.snapshot.clone()));
        tracing::info!(version = env!("CARGO_PKG_VERSION"), workers = count, "ready");
        Ok(service)
    }

    /// Applies what the file now holds. If anything is wrong, nothing changes.
    pub(super) async fn reload(
        &mut self,
        content: Result<Vec<u8>, config::Error>,
        file: &Path,
    ) -> bool {
        let file = file.to_owned();
        let attempt = async {
            let config = off_thread(move || Config::parse(&content?, &file)).await??;
            let (wanted, running) = (config.workers, self.workers.count());
            let edited = wanted != self.config.workers;
            self.apply(Arc::new(config)).await?;
            if edited && wanted.is_none_or(|wanted| usize::from(wanted.get()) != running) {
                tracing::warn!(workers = running, "a change of workers needs a restart");
            }
            Ok(())
        };
        let result = attempt.await.map_err(|error: Error| error.to_string());
        self.board.reloaded(result.clone());
        result
            .inspect(|()| tracing::info!("config reloaded"))
            .inspect_err(|error| tracing::error!("reload failed, so nothing has changed: {error}"))
            .is_ok()
    }

    pub(super) async fn follow_dns(&mut self) {
        if let Err(error) = self.apply(self.config.clone()).await {
            tracing::error!(
                "cannot apply a change in DNS, so the backends stay as they were: {error}"
            );
        }
    }

    async fn apply(&mut self, config: Arc<Config>) -> Result<(), Error> {
        let open =
            self.listening.iter().map(|listening| &listening.bound).chain(&self.admin_socket);
        let wanted = config
            .listeners
            .iter()
            .map(|listener| &listener.address)
            .chain([&config.admin.address]);
        sockets::warn_of_unused(&self.inherited, wanted.clone());
        let mut bound = bind_all(wanted, open.cloned().collect(), &self.inherited).map_err(
            |error| match error {
                Error::Listen(address, cause) if address == config.admin.address => {
                    Error::AdminListen(address, cause)
                }
                other => other,
            },
        )?;
        let admin = bound.pop();
        self.observer.before(&config);
        self.directory.learn(&config).await;

        let workers = self.workers.count();
        let state_of =
            |bound: &Bound| match self.listening.iter().find(|listening| listening.bound.is(bound))
            {
                Some(listening) => listening.state.clone(),
                None => Arc::new(ListenerState::new(bound.name.clone(), workers)),
            };
        let states = bound.iter().map(state_of).collect();
        let members = config.pools.values().map(|pool| self.directory.members(pool)).collect();
        let blueprint = Blueprint { config: config.clone(), members, states, workers };
        let previous = self.board.snapshot.load_full();
        let base = previous.clone();
        let next = off_thread(move || build::snapshot(&blueprint, &base)).await??;
        probe::newcomers(&next, &previous).await;

        // Nothing can fail from here on.
        let next = self.swap(next, &previous);
        self.directory.follow(&config);
        log::configure(config.log);
        for (pool, warning) in advice::beyond_placement(&self.config, &config)
            .into_iter()
            .chain(advice::on_config(&config))
        {
            tracing::warn!(pool, "{warning}");
        }
        self.config = config;
        for pool in &next.pools {
            store::start(pool, &self.board.snapshot).await;
        }
        self.replace_listeners(bound, &next).await;
        if let Some(admin) =
            admin.filter(|new| self.admin_socket.as_ref().is_none_or(|old| !old.is(new)))
        {
            self.admin.serve(admin.socket.clone());
            tracing::info!(address = admin.name, "admin listening");
            self.admin_socket = Some(admin);
        }
        report::changes(&previous, &next, &self.board);
        self.observer.after(&next, self.admin_socket.as_ref().map_or("", |admin| &admin.name));
        Ok(())
    }

    fn swap(&self, mut next: Snapshot, previous: &Snapshot) -> Arc<Snapshot> {
        let now = Time::now();
        for pool in &mut next.pools {
            pool.take_over(previous.pool(&pool.state.name), now);
        }
        let removed = previous.pools.iter().filter(|old| next.pool(&old.state.name).is_none());
        removed.for_each(|old| old.give_way(None, now));
        let next = Arc::new(next);
        self.board.snapshot.store(next.clone());
        for pool in &next.pools {
            let old = previous.pool(&pool.state.name);
            probe::start(pool, old, &self.board.snapshot);
            old.and_then(|old| pool.finish_resize(old, now))
                .into_iter()
                .for_each(upkeep::see_through);
        }
        next
    }

    async fn replace_listeners(&mut self, bound: Vec<Bound>, snapshot: &Snapshot) {
        let unwanted = |old: &mut Listening| !bound.iter().any(|bound| bound.is(&old.bound));
        let removed: Vec<Listening> = self.listening.extract_if(.., unwanted).collect();
        for (bound, listener) in bound.into_iter().zip(&snapshot.listeners) {
            let (settings, state) = (&listener.settings, listener.state.clone());
            let fitting = || descriptors::clients_that_fit(settings.protocol);
            state.set_limit(
                settings.max_connections.map_or_else(fitting, |limit| limit.get() as usize),
            );
            if !self.listening.iter().any(|listening| listening.bound.is(&bound)) {
                let accepting = self.workers.listen(bound.socket.clone(), state.clone());
                tracing::info!(address = bound.name, "listening");
                self.listening.push(Listening { bound, state, accepting });
            }
        }
        for listening in removed {
            tracing::info!(
                address = listening.bound.name,
                "listener removed; its connections drain"
            );
            listening.drain(Time::now() + *self.config.shutdown.grace).await;
        }
    }

    /// Returns when the last connection has ended, by itself or at the end of the grace period.
    pub(super) async fn shut_down(&mut self) {
        let (delay, grace) = (*self.config.shutdown.delay, *self.config.shutdown.grace);
        self.board.stopping();
        let text = humantime::format_duration;
        tracing::info!(delay = %text(delay), grace = %text(grace), "shutting down");
        tokio::time::sleep(delay).await;
        let deadline = Time::now() + grace;
        for listening in std::mem::take(&mut self.listening) {
            listening.drain(deadline).await;
        }
        let snapshot = self.board.snapshot.load_full();
        let open =
            || snapshot.listeners.iter().map(|listener| listener.state.active()).sum::<usize>();
        // Workers close what is left within a moment of the deadline, and account for it.
        while open() > 0 && Time::now() < deadline + Duration::from_secs(1) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}

impl Listening {
    async fn drain(self, deadline: Time) {
        self.state.closes_at.set(deadline);
        self.accepting.stop().await;
    }
}
