//! The JSON of `/api/pools`.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::{Value, json};

use super::state::{AdminState, RebalanceSummary};
use crate::balance::{Backend, Pool, Status};
use crate::clock::Time;

pub(super) fn pools(admin_state: &AdminState) -> Value {
    let (state, snapshot, now) =
        (admin_state.status(), admin_state.snapshot.load_full(), Time::now());
    let pools = snapshot
        .pools
        .iter()
        .map(|pool| (pool.state.name.clone(), self::pool(pool, admin_state, now)));
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "ready": state.ready,
        "config": { "loaded": state.loaded_unix_seconds, "error": state.error },
        "state": admin_state.is_state_up.load().map(up_or_down),
        "pools": pools.collect::<serde_json::Map<_, _>>(),
    })
}

fn up_or_down(is_up: bool) -> &'static str {
    if is_up { "up" } else { "down" }
}

fn pool(pool: &Pool, admin_state: &AdminState, now: Time) -> Value {
    let (census, fair_shares) = (pool.census(now), pool.placement.fair_shares());
    let last = pool.last_rebalance.as_ref().and_then(|last| last.diff.as_ref());
    let mut gained: HashMap<&str, f64> = HashMap::new();
    last.iter()
        .flat_map(|diff| diff.flows())
        .for_each(|flow| *gained.entry(flow.to).or_default() += flow.share);

    let backend = |(index, backend): (usize, &Arc<Backend>)| {
        let closes_at = Some(backend.state.closes_at.get()).filter(|&at| at != Time::NEVER);
        let verdict = pool.is_safe_to_stop(backend, now);
        json!({
            "name": backend.name(),
            "address": backend.address.authority(),
            "weight": pool.placement.backends()[index].weight(),
            "health": match backend.health().status() {
                Status::Up => "up",
                Status::New => "new",
                Status::Down | Status::Silent => "down",
            },
            "share": pool.placement.shares().map(|shares| shares[index]),
            "fair_share": fair_shares[index],
            "gained": gained.get(backend.name()).copied().unwrap_or(0.0),
            "keys": census.keys_on(backend),
            "in_flight": backend.state.in_flight(),
            "requests": backend.state.counters.merge(|c| &c.requests).values().sum::<u64>(),
            "safe_to_stop": verdict.is_ok(),
            "busy": verdict.err().filter(|_| backend.state.is_draining()).map(|it| it.to_string()),
            "awaited": now < backend.state.joins_at.get(),
            "ramp": pool.ramp_progress(backend, now),
            "drain_seconds_left": closes_at.map(|at| at.since(now).as_secs()),
        })
    };
    let sessions = &pool.settings.sessions;
    let handing_over = sessions.keep && pool.changed_at != Time::ZERO;
    json!({
        "algorithm": pool.placement.algorithm().name(),
        "fingerprint": format!("{:016x}", pool.fingerprint),
        "keys": {
            "live": census.live,
            "kept": census.kept,
            "learned": census.learned,
            "pinned": census.pinned,
            "silent": census.silent,
            "capacity": pool.bindings.table.capacity(),
        },
        "store": pool.bindings.link().map(|link| up_or_down(link.is_whole())),
        "kubernetes": admin_state.kubernetes.problems.load().get(&pool.state.name).map(|it| json!({ "error": it })),
        "handover": handing_over.then(|| json!({
            "seconds": sessions.deadline.as_secs_f64(),
            "seconds_left": (pool.changed_at + *sessions.deadline).since(now).as_secs_f64(),
        })),
        "backends": pool.backends.iter().enumerate().map(backend).collect::<Vec<_>>(),
        "rebalances": admin_state.rebalances(&pool.state.name).iter().map(rebalance).collect::<Vec<_>>(),
    })
}

fn rebalance(summary: &RebalanceSummary) -> Value {
    let flow = |(from, to, share): &(String, String, f64)| json!({ "from": from, "to": to, "share": share });
    json!({
        "time": summary.unix_seconds,
        "moved": summary.moved,
        "ideal": summary.ideal,
        "exact": summary.is_exact,
        "flows": summary.largest_flows.iter().map(flow).collect::<Vec<_>>(),
        "flows_total": summary.flows_total,
    })
}
