//! Everything that is not traffic: the file, discovery, probes, the store and signals. Every change
//! goes through [`service::Service`], which prepares the next snapshot and then commits it.

pub(crate) mod advice;
pub(crate) mod build;
pub(crate) mod discovery;
mod pid_file;
mod probe;
mod report;
mod service;
#[cfg(test)]
mod simulation;
mod sockets;
pub(crate) mod state;
mod store;
mod systemd;
mod upgrade;
mod upkeep;
mod watch;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::config::{self, Config};
use crate::proxy::Snapshot;
use crate::telemetry::log;
use crate::{placement, priority};
use service::Service;
use upgrade::{Binary, Successor, Takeover};
use watch::Watcher;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Config(#[from] config::Error),
    #[error(transparent)]
    Tls(#[from] crate::tls::Error),
    #[error("pool {0:?}: {1}")]
    Placement(String, placement::Error),
    #[error("pool {0:?} would lose all of its backends: {1}")]
    Emptied(String, String),
    #[error("cannot listen on {0}: {1}")]
    Listen(config::ListenAddress, io::Error),
    #[error("cannot listen on {0}: {1}; this is the admin listener, so set admin.address")]
    AdminListen(config::ListenAddress, io::Error),
    #[error("cannot use state.dir {0:?}: {1}; give a folder that this user may write to")]
    StateDir(PathBuf, io::Error),
    #[error("cannot write pid_file {0:?}: {1}")]
    PidFile(PathBuf, io::Error),
    #[error("cannot take over from the running process: {0}")]
    Upgrade(io::Error),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

/// Follows the changes that are applied. The demo is one; `()` is none.
pub(crate) trait Observer {
    /// Whether the backends run in this process. There is then nothing to save or to hand over.
    const HOLDS_THE_SESSIONS: bool = false;

    /// The config can no longer be refused, and its new backends are about to be probed.
    fn before(&mut self, _config: &Config) {}

    /// The snapshot is in service. `admin` is where the admin listener listens.
    fn after(&mut self, _snapshot: &Arc<Snapshot>, _admin: &str) {}
}

impl Observer for () {}

/// Serves `file` until a signal says to stop, or a successor has taken over and no stream is left.
pub(crate) fn run(file: &Path, observer: impl Observer) -> Result<(), Error> {
    // This edits the environment, so it must run before any other thread exists.
    let from_systemd = systemd::inherited_sockets();
    let binary = Binary::find();
    if Takeover::detach(&binary).map_err(Error::Upgrade)? {
        return Ok(());
    }
    let takeover = Takeover::begin().map_err(Error::Upgrade)?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .on_thread_start(priority::yield_to_traffic)
        .build_local(tokio::runtime::LocalOptions::default())?;
    let result = runtime.block_on(async {
        let mut stop =
            StopSignals(signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let orders = (signal(SignalKind::hangup())?, signal(SignalKind::user_defined2())?);
        // By default this signal ends a process whose state file passes a limit on file sizes.
        let _ = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
        let start = async {
            let (watcher, bytes) = Watcher::start(file).await?;
            let config = Config::parse(&bytes, file)?;
            log::start(config.log);
            Ok((
                Service::start(config, file, from_systemd, takeover.clone(), observer).await?,
                watcher,
            ))
        };
        let refuse = |error: &Error| takeover.iter().for_each(|takeover| takeover.refuse(error));
        let (mut service, watcher) = start.await.inspect_err(refuse)?;
        if takeover.is_none() {
            systemd::notify_ready();
        }
        drop(takeover);
        tokio::select! {
            successor = follow(&mut service, &binary, watcher, orders) => {
                service.hand_over(&successor, &mut stop).await;
            }
            () = stop.next() => service.shut_down(&mut stop).await,
        }
        let _ = tokio::time::timeout(Duration::from_secs(1), service.workers.flush()).await;
        Ok(())
    });
    // A placement that is still being built must not delay the exit.
    runtime.shutdown_background();
    result
}

/// Applies each change in turn, until an upgrade has worked.
async fn follow(
    service: &mut Service<impl Observer>,
    binary: &Binary,
    mut watcher: Watcher,
    (mut hangup, mut upgrade): (Signal, Signal),
) -> Successor {
    loop {
        let content = tokio::select! {
            content = watcher.changed() => content,
            _ = hangup.recv() => watcher.read_now(),
            _ = upgrade.recv() => match service.upgrade(binary).await {
                Some(successor) => return successor,
                None => continue,
            },
            () = service.discovery.changed() => {
                service.follow_discovery().await;
                continue;
            }
        };
        if !service.reload(content).await {
            watcher.offer_again_when_saved();
        }
    }
}

struct StopSignals(Signal, Signal);

impl StopSignals {
    async fn next(&mut self) {
        tokio::select! {
            _ = self.0.recv() => {}
            _ = self.1.recv() => {}
        }
    }
}

/// Runs work that takes a while off the control thread, so that probes and signals are not late.
async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Error> {
    Ok(tokio::task::spawn_blocking(work).await.map_err(io::Error::other)?)
}
