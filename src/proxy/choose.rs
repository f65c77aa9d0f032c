//! From a key to a backend, for HTTP and TCP alike.

use std::time::Duration;

use super::failure::Failure;
use crate::balance::{Pool, Selection};
use crate::clock::Time;
use crate::config::MissingKey;
use crate::placement::Key;
use crate::telemetry::counters::WorkerId;

/// The link gives up on the store sooner, and then lets every waiting request go.
const STORE_PATIENCE: Duration = Duration::from_millis(400);

/// Waits only for a key that is new to this replica, and only if the pool has a store that is up.
#[inline]
pub(super) async fn backend<'a>(
    pool: &'a Pool,
    key: Option<Key<'_>>,
    worker: WorkerId,
    mut now: Time,
) -> Result<Selection<'a>, Failure> {
    if key.is_none() && pool.settings.missing_key == MissingKey::Reject {
        return Err(Failure::MissingKey);
    }
    let key = key.map(|key| pool.digest(key));
    if let Some(settled) = pool.consult(key, now) {
        let _ = Box::pin(tokio::time::timeout(STORE_PATIENCE, settled)).await;
        now = Time::now();
    }
    pool.select(key, worker, now).ok_or(Failure::BackendDown)
}
