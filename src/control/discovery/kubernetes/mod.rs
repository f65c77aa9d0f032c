//! Follows the pods behind the Services that a config names.

mod slices;
mod watch;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::{Outcome, dns};
use crate::admin::KubernetesStatus;
use crate::config::{Config, Service, ServicePort, Source};
pub(super) use slices::{Pod, PodState};
use watch::{Observed, RETRY_DELAY, Watch};

/// The longest that a start or a reload waits for new Services. Their watches carry on afterwards.
const FIRST_TRY_TIMEOUT: Duration = Duration::from_secs(3);
/// Changes are applied together once none has come for this long, or at the latest after the second.
const QUIET: Duration = Duration::from_millis(250);
const LONGEST_BATCH: Duration = Duration::from_millis(550);
/// Replicas get the same events at the same moment, and differ only in how fast they apply them.
const SKEW: Duration = Duration::from_millis(200);
/// After an outage each comes back at its own next try.
const SKEW_AFTER_OUTAGE: Duration = RETRY_DELAY.saturating_mul(3);
/// A Service that is deleted and made again keeps its pods, but addresses must not go stale for ever.
const MISSING_GRACE: Duration = Duration::from_secs(30);
/// An API server that has just started refuses everybody for a moment.
const LASTING_REFUSALS: u32 = 3;

/// The last good pods of each line, as they pass to the next process.
pub(super) type SavedPods = BTreeMap<String, Vec<Pod>>;

/// Only the one in service logs and writes to the status.
#[derive(Default)]
pub(super) struct Kubernetes {
    status: Arc<KubernetesStatus>,
    changes: Arc<Notify>,
    watches: BTreeMap<Service, Arc<Watch>>,
    lines: BTreeMap<ServicePort, Line>,
    pools: Vec<(String, ServicePort)>,
    /// When the changes that have come are applied, and the latest that this can become.
    batch: Option<(Instant, Instant)>,
}

#[derive(Clone, Default)]
struct Line {
    pods: Vec<Pod>,
    problem: Option<String>,
    logged: Option<String>,
    has_logged_empty: bool,
    /// It has no pods only because the API server has been away since the start.
    is_awaited: bool,
    /// Set while the Service or its port is missing and the line still has pods.
    expires_at: Option<Instant>,
}

impl Kubernetes {
    pub(super) fn new(status: Arc<KubernetesStatus>) -> Self {
        Self { status, ..Self::default() }
    }

    /// Builds a successor for `config`, which shares the watches that both need.
    pub(super) async fn prepare(&self, config: &Config) -> Self {
        let mut next = Self { changes: self.changes.clone(), ..Self::new(self.status.clone()) };
        for (pool, settings) in &config.pools {
            for backend in &settings.backends {
                let Source::Kubernetes(name) = &backend.source else { continue };
                next.watches.entry(name.service.clone()).or_insert_with_key(|service| {
                    self.watches
                        .get(service)
                        .cloned()
                        .unwrap_or_else(|| Watch::start(service, &self.changes).into())
                });
                next.lines.insert(name.clone(), self.lines.get(name).cloned().unwrap_or_default());
                next.pools.push((pool.clone(), name.clone()));
            }
        }
        let deadline = Instant::now() + FIRST_TRY_TIMEOUT;
        for (_, watch) in
            next.watches.iter().filter(|(service, _)| !self.watches.contains_key(service))
        {
            let mut observed = watch.observed.clone();
            let has_tried = observed.wait_for(|it| it.slices.is_some() || it.problem.is_some());
            let _ = timeout_at(deadline, has_tried).await;
        }
        next.update();
        next
    }

    pub(super) fn save(&self) -> SavedPods {
        self.lines.iter().map(|(name, line)| (name.to_string(), line.pods.clone())).collect()
    }

    /// The pods stand until the API server answers. Call before the first [`Self::prepare`].
    pub(super) fn restore(&mut self, saved: SavedPods) {
        let line = |(name, pods): (String, _)| {
            Some((name.parse().ok()?, Line { pods, ..Line::default() }))
        };
        self.lines = saved.into_iter().filter_map(line).collect();
    }

    pub(super) fn pods(&self, name: &ServicePort) -> &[Pod] {
        self.lines.get(name).map_or(&[], |line| &line.pods)
    }

    /// Why a line that `previous` lacks cannot be followed, if so.
    pub(super) fn problem_of_new(&self, name: &ServicePort, previous: &Self) -> Option<String> {
        let line = self.lines.get(name).filter(|_| !previous.lines.contains_key(name))?;
        Some(format!("{name}: {}", line.problem.as_ref()?))
    }

    /// How much later than this replica another may hear of a change.
    pub(super) fn skew(&self, name: &ServicePort) -> Duration {
        let recovered_at =
            self.watches.get(&name.service).and_then(|it| it.observed.borrow().recovered_at);
        recovered_at.map_or(SKEW, |at| SKEW_AFTER_OUTAGE.saturating_sub(at.elapsed()).max(SKEW))
    }

    pub(super) fn outcomes(&self) -> impl Iterator<Item = Outcome> {
        self.lines.iter().map(|(name, line)| Outcome {
            name: name.to_string(),
            source: "Kubernetes",
            count: line.problem.clone().map_or(Ok(line.pods.len()), Err),
        })
    }

    /// Waits until some line's pods have changed. Safe to cancel.
    pub(super) async fn changed(&mut self) {
        loop {
            let expiries = self.lines.values().filter_map(|line| line.expires_at);
            let due = expiries.chain(self.batch.map(|batch| batch.0)).min();
            tokio::select! {
                () = self.changes.notified() => {
                    let now = Instant::now();
                    let latest = self.batch.map_or(now + LONGEST_BATCH, |batch| batch.1);
                    self.batch = Some(((now + QUIET).min(latest), latest));
                }
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {
                    self.batch = None;
                    let has_changed = self.update();
                    // A change is reported when it is in service.
                    if has_changed {
                        return;
                    }
                    self.report();
                }
            }
        }
    }

    /// Returns whether any line's pods changed.
    fn update(&mut self) -> bool {
        let mut has_changed = false;
        for (name, line) in &mut self.lines {
            let Some(watch) = self.watches.get(&name.service) else { continue };
            has_changed |= line.update(name, &watch.observed.borrow(), Instant::now());
        }
        has_changed
    }

    /// Posts each pool's state to the status, and logs the lines whose state changed.
    pub(super) fn report(&mut self) {
        for (name, line) in self.lines.iter_mut().filter(|(_, line)| line.logged != line.problem) {
            line.logged.clone_from(&line.problem);
            let (service, pods) = (name.to_string(), line.pods.len());
            match &line.problem {
                Some(cause) => tracing::warn!(
                    service,
                    pods,
                    cause,
                    "cannot follow the Service; its last good pods stand"
                ),
                None => tracing::info!(service, pods, "following the Service again"),
            }
        }
        for (name, line) in &mut self.lines {
            let is_empty = line.pods.is_empty() && line.problem.is_none();
            if !std::mem::replace(&mut line.has_logged_empty, is_empty) && is_empty {
                tracing::warn!(service = %name, "the Service has no pods; check its selector");
            }
        }
        let mut by_pool: BTreeMap<String, Option<String>> = BTreeMap::new();
        for (pool, name) in &self.pools {
            let problem = self.lines.get(name).and_then(|line| line.problem.as_ref());
            let known = by_pool.entry(pool.clone()).or_default();
            *known = known.take().or(problem.map(|cause| format!("{name}: {cause}")));
        }
        self.status.problems.store(by_pool.into());
        self.status.has_started.fetch_or(!self.lines.values().any(|line| line.is_awaited), Relaxed);
    }
}

impl Line {
    /// Returns whether its pods changed.
    fn update(&mut self, name: &ServicePort, observed: &Observed, now: Instant) -> bool {
        self.is_awaited = observed.slices.is_none()
            && self.pods.is_empty()
            && observed.refusals < LASTING_REFUSALS;
        let Some(slices) = &observed.slices else {
            self.problem =
                observed.problem.clone().or(Some("the API server has not answered yet".into()));
            return false;
        };
        let found = match slices.is_empty() {
            true => Err(format!(
                "the namespace {} has no Service {} with a selector; create it, or correct the line",
                observed.namespace, name.service.name
            )),
            false => slices::pods(slices.values(), name.port.as_deref(), dns::has_route),
        };
        self.problem = observed.problem.clone().or(found.as_ref().err().cloned());
        let expires_at = self.expires_at.take().unwrap_or(now + MISSING_GRACE);
        if found.is_err() && !self.pods.is_empty() && now < expires_at {
            self.expires_at = Some(expires_at);
            return false;
        }
        let pods = found.unwrap_or_default();
        std::mem::replace(&mut self.pods, pods) != self.pods
    }
}
