//! Every metric. `docs/metrics.md` is held against this by a test.

use std::sync::atomic::Ordering::Relaxed;

use super::exposition::Exposition;
use super::state::AdminState;
use crate::balance::{EVICTIONS, MoveReason, Outcome, Pool};
use crate::clock::Time;
use crate::proxy::Listener;
use crate::telemetry::counters::BUCKETS;
use crate::telemetry::{STDERR, STDOUT};

const REQUESTS: &str = "HTTP requests by status. The backend is empty if none was chosen.";

pub(super) fn render(admin_state: &AdminState) -> prometheus::Result<String> {
    let mut out = Exposition::default();
    // The reload's count is read first, so that whoever sees it also sees the snapshot behind it.
    process(&mut out, admin_state);
    let (snapshot, now) = (admin_state.snapshot.load_full(), Time::now());
    let mut named = std::collections::HashSet::new();
    // A port that was removed and added again can be here twice, the draining one last.
    for listener in snapshot.listeners.iter().filter(|listener| named.insert(&listener.state.name))
    {
        if !listener.state.is_draining() || listener.state.active() > 0 {
            self::listener(&mut out, listener);
        }
    }
    for pool in &snapshot.pools {
        placement(&mut out, pool);
        traffic(&mut out, pool);
        keys_and_backends(&mut out, pool, now);
        store(&mut out, pool);
    }
    out.into_text()
}

fn flag(value: bool) -> f64 {
    u8::from(value).into()
}

#[rustfmt::skip]
fn process(out: &mut Exposition, admin_state: &AdminState) {
    let state = admin_state.status();
    out.gauge("build_info", "Always 1.", &[("version", env!("CARGO_PKG_VERSION"))], 1.0);
    for (result, count) in [("success", state.reloads_succeeded), ("failure", state.reloads_failed)] {
        out.counter("config_reloads_total", "Reloads of the config file since start.", &[("result", result)], count);
    }
    out.gauge("config_last_reload_successful", "Whether the last reload was applied.", &[], flag(state.error.is_none()));
    out.gauge("config_last_reload_success_timestamp_seconds", "When the running config was applied.", &[], state.loaded_unix_seconds);
    for (stream, output) in [("stdout", &STDOUT), ("stderr", &STDERR)] {
        out.counter("log_lines_dropped_total", "Log lines dropped because nobody read them.", &[("stream", stream)], output.dropped_lines());
    }
    if let Some(is_up) = admin_state.is_state_up.load() {
        out.gauge("state_up", "Whether the last write of the state file worked.", &[], flag(is_up));
    }
    for (pool, problem) in admin_state.kubernetes.problems.load().iter() {
        out.gauge("kubernetes_up", "Whether the watch on the pool's Services is current.", &[("pool", pool)], flag(problem.is_none()));
    }
    for (name, state) in admin_state.dns.names() {
        out.gauge("dns_up", "Whether the last lookup of this name gave records.", &[("name", &name)], flag(!state.failing));
        out.counter("dns_failures_total", "Lookups that failed or gave no records.", &[("name", &name)], state.failures);
    }
}

#[rustfmt::skip]
fn listener(out: &mut Exposition, listener: &Listener) {
    let (state, name) = (&listener.state, ("listener", &*listener.state.name));
    out.counter("connections_total", "Client connections accepted.", &[name], state.counters.sum(|c| &c.connections));
    out.gauge("connections_active", "Client connections open.", &[name], state.active() as f64);
    for (error, count) in state.counters.merge(|c| &c.errors) {
        out.counter("client_errors_total", "Connections and requests turned away before they had a pool.", &[name, ("error", error)], count);
    }
    let expiries: std::collections::BTreeMap<_, _> = listener.tls.iter().flat_map(|tls| tls.expiries()).collect();
    for (file, expires) in expiries {
        let labels = [name, ("certificate", &file.to_string_lossy())];
        out.gauge("tls_certificate_expiry_timestamp_seconds", "When the certificate in service expires.", &labels, expires as f64);
    }
}

#[rustfmt::skip]
fn placement(out: &mut Exposition, pool: &Pool) {
    let name = ("pool", &*pool.state.name);
    let labels = [name, ("algorithm", pool.placement.algorithm().name()), ("fingerprint", &format!("{:016x}", pool.fingerprint))];
    out.gauge("ring_info", "Always 1. Equal fingerprints mean equal placement.", &labels, 1.0);
    out.counter("rebalances_total", "Placement changes applied since start.", &[name], pool.rebalances);
    let last = pool.last_rebalance.as_deref();
    if let Some(moved) = last.map_or(Some(0.0), |last| last.diff.as_ref().map(|diff| diff.moved())) {
        out.gauge("rebalance_moved_ratio", "Share of the key space that the last rebalance moved.", &[name], moved);
    }
    out.gauge("rebalance_ideal_ratio", "What a perfectly even placement would have moved.", &[name], last.map_or(0.0, |last| last.ideal));
    for (index, (backend, fair)) in pool.backends.iter().zip(pool.placement.fair_shares()).enumerate() {
        let labels = [name, ("backend", backend.name())];
        out.gauge("backend_fair_share_ratio", "The backend's weight over the total weight.", &labels, fair);
        if let Some(shares) = pool.placement.shares() {
            out.gauge("backend_share_ratio", "Share of the key space that the backend owns.", &labels, shares[index]);
        }
    }
}

#[rustfmt::skip]
fn traffic(out: &mut Exposition, pool: &Pool) {
    let (counters, name) = (&pool.state.counters, ("pool", &*pool.state.name));
    for outcome in Outcome::ALL {
        let count = counters.sum(|c| &c.selections[outcome as usize]);
        out.counter("selections_total", "Backends chosen, by why.", &[name, ("outcome", outcome.label())], count);
    }
    for (error, count) in counters.merge(|c| &c.errors) {
        out.counter("errors_total", "Failures that reached a client, by RFC 9209 error type.", &[name, ("error", error)], count);
    }
    for (code, count) in counters.merge(|c| &c.refusals) {
        out.counter("requests_total", REQUESTS, &[name, ("backend", ""), ("code", &code.to_string())], count);
    }
    out.counter("retries_total", "Tries at a further backend.", &[name], counters.sum(|c| &c.retries));
    let counts: Vec<u64> = (0..=BUCKETS.len()).map(|bucket| counters.sum(|c| &c.duration.counts[bucket])).collect();
    let (bounds, sum) = (BUCKETS.map(|micros| micros as f64 / 1e6), counters.sum(|c| &c.duration.micros) as f64 / 1e6);
    out.histogram("request_duration_seconds", "From a request's head to its response's end.", &[name], &bounds, &counts, sum);
}

#[rustfmt::skip]
fn keys_and_backends(out: &mut Exposition, pool: &Pool, now: Time) {
    let (counters, name, census) = (&pool.state.counters, ("pool", &*pool.state.name), pool.census(now));
    for reason in MoveReason::ALL {
        let by_replicas = if reason == MoveReason::Replica { pool.state.moves_by_replicas.load(Relaxed) } else { 0 };
        let count = counters.sum(|c| &c.moves[reason as usize]) + by_replicas;
        out.counter("keys_moved_total", "Live keys that were served by another backend than before.", &[name, ("reason", reason.label())], count);
    }
    out.gauge("keys_kept", "Live keys held away from their owner.", &[name], census.kept as f64);
    out.gauge("keys_live", "Live keys in the table.", &[name], census.live as f64);
    out.gauge("keys_silent", "Learned ids that are no longer live, and would still find their backend.", &[name], census.silent as f64);
    out.counter("keys_learned_total", "Ids bound from responses.", &[name], counters.sum(|c| &c.learned));
    for (index, state) in EVICTIONS.into_iter().enumerate() {
        out.counter("keys_evicted_total", "Keys forgotten early because the table was full.", &[name, ("state", state)], counters.sum(|c| &c.evictions[index]));
    }
    out.gauge("keys_capacity", "How many keys the table holds.", &[name], pool.bindings.table.capacity() as f64);
    out.counter("keys_untracked_total", "Selections whose key found no room in the table.", &[name], counters.sum(|c| &c.untracked));
    for backend in &pool.backends {
        let (state, labels) = (&backend.state, [name, ("backend", backend.name())]);
        out.gauge("backend_keys", "Live keys last served by the backend.", &labels, census.keys_on(backend) as f64);
        out.gauge("backend_up", "Whether the backend counts as up.", &labels, flag(backend.health().is_up()));
        if state.is_draining() {
            out.gauge("backend_safe_to_stop", "Whether no replica would send a live key to the draining backend.", &labels, flag(pool.is_safe_to_stop(backend, now).is_ok()));
        }
        out.gauge("backend_in_flight", "Requests and connections in flight on the backend.", &labels, state.in_flight() as f64);
        for (code, count) in state.counters.merge(|c| &c.requests) {
            out.counter("requests_total", REQUESTS, &[labels[0], labels[1], ("code", &code.to_string())], count);
        }
        let bytes = [("sent", state.counters.sum(|c| &c.bytes_sent)), ("received", state.counters.sum(|c| &c.bytes_received))];
        for (direction, count) in bytes.into_iter().filter(|_| bytes.iter().any(|&(_, count)| count > 0)) {
            let labels = [labels[0], labels[1], ("direction", direction)];
            out.counter("tunnel_bytes_total", "Bytes sent to and received from the backend over TCP and upgraded connections.", &labels, count);
        }
    }
}

#[rustfmt::skip]
fn store(out: &mut Exposition, pool: &Pool) {
    let Some(link) = pool.bindings.link() else { return };
    let labels = [("pool", &*pool.state.name)];
    out.gauge("store_up", "Whether all of the store answers. If not, the pool routes by its local table.", &labels, flag(link.is_whole()));
    out.counter("store_failures_total", "Connections to the store that failed or could not be made.", &labels, link.failures.load(Relaxed));
    out.counter("store_commands_total", "Commands sent to the store.", &labels, link.commands.load(Relaxed));
}
