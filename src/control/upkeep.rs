//! What comes round each second: renewed certificates, expired keys, drains, and counts of keys.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use crate::balance::{BackendId, Pool, PoolCounters};
use crate::clock::{Time, WallClock};
use crate::proxy::{SharedSnapshot, Snapshot};

const PERIOD: Duration = Duration::from_secs(1);
const EVICTION_WARNING_PERIOD: Duration = Duration::from_secs(60);

/// What is remembered of one pool from round to round.
#[derive(Default)]
struct PoolUpkeep {
    next_sweep: Time,
    next_recount: Time,
    next_eviction_warning: Time,
    /// How many evicted sessions the log has told of.
    evictions_logged: u64,
    /// The backends of which the log has last said that they are safe to stop.
    announced: HashSet<BackendId>,
}

pub(super) async fn run(snapshot: SharedSnapshot) {
    let mut pools = HashMap::new();
    loop {
        tokio::time::sleep(PERIOD).await;
        let snapshot = snapshot.load_full();
        pools = super::off_thread(move || round(pools, &snapshot)).await.unwrap_or_default();
    }
}

/// Gives the state for the next round, which holds nothing of pools that have gone.
fn round(
    mut pools: HashMap<String, PoolUpkeep>,
    snapshot: &Snapshot,
) -> HashMap<String, PoolUpkeep> {
    snapshot.refresh_tls();
    let tend = |pool: &Pool| {
        let (mut upkeep, now) = (pools.remove(&pool.state.name).unwrap_or_default(), Time::now());
        pool.state.clock.store(WallClock::read());
        upkeep.free_memory(pool, now);
        upkeep.warn_of_evictions(pool, now);
        upkeep.announce_drains(pool, now);
        if pool.settings.assigns() && upkeep.next_recount <= now {
            upkeep.next_recount = now + pool.recount_keys(now);
        }
        (pool.state.name.clone(), upkeep)
    };
    snapshot.pools.iter().map(tend).collect()
}

impl PoolUpkeep {
    fn free_memory(&mut self, pool: &Pool, now: Time) {
        pool.compact(now);
        if self.next_sweep <= now && pool.bindings.table.is_crowded() {
            pool.census(now);
            self.next_sweep = now + *pool.settings.sessions.idle / 20;
        }
    }

    fn warn_of_evictions(&mut self, pool: &Pool, now: Time) {
        let evicted = pool.state.counters.iter().map(PoolCounters::sessions_evicted).sum();
        if evicted > self.evictions_logged && self.next_eviction_warning <= now {
            if pool.settings.is_saved() {
                tracing::warn!(
                    pool = pool.state.name,
                    sessions = evicted - self.evictions_logged,
                    "the table is full, so sessions have been forgotten; raise sessions.capacity"
                );
            }
            self.evictions_logged = evicted;
            self.next_eviction_warning = now + EVICTION_WARNING_PERIOD;
        }
    }

    fn announce_drains(&mut self, pool: &Pool, now: Time) {
        pool.count_draining_keys(now);
        let announced = std::mem::take(&mut self.announced);
        let idle = humantime::format_duration(*pool.settings.sessions.idle);
        for backend in pool.backends.iter().filter(|backend| backend.state.is_draining()) {
            let (verdict, id) = (pool.is_safe_to_stop(backend, now), backend.state.id);
            let (pool, backend) = (&*pool.state.name, backend.name());
            match (verdict, announced.contains(&id)) {
                (Ok(()), false) => {
                    tracing::info!(pool, backend, %idle, "drained; it is safe to stop")
                }
                (Err(cause), true) => {
                    tracing::warn!(pool, backend, %cause, "the drained backend is needed again")
                }
                _ => {}
            }
            self.announced.extend(verdict.is_ok().then_some(id));
        }
    }
}
