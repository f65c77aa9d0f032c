//! The running service, and the two steps in which it changes.
//!
//! [`Service::prepare`] does all that can fail after parsing, and changes nothing that is in service, so dropping
//! its result leaves no trace. [`Service::commit`] puts that result into service and cannot fail.

use std::net::TcpListener;
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::build::{self, Blueprint};
use super::discovery::Discovery;
use super::sockets::{self, Bound, Planned, SocketPlan};
use super::store::StoreLinks;
use super::{Error, Observer, advice, off_thread, probe, report, upkeep};
use crate::admin::{Admin, AdminState};
use crate::clock::Time;
use crate::config::{self, Config};
use crate::proxy::net::descriptors;
use crate::proxy::{Accepting, ListenerState, Snapshot, Workers};
use crate::telemetry::log;

pub(super) struct Service<O> {
    pub workers: Workers,
    pub discovery: Discovery,
    config: Arc<Config>,
    admin_state: Arc<AdminState>,
    listening: Vec<Listening>,
    admin: Admin,
    admin_socket: Option<Bound>,
    inherited: Vec<TcpListener>,
    store_links: StoreLinks,
    observer: O,
}

struct Listening {
    bound: Bound,
    state: Arc<ListenerState>,
    accepting: Accepting,
}

/// A change that can no longer be refused. Dropping it closes the sockets that it bound.
struct Prepared {
    config: Arc<Config>,
    /// The successor for a new file. A change of members keeps the one in service.
    discovery: Option<Discovery>,
    snapshot: Snapshot,
    /// One for each listener of the config.
    sockets: Vec<Bound>,
    admin_socket: Bound,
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
        let admin_state = Arc::new(AdminState::default());
        let mut service = Self {
            workers: Workers::start(count, &admin_state.snapshot)?,
            discovery: Discovery::new(admin_state.dns.clone()),
            config: Arc::new(config),
            admin: Admin::start(admin_state.clone())?,
            admin_state,
            listening: Vec::new(),
            admin_socket: None,
            inherited,
            store_links: StoreLinks::default(),
            observer,
        };
        let prepared = service.prepare_config(service.config.clone()).await?;
        service.commit(prepared).await;
        service.admin_state.started();
        tokio::spawn(upkeep::run(service.admin_state.snapshot.clone()));
        tracing::info!(version = env!("CARGO_PKG_VERSION"), workers = count, "ready");
        Ok(service)
    }

    /// Applies what the file now holds, and returns whether it could. If not, nothing changes.
    pub(super) async fn reload(
        &mut self,
        content: Result<Vec<u8>, config::Error>,
        file: &Path,
    ) -> bool {
        let file = file.to_owned();
        let prepared = async {
            let config = off_thread(move || Config::parse(&content?, &file)).await??;
            self.prepare_config(Arc::new(config)).await
        };
        match prepared.await {
            Ok(prepared) => {
                self.commit(prepared).await;
                self.admin_state.reloaded(Ok(()));
                tracing::info!("config reloaded");
                true
            }
            Err(error) => {
                self.admin_state.reloaded(Err(error.to_string()));
                tracing::error!("reload failed, so nothing has changed: {error}");
                false
            }
        }
    }

    /// Applies a change of members under the config that is in service.
    pub(super) async fn follow_discovery(&mut self) {
        match self.prepare(self.config.clone(), None).await {
            Ok(prepared) => self.commit(prepared).await,
            Err(error) => tracing::error!(
                "cannot apply a change in DNS, so the backends stay as they were: {error}"
            ),
        }
    }

    async fn prepare_config(&self, config: Arc<Config>) -> Result<Prepared, Error> {
        let discovery = self.discovery.prepare(&config).await;
        self.prepare(config, Some(discovery)).await
    }

    /// Builds the next snapshot beside the one in service. Sockets are bound last, so that no client
    /// connects to one that a later failure would close.
    async fn prepare(
        &self,
        config: Arc<Config>,
        discovery: Option<Discovery>,
    ) -> Result<Prepared, Error> {
        let open = self.listening.iter().map(|listening| &listening.bound);
        let open = open.chain(&self.admin_socket).cloned().collect();
        let plan = SocketPlan::new(&config, open, &self.inherited)?;
        let source = discovery.as_ref().unwrap_or(&self.discovery);
        let blueprint = Blueprint {
            config: config.clone(),
            members: config.pools.values().map(|pool| source.members(pool)).collect(),
            states: plan.listeners().iter().map(|socket| self.listener_state(socket)).collect(),
            workers: self.workers.count(),
        };
        let previous = self.admin_state.snapshot.load_full();
        let snapshot = off_thread(move || build::snapshot(&blueprint, &previous)).await??;
        let (sockets, admin_socket) = plan.bind()?;
        Ok(Prepared { config, discovery, snapshot, sockets, admin_socket })
    }

    /// The state of the listener that already has this socket, or else a new one.
    fn listener_state(&self, socket: &Planned) -> Arc<ListenerState> {
        let has_it = |old: &&Listening| matches!(socket, Planned::Open(it) if it.is(&old.bound));
        match self.listening.iter().find(has_it) {
            Some(listening) => listening.state.clone(),
            None => Arc::new(ListenerState::new(socket.name(), self.workers.count())),
        }
    }

    /// Puts a prepared change into service. Traffic sees all of it at once, in the swap.
    async fn commit(&mut self, prepared: Prepared) {
        let Prepared { config, discovery, snapshot: next, sockets, admin_socket } = prepared;
        let previous = self.admin_state.snapshot.load_full();
        if let Some(discovery) = discovery {
            log::configure(config.log);
            self.discovery.commit(discovery);
            self.warn_about(&config);
        }
        self.observer.before(&config);
        self.config = config;
        probe::newcomers(&next, &previous).await;

        let next = self.swap(next, &previous);
        self.store_links.start_new(&self.admin_state.snapshot).await;
        next.refresh_tls();
        self.replace_listeners(sockets, &next).await;
        self.replace_admin_socket(&admin_socket);
        report::changes(&previous, &next, &self.admin_state);
        self.observer.after(&next, &admin_socket.name);
    }

    /// Logs what an operator should know about a file that is about to replace the one in service.
    fn warn_about(&self, config: &Config) {
        sockets::warn_of_unused(&self.inherited, config);
        let about_the_change = advice::beyond_placement(&self.config, config);
        for (pool, warning) in about_the_change.into_iter().chain(advice::on_config(config)) {
            tracing::warn!(pool, "{warning}");
        }
        let (wanted, running) = (config.workers, self.workers.count());
        if wanted != self.config.workers
            && wanted.is_none_or(|wanted| usize::from(wanted.get()) != running)
        {
            tracing::warn!(workers = running, "a change of workers needs a restart");
        }
    }

    fn swap(&self, mut next: Snapshot, previous: &Snapshot) -> Arc<Snapshot> {
        let now = Time::now();
        for pool in &mut next.pools {
            pool.take_over(previous.predecessor_of(pool), now);
        }
        previous.pools_removed_by(&next).for_each(|old| old.give_way(None, now));
        let next = Arc::new(next);
        self.admin_state.snapshot.store(next.clone());
        for pool in &next.pools {
            probe::start(pool, previous.predecessor_of(pool), &self.admin_state.snapshot);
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

    fn replace_admin_socket(&mut self, bound: &Bound) {
        if self.admin_socket.as_ref().is_none_or(|old| !old.is(bound)) {
            self.admin.serve(bound.socket.clone());
            tracing::info!(address = bound.name, "admin listening");
            self.admin_socket = Some(bound.clone());
        }
    }

    /// Returns when the last connection has ended, by itself or at the end of the grace period.
    pub(super) async fn shut_down(&mut self) {
        let (delay, grace) = (*self.config.shutdown.delay, *self.config.shutdown.grace);
        self.admin_state.stopping();
        let text = humantime::format_duration;
        tracing::info!(delay = %text(delay), grace = %text(grace), "shutting down");
        tokio::time::sleep(delay).await;
        let deadline = Time::now() + grace;
        for listening in std::mem::take(&mut self.listening) {
            listening.drain(deadline).await;
        }
        let snapshot = self.admin_state.snapshot.load_full();
        // An upload or a copy of a write can outlast its client's connection.
        let is_busy = || {
            snapshot.listeners.iter().any(|listener| listener.state.active() > 0)
                || snapshot.pools.iter().any(|pool| pool.state.counters.sum(|it| &it.in_flight) > 0)
        };
        // Workers close what is left within a moment of the deadline, and account for it.
        while is_busy() && Time::now() < deadline + Duration::from_secs(1) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        self.store_links.finish().await;
    }
}

impl Listening {
    async fn drain(self, deadline: Time) {
        self.state.closes_at.set(deadline);
        self.accepting.stop().await;
    }
}
