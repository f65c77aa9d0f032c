//! The two steps in which the service changes.
//!
//! [`Service::prepare`] does all that can fail after parsing, and changes nothing that is in service,
//! so dropping its result leaves no trace. [`Service::commit`] puts that result into service and
//! cannot fail.

use std::sync::Arc;
use std::time::Duration;

use super::{Listening, Service};
use crate::clock::Time;
use crate::config::{self, Config};
use crate::control::build::{self, Blueprint};
use crate::control::discovery::Discovery;
use crate::control::sockets::{self, Bound, Planned, SocketPlan};
use crate::control::state::{Location, Subject};
use crate::control::{Error, Observer, advice, off_thread, pid_file, probe, report};
use crate::proxy::net::descriptors;
use crate::proxy::{ListenerState, Snapshot};
use crate::telemetry::log;

/// At start, the longest wait for the first write of the state, which sets its metric.
const FIRST_SAVE_TIMEOUT: Duration = Duration::from_millis(100);

/// A change that can no longer be refused. Dropping it closes the sockets that it bound.
pub(super) struct Prepared {
    config: Arc<Config>,
    /// The successor for a new file. A change of members keeps the one in service.
    discovery: Option<Discovery>,
    snapshot: Snapshot,
    entrances: Entrances,
}

/// How clients and operators reach the service after a change.
struct Entrances {
    /// One for each listener of the config.
    sockets: Vec<Bound>,
    admin_socket: Bound,
    /// Only if the file is not yet as it should be.
    pid_file: Option<pid_file::Draft>,
}

/// A change whose pools are in service, and whose sockets are not.
pub(super) struct Installed {
    previous: Arc<Snapshot>,
    pub next: Arc<Snapshot>,
    entrances: Entrances,
}

impl<O: Observer> Service<O> {
    /// Applies what the file now holds, and returns whether it could. If not, nothing changes.
    pub(in crate::control) async fn reload(
        &mut self,
        content: Result<Vec<u8>, config::Error>,
    ) -> bool {
        let file = self.file.clone();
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
    pub(in crate::control) async fn follow_discovery(&mut self) {
        match self.prepare(self.config.clone(), None).await {
            Ok(prepared) => self.commit(prepared).await,
            Err(error) => tracing::error!(
                "cannot apply a change of members, so the backends stay as they were: {error}"
            ),
        }
    }

    pub(super) async fn prepare_config(&self, config: Arc<Config>) -> Result<Prepared, Error> {
        self.check_state_folder(&config).await?;
        let discovery = self.discovery.prepare(&config).await;
        let in_service = self.admin_state.snapshot.load_full();
        for (name, pool) in &config.pools {
            let has_backends = in_service.pool(name).is_some_and(|it| !it.backends.is_empty());
            if let Some(cause) = discovery.why_empty(pool, &self.discovery).filter(|_| has_backends)
            {
                return Err(Error::Emptied(name.clone(), cause));
            }
        }
        self.prepare(config, Some(discovery)).await
    }

    /// Builds the next snapshot beside the one in service. Sockets are bound last, so that no client
    /// connects to one that a later failure would close.
    async fn prepare(
        &self,
        config: Arc<Config>,
        discovery: Option<Discovery>,
    ) -> Result<Prepared, Error> {
        let plan = SocketPlan::new(&config, self.open_sockets(), &self.from_systemd)?;
        let source = discovery.as_ref().unwrap_or(&self.discovery);
        let blueprint = Blueprint {
            config: config.clone(),
            members: config.pools.values().map(|pool| source.members(pool)).collect(),
            states: plan.listeners().iter().map(|socket| self.listener_state(socket)).collect(),
            workers: self.workers.count(),
            restored: self.restored.clone(),
        };
        let previous = self.admin_state.snapshot.load_full();
        let snapshot = off_thread(move || build::snapshot(&blueprint, &previous)).await??;
        let is_new = |_: &_| self.is_starting() || config.pid_file != self.config.pid_file;
        let pid_file = config.pid_file.as_ref().filter(is_new).map(|path| {
            pid_file::Draft::write(path).map_err(|error| Error::PidFile(path.clone(), error))
        });
        let pid_file = pid_file.transpose()?;
        let (sockets, admin_socket) = plan.bind()?;
        Ok(Prepared {
            config,
            discovery,
            snapshot,
            entrances: Entrances { sockets, admin_socket, pid_file },
        })
    }

    /// The state of the listener that already has this socket, or else a new one.
    fn listener_state(&self, socket: &Planned) -> Arc<ListenerState> {
        let has_it = |old: &&Listening| matches!(socket, Planned::Open(it) if it.is(&old.bound));
        match self.listening.iter().find(has_it) {
            Some(listening) => listening.state.clone(),
            None => Arc::new(ListenerState::new(socket.name(), self.workers.count())),
        }
    }

    async fn commit(&mut self, prepared: Prepared) {
        let installed = self.install(prepared).await;
        self.open(installed).await;
    }

    /// Puts the pools of a prepared change into service. Traffic sees all of it at once, in the swap.
    pub(super) async fn install(&mut self, prepared: Prepared) -> Installed {
        let Prepared { config, discovery, snapshot: next, entrances } = prepared;
        let previous = self.admin_state.snapshot.load_full();
        if let Some(discovery) = discovery {
            log::configure(config.log);
            self.discovery.commit(discovery);
            self.warn_about(&config);
        }
        self.observer.before(&config);
        if let Some(path) =
            self.config.pid_file.as_ref().filter(|_| config.pid_file != self.config.pid_file)
        {
            pid_file::remove(path);
        }
        self.config = config;
        self.restored.clear();
        probe::newcomers(&next, &previous).await;

        let next = self.swap(next, &previous);
        self.discovery.report();
        self.store_links.start_new(&self.admin_state.snapshot).await;
        next.refresh_tls();
        Installed { previous, next, entrances }
    }

    /// Accepts on the sockets of an installed change, and on no others.
    pub(super) async fn open(&mut self, Installed { previous, next, entrances }: Installed) {
        let subject = self.state_location(&self.config).map(|location| Subject {
            location,
            snapshot: next.clone(),
            discovery: self.discovery.save(),
        });
        let first_save = self.saver.save(subject);
        if self.is_starting() {
            let _ = tokio::time::timeout(FIRST_SAVE_TIMEOUT, first_save).await;
            self.admin_state.started();
        }
        entrances.pid_file.into_iter().for_each(pid_file::Draft::publish);
        self.replace_listeners(entrances.sockets, &next).await;
        self.replace_admin_socket(&entrances.admin_socket);
        self.handed_sockets.clear();
        report::changes(&previous, &next, &self.admin_state);
        self.observer.after(&next, &entrances.admin_socket.name);
    }

    fn is_starting(&self) -> bool {
        self.admin_socket.is_none()
    }

    /// `None` if nothing is to be saved under this config.
    pub(super) fn state_location(&self, config: &Config) -> Option<Location> {
        let is_wanted =
            config.state.enabled && (config.state.dir.is_some() || !O::HOLDS_THE_SESSIONS);
        is_wanted.then(|| Location::new(&self.file, config.state.dir.as_deref()))
    }

    /// A folder that is in use already is not tried again, so a failing disk refuses no change.
    async fn check_state_folder(&self, config: &Config) -> Result<(), Error> {
        let in_use = self.state_location(&self.config).filter(|_| !self.is_starting());
        let location = self.state_location(config).filter(|it| Some(it) != in_use.as_ref());
        let Some((location, folder)) = location.zip(config.state.dir.clone()) else {
            return Ok(());
        };
        off_thread(move || location.check()).await?.map_err(|error| Error::StateDir(folder, error))
    }

    /// Logs what an operator should know about a file that is about to replace the one in service.
    fn warn_about(&self, config: &Config) {
        sockets::warn_of_unused(&self.from_systemd, config);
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
}
