//! Active health checks: when each backend is probed, and what follows from the result.

mod grpc;
mod request;

use std::collections::HashSet;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

use crate::balance::{Backend, Pool, ProbeFailure, ProbeStreak, Status};
use crate::clock::Time;
use crate::config;
use crate::proxy::{Failure, SharedSnapshot, Snapshot};
use request::ProbeError;

/// A waiting prober looks up this often, to notice new settings or its backend's removal.
const LONGEST_SLEEP: Duration = Duration::from_secs(2);
/// Probes go in this many batches an interval, since waking up costs as much as a probe does.
const SLOTS: u32 = 20;

/// The backends of `pool` that `previous` did not have in the same form.
fn changed_backends<'a>(
    pool: &'a Pool,
    previous: Option<&Pool>,
) -> impl Iterator<Item = &'a Arc<Backend>> + use<'a> {
    let known: HashSet<u64> =
        previous.iter().flat_map(|old| &old.backends).map(|backend| backend.serial).collect();
    pool.backends.iter().filter(move |backend| !known.contains(&backend.serial))
}

fn place_of(backend: &Backend) -> impl Eq + Hash {
    (backend.name(), &backend.sockets, backend.address.unix_path())
}

/// Probes added backends at once, so that a healthy one serves from the moment of the swap.
pub(super) async fn newcomers(next: &Snapshot, previous: &Snapshot) {
    let mut probes = JoinSet::new();
    for pool in next.pools.iter().filter(|pool| pool.settings.health.active) {
        let old = previous.predecessor_of(pool);
        let places: HashSet<_> =
            old.iter().flat_map(|old| &old.backends).map(|backend| place_of(backend)).collect();
        let has_moved = |backend| !places.contains(&place_of(backend));
        let unproven = changed_backends(pool, old).filter(|backend| {
            !backend.health().is_up() && !backend.health().is_unready() && has_moved(backend)
        });
        for (backend, settings) in unproven.map(|backend| (backend.clone(), pool.settings.clone()))
        {
            // A backend that is there from the start has no ramp.
            let is_start = old.is_none();
            probes.spawn_local(async move {
                match (probe(&backend, &settings).await, backend.health().status()) {
                    (Ok(()), Status::New) => backend.admit(if is_start { Time::ZERO } else { Time::now() }),
                    (Ok(()), _) => backend.mark_up("it passed a probe at its new address", &settings, Time::now()),
                    (Err(cause), Status::New) => {
                        let (pool, backend) = (&*backend.pool.name, backend.name());
                        tracing::warn!(pool, backend, %cause, "backend down; it takes keys after its first good probe");
                    }
                    (Err(_), _) => {}
                }
            });
        }
    }
    while probes.join_next().await.is_some() {}
}

/// Gives a prober to each backend that is new or has changed. Their first probes are spread over the interval.
pub(super) fn start(pool: &Pool, previous: Option<&Pool>, snapshot: &SharedSnapshot) {
    for backend in changed_backends(pool, previous) {
        // Multiples of the golden ratio fall evenly, however many there are.
        let phase = ((backend.serial + 1) as f64 * 0.618_033_988_749_895).fract();
        tokio::task::spawn_local(watch(backend.clone(), phase, snapshot.clone()));
    }
}

async fn watch(backend: Arc<Backend>, mut phase: f64, snapshot: SharedSnapshot) {
    let mut last = Time::now();
    let mut streak = ProbeStreak::default();
    while !backend.is_retired() {
        let Some(settings) =
            snapshot.load().pool(&backend.pool.name).map(|pool| pool.settings.clone())
        else {
            return;
        };
        let (interval, now) = (*settings.health.interval, Time::now());
        let slot = (interval / SLOTS).min(LONGEST_SLEEP / 10);
        let due = (last + interval.mul_f64(phase)).rounded_down(slot);
        if now < due {
            tokio::time::sleep_until(due.min((now + LONGEST_SLEEP).rounded_down(slot)).instant())
                .await;
            continue;
        }
        (last, phase) = (now, 1.0);
        if settings.health.active && !backend.health().is_unready() {
            let result = probe(&backend, &settings).await;
            // This machine's own shortage says nothing about the backend.
            let is_own_fault = matches!(result, Err(ProbeError::Failure(Failure::OutOfResources)));
            if !backend.is_retired() && !is_own_fault {
                let result = result.map_err(|cause| ProbeFailure {
                    was_refused: matches!(
                        cause,
                        ProbeError::Failure(Failure::Refused | Failure::NoSocket)
                    ),
                    cause,
                });
                streak.record(result, &backend, &settings, (now, Time::now()));
            }
        }
    }
}

async fn probe(backend: &Backend, settings: &config::Pool) -> Result<(), ProbeError> {
    let result = request::send(backend, settings).await;
    let (pool, backend) = (&*backend.pool.name, backend.name());
    match &result {
        Ok(()) => tracing::debug!(pool, backend, "probe passed"),
        Err(cause) => tracing::debug!(pool, backend, %cause, "probe failed"),
    }
    result
}
