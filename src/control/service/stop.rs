//! The two ways in which a process ends: it shuts down, or it hands over to a successor.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Service;
use crate::clock::Time;
use crate::control::upgrade::{self, Binary, Offering, Successor};
use crate::control::{Observer, StopSignals, pid_file, systemd};

const POLL: Duration = Duration::from_millis(10);
/// The same for an old process, which may wait for an hour.
const HANDOVER_POLL: Duration = Duration::from_millis(50);
/// Workers close what is left within a moment of the deadline, and account for it.
const CLOSING_TIME: Duration = Duration::from_secs(1);
const LAST_SAVE_TIMEOUT: Duration = Duration::from_secs(10);
/// After an upgrade, kept-alive connections bring their last requests within this time.
const LAST_REQUESTS: Duration = Duration::from_secs(3);

impl<O: Observer> Service<O> {
    /// Returns when the last connection has ended, by itself or at the end of the grace period.
    pub(in crate::control) async fn shut_down(&mut self, stop: &mut StopSignals) {
        systemd::notify_stopping();
        self.end_failed_upgrade();
        let save_timeout = tokio::select! {
            () = self.drain() => LAST_SAVE_TIMEOUT,
            () = stop.next() => {
                tracing::warn!("a second signal; stopping at once");
                self.predecessors.stop_by(Time::now());
                let all_gone = async {
                    while self.predecessors.count() > 0 {
                        sleep(POLL).await;
                    }
                };
                let _ = timeout(CLOSING_TIME, all_gone).await;
                CLOSING_TIME
            }
        };
        if timeout(save_timeout, self.saver.close()).await.is_err() {
            tracing::warn!("the disk did not take all of the state in time");
        }
        self.config.pid_file.iter().for_each(|path| pid_file::remove(path));
        tracing::info!("stopped");
    }

    async fn drain(&mut self) {
        let (delay, grace) = (*self.config.shutdown.delay, *self.config.shutdown.grace);
        self.admin_state.stopping();
        let text = humantime::format_duration;
        tracing::info!(delay = %text(delay), grace = %text(grace), "shutting down");
        self.predecessors.stop_by(Time::now() + delay + grace);
        sleep(delay).await;
        let deadline = Time::now() + grace;
        for listening in std::mem::take(&mut self.listening) {
            listening.drain(deadline).await;
        }
        while self.is_busy() && Time::now() < deadline + CLOSING_TIME {
            sleep(POLL).await;
        }
        self.store_links.finish().await;
    }

    fn is_busy(&self) -> bool {
        let snapshot = self.admin_state.snapshot.load();
        // An upload or a copy of a write can outlast its client's connection.
        snapshot.listeners.iter().any(|listener| listener.state.active() > 0)
            || snapshot.pools.iter().any(|pool| pool.state.counters.sum(|it| &it.in_flight) > 0)
            || self.predecessors.count() > 0
    }

    /// Starts the binary, and gives the successor once that accepts. Otherwise nothing has changed.
    pub(in crate::control) async fn upgrade(&self, binary: &Binary) -> Option<Successor> {
        if O::HOLDS_THE_SESSIONS {
            tracing::error!("the demo cannot be upgraded, since its apps run in this process");
            return None;
        }
        tracing::info!(binary = %binary.path().display(), "upgrading");
        let offering = Offering {
            sockets: self.open_sockets(),
            from_systemd: &self.from_systemd,
            predecessors: &self.predecessors,
            snapshot: self.admin_state.snapshot.load_full(),
            discovery: self.discovery.save(),
            grace: *self.config.shutdown.grace,
        };
        self.is_upgrading.set(true);
        let failed = |cause: &String| {
            self.end_failed_upgrade();
            tracing::error!("upgrade failed, so nothing has changed: {cause}");
        };
        upgrade::offer(binary, offering).await.inspect_err(failed).ok()
    }

    /// The new process may have come as far as naming itself in the pid file.
    fn end_failed_upgrade(&self) {
        let path = self.config.pid_file.as_ref().filter(|_| self.is_upgrading.take());
        path.and_then(|path| pid_file::Draft::write(path).ok())
            .into_iter()
            .for_each(pid_file::Draft::publish);
    }

    /// Leaves everything to the successor but the open streams, and returns when those have ended.
    pub(in crate::control) async fn hand_over(
        &mut self,
        successor: &Successor,
        stop: &mut StopSignals,
    ) {
        systemd::notify_main_process(successor.pid);
        let began = Time::now();
        let deadline = began + *self.config.shutdown.handover;
        drop(self.saver.save(None));
        self.predecessors.hand_over();
        self.upkeep.abort();
        (self.admin_socket, self.from_systemd) = (None, Vec::new());
        let listening = std::mem::take(&mut self.listening);

        let carry = async {
            for listening in listening {
                listening.state.is_handed_over.store(true, Relaxed);
                listening.drain(deadline).await;
            }
            let snapshot = self.admin_state.snapshot.load_full();
            // This ends their probes too.
            snapshot.pools.iter().flat_map(|pool| &pool.backends).for_each(|it| it.retire());
            let open: usize = snapshot.listeners.iter().map(|it| it.state.active()).sum();
            let pid = u64::from(successor.pid);
            tracing::info!(
                pid,
                connections = open,
                "upgraded; the old process finishes its connections"
            );
            self.carry_streams(successor, deadline, stop).await;
        };
        // The other replicas would go on waiting for this process's word on each drain.
        let leave_store = async {
            sleep(HANDOVER_POLL).await;
            while self.is_busy() && Time::now() < began + LAST_REQUESTS {
                sleep(HANDOVER_POLL).await;
            }
            self.store_links.finish().await;
        };
        tokio::join!(self.admin.close(), carry, leave_store);
        successor.flush().await;
        self.config.pid_file.iter().for_each(|path| pid_file::remove(path));
        tracing::info!(pid = u64::from(std::process::id()), "the old process has finished");
    }

    /// A signal to this process, or to the current one, brings the deadline forward.
    async fn carry_streams(
        &self,
        successor: &Successor,
        mut deadline: Time,
        stop: &mut StopSignals,
    ) {
        let mut grace = *self.config.shutdown.grace;
        while self.is_busy() && Time::now() < deadline + CLOSING_TIME {
            if timeout(HANDOVER_POLL, stop.next()).await.is_ok() {
                deadline = deadline.min(Time::now() + std::mem::take(&mut grace));
            }
            deadline = deadline.min(successor.stop_at.get());
            for listener in &self.admin_state.snapshot.load().listeners {
                let closes_at = &listener.state.closes_at;
                closes_at.set(closes_at.get().min(deadline));
            }
        }
    }
}
