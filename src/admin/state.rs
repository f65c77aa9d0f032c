//! What the control thread posts for the admin listener to read. Traffic touches only the snapshot.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arc_swap::ArcSwap;
use crossbeam_utils::atomic::AtomicCell;

use crate::balance::{Pool, Rebalance};
use crate::clock::unix_seconds;
use crate::placement::Flow;
use crate::proxy::{SharedSnapshot, Snapshot};

const REBALANCES_KEPT: usize = 10;
/// A change of algorithm among 1,000 backends has a million flows.
const FLOWS_KEPT: usize = 50;

#[derive(Default)]
pub(crate) struct AdminState {
    pub snapshot: SharedSnapshot,
    pub dns: Arc<DnsStatus>,
    pub kubernetes: Arc<KubernetesStatus>,
    /// Whether the last write of the state file worked. `None` while there is nothing to save.
    pub is_state_up: AtomicCell<Option<bool>>,
    status: Mutex<ServiceStatus>,
    /// By pool, newest first, as the API shows them.
    rebalances: Mutex<BTreeMap<String, VecDeque<RebalanceSummary>>>,
}

#[derive(Clone, Default)]
pub(super) struct ServiceStatus {
    pub ready: bool,
    pub reloads_succeeded: u64,
    pub reloads_failed: u64,
    pub loaded_unix_seconds: f64,
    /// Why the last reload was refused, if it was.
    pub error: Option<String>,
}

#[derive(Clone)]
pub(super) struct RebalanceSummary {
    pub unix_seconds: f64,
    pub moved: Option<f64>,
    pub ideal: f64,
    pub is_exact: bool,
    /// From, to and share.
    pub largest_flows: Vec<(String, String, f64)>,
    pub flows_total: usize,
}

impl RebalanceSummary {
    fn of(rebalance: &Rebalance) -> Self {
        let diff = rebalance.diff.as_ref();
        let mut flows: Vec<Flow<'_>> = diff.iter().flat_map(|diff| diff.flows()).collect();
        flows.sort_by(|a, b| b.share.total_cmp(&a.share));
        let largest = flows
            .iter()
            .take(FLOWS_KEPT)
            .map(|flow| (flow.from.into(), flow.to.into(), flow.share));
        Self {
            unix_seconds: rebalance.unix_seconds,
            moved: diff.map(|diff| diff.moved()),
            ideal: rebalance.ideal,
            is_exact: diff.is_some_and(|diff| diff.is_exact()),
            largest_flows: largest.collect(),
            flows_total: flows.len(),
        }
    }
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl AdminState {
    pub(crate) fn started(&self) {
        let mut state = locked(&self.status);
        (state.ready, state.loaded_unix_seconds) = (true, unix_seconds());
    }

    pub(crate) fn stopping(&self) {
        locked(&self.status).ready = false;
    }

    pub(crate) fn reloaded(&self, result: Result<(), String>) {
        let mut state = locked(&self.status);
        match result {
            Ok(()) => {
                (state.reloads_succeeded, state.loaded_unix_seconds) =
                    (state.reloads_succeeded + 1, unix_seconds())
            }
            Err(_) => state.reloads_failed += 1,
        }
        state.error = result.err();
    }

    pub(crate) fn rebalanced(&self, pool: &Pool, rebalance: &Rebalance) {
        let summary = RebalanceSummary::of(rebalance);
        let mut all = locked(&self.rebalances);
        let recent = all.entry(pool.state.name.clone()).or_default();
        recent.push_front(summary);
        recent.truncate(REBALANCES_KEPT);
    }

    pub(crate) fn forget_pools_except(&self, snapshot: &Snapshot) {
        locked(&self.rebalances).retain(|pool, _| snapshot.pool(pool).is_some());
    }

    pub(super) fn status(&self) -> ServiceStatus {
        let status = locked(&self.status).clone();
        ServiceStatus { ready: status.ready && self.kubernetes.has_started.load(Relaxed), ..status }
    }

    pub(super) fn rebalances(&self, pool: &str) -> VecDeque<RebalanceSummary> {
        locked(&self.rebalances).get(pool).cloned().unwrap_or_default()
    }
}

#[derive(Default)]
pub(crate) struct KubernetesStatus {
    /// For each pool with a `kubernetes` line: why its members may be out of date, if they may.
    pub problems: ArcSwap<BTreeMap<String, Option<String>>>,
    /// Set for good once no line in service waits for its first pods.
    pub has_started: AtomicBool,
}

#[derive(Default)]
pub(crate) struct DnsStatus(Mutex<BTreeMap<String, NameState>>);

#[derive(Clone, Copy, Default)]
pub(super) struct NameState {
    pub failing: bool,
    pub failures: u64,
}

impl DnsStatus {
    /// Returns whether this result differs from the name's last.
    pub(crate) fn note(&self, name: &str, resolved: bool) -> bool {
        let mut names = locked(&self.0);
        let state = names.entry(name.to_owned()).or_default();
        state.failures += u64::from(!resolved);
        std::mem::replace(&mut state.failing, !resolved) == resolved
    }

    pub(crate) fn retain(&self, keep: impl Fn(&str) -> bool) {
        locked(&self.0).retain(|name, _| keep(name));
    }

    pub(super) fn names(&self) -> BTreeMap<String, NameState> {
        locked(&self.0).clone()
    }
}
