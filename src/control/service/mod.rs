//! The running service: how it starts here, how it changes in [`reload`], and how it ends in [`stop`].

mod reload;
mod stop;

use std::cell::Cell;
use std::net::TcpListener;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::task::AbortHandle;

use super::discovery::Discovery;
use super::sockets::Bound;
use super::state::{self, Restored, Saver};
use super::store::StoreLinks;
use super::upgrade::{Inheritance, Predecessors, Takeover};
use super::{Error, Observer, off_thread, upkeep};
use crate::admin::{Admin, AdminState};
use crate::balance::RestoredPool;
use crate::clock::Time;
use crate::config::Config;
use crate::proxy::net::descriptors;
use crate::proxy::{Accepting, ListenerState, Workers};

pub(super) struct Service<O> {
    pub workers: Workers,
    pub discovery: Discovery,
    file: PathBuf,
    config: Arc<Config>,
    admin_state: Arc<AdminState>,
    listening: Vec<Listening>,
    admin: Admin,
    admin_socket: Option<Bound>,
    from_systemd: Vec<TcpListener>,
    /// From the process before, until the first config is in service.
    handed_sockets: Vec<Bound>,
    restored: Vec<Arc<RestoredPool>>,
    predecessors: Predecessors,
    store_links: StoreLinks,
    saver: Saver,
    upkeep: AbortHandle,
    is_upgrading: Cell<bool>,
    observer: O,
}

struct Listening {
    bound: Bound,
    state: Arc<ListenerState>,
    accepting: Accepting,
}

impl Listening {
    async fn drain(self, deadline: Time) {
        self.state.closes_at.set(deadline);
        self.accepting.stop().await;
    }
}

impl<O: Observer> Service<O> {
    pub(super) async fn start(
        config: Config,
        file: &Path,
        from_systemd: Vec<TcpListener>,
        takeover: Option<Takeover>,
        observer: O,
    ) -> Result<Self, Error> {
        let cores = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let count = config.workers.map_or_else(cores, |workers| workers.get().into());
        descriptors::raise_limit(count);
        let inherited = match takeover.clone() {
            Some(takeover) => with_predecessor(move || takeover.inherit()).await?,
            None => Inheritance { from_systemd, ..Inheritance::default() },
        };
        let admin_state = Arc::new(AdminState::default());
        let mut service = Self {
            workers: Workers::start(count, &admin_state.snapshot)?,
            discovery: Discovery::new(&admin_state),
            file: file.to_owned(),
            config: Arc::new(config),
            listening: Vec::new(),
            admin: Admin::start(admin_state.clone())?,
            admin_socket: None,
            from_systemd: inherited.from_systemd,
            handed_sockets: inherited.sockets,
            restored: Vec::new(),
            predecessors: Predecessors::new(admin_state.snapshot.clone(), inherited.mailbox)?,
            store_links: StoreLinks::default(),
            saver: Saver::start(admin_state.clone(), takeover.is_some())?,
            upkeep: tokio::spawn(upkeep::run(admin_state.snapshot.clone())).abort_handle(),
            admin_state,
            is_upgrading: Cell::new(false),
            observer,
        };
        let state = if takeover.is_some() { inherited.state } else { service.load_state().await? };
        service.discovery.restore(state.discovery, state.as_of);
        service.restored = state.pools;

        let prepared = service.prepare_config(service.config.clone()).await?;
        let installed = service.install(prepared).await;
        let (snapshot, mut pending) = (installed.next.clone(), None);
        if let Some(takeover) = takeover {
            pending = Some(with_predecessor(move || takeover.catch_up(&snapshot)).await?);
        }
        service.open(installed).await;
        pending.into_iter().for_each(|pending| pending.complete(&service.predecessors));
        let (version, pid) = (env!("CARGO_PKG_VERSION"), u64::from(std::process::id()));
        tracing::info!(version, pid, workers = count, "ready");
        Ok(service)
    }

    async fn load_state(&self) -> Result<Restored, Error> {
        let is_saved = self.config.pools.values().any(|pool| pool.is_saved());
        if is_saved && !self.config.state.enabled {
            tracing::info!("state is off, so no session is saved to disk");
        }
        match self.state_location(&self.config).filter(|_| is_saved) {
            Some(location) => off_thread(move || state::load(&location)).await,
            None => Ok(Restored::default()),
        }
    }

    /// The listeners' sockets in the order in which they were opened, then the admin listener's.
    fn open_sockets(&self) -> Vec<Bound> {
        let listening = self.listening.iter().map(|listening| &listening.bound);
        listening.chain(&self.admin_socket).chain(&self.handed_sockets).cloned().collect()
    }
}

async fn with_predecessor<T: Send + 'static>(
    work: impl FnOnce() -> std::io::Result<T> + Send + 'static,
) -> Result<T, Error> {
    off_thread(work).await?.map_err(Error::Upgrade)
}
