//! The changes that a pool's placement has been through.

use std::sync::Arc;

use crate::clock::Time;
use crate::config::BackendAddress;
use crate::placement::{Diff, Placement, Tally};

/// One change of placement.
pub(crate) struct Rebalance {
    pub unix_seconds: f64,
    /// `None` where there is no key space to measure.
    pub diff: Option<Diff>,
    pub ideal: f64,
}

impl Rebalance {
    pub(super) fn between(old: &Placement, new: &Placement, unix_seconds: f64) -> Self {
        let diff = old.diff(new);
        let unmeasured = || Tally::new(old, new).into_diff().ideal();
        Self { unix_seconds, ideal: diff.as_ref().map_or_else(unmeasured, Diff::ideal), diff }
    }
}

/// A placement that was replaced. It tells where keys were that were not live when they moved.
pub(super) struct FormerPlacement {
    pub placement: Arc<Placement>,
    /// In the order of the placement's backends.
    pub addresses: Vec<BackendAddress>,
    pub replaced_at: Time,
}
