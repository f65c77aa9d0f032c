//! The calls into `balance` that may have to wait for the store or for a successor process, for
//! HTTP and TCP alike.

use std::time::Duration;

use http::HeaderMap;
use tokio::sync::oneshot;

use crate::balance::key::{self, Found, IdChange};
use crate::balance::{Backend, BackendId, Pool, Request, Selection};
use crate::clock::Time;
use crate::config::MissingKey;
use crate::proxy::failure::Failure;
use crate::telemetry::counters::WorkerId;

/// A backstop. The connection to the store times out after 250 ms, which releases every request.
const LOOKUP_TIMEOUT: Duration = Duration::from_millis(400);
const LEARN_TIMEOUT: Duration = Duration::from_millis(250);

/// Waits only for a key that is new to this replica, and only if the pool has a store that is up.
/// During an upgrade the old process also waits for the new one. A request with no key goes to `preferred` if that takes new keys.
#[inline]
pub(crate) async fn backend<'a>(
    pool: &'a Pool,
    key: Option<&Found<'_>>,
    preferred: Option<BackendId>,
    worker: WorkerId,
    mut now: Time,
) -> Result<Selection<'a>, Failure> {
    let mut request = match key {
        Some(key) => pool.request(key).preferring(preferred),
        None if pool.settings.missing_key == MissingKey::Reject => return Err(Failure::MissingKey),
        None => Request::Keyless(preferred),
    };
    let has_successor = pool.has_successor() && key.is_some();
    if has_successor {
        Box::pin(wait_for(pool.exchange(Some(&request)).into_iter(), LOOKUP_TIMEOUT)).await;
        now = Time::now();
    }
    if let Some(wait) =
        pool.claims(&mut request, now).map(|claims| Box::pin(wait_for(claims, LOOKUP_TIMEOUT)))
    {
        wait.await;
        now = Time::now();
    }
    let selection = pool.select(request, worker, now).ok_or(Failure::BackendDown)?;
    if has_successor {
        Box::pin(wait_for(pool.exchange(None).into_iter(), LEARN_TIMEOUT)).await;
    }
    Ok(selection)
}

/// Binds the ids that a response issues. If they must reach the store before the client gets them,
/// gives what to wait on.
#[inline]
pub(crate) fn learn(
    pool: &Pool,
    (request, response): (&HeaderMap, &HeaderMap),
    issuer: &Backend,
    worker: WorkerId,
) -> Option<impl Future<Output = ()> + use<>> {
    let (sources, keep) = (pool.learns.then_some(&pool.settings.key)?, pool.settings.sessions.keep);
    let mut claims = Vec::new();
    for source in sources.iter().filter(|source| source.learns(keep)) {
        if let Some(change) =
            key::id_change(source, pool.placement.algorithm(), (request, response))
        {
            claims.extend(pool.learn(&change, issuer.state.id, worker, Time::now()));
            claims.extend(pool.exchange(None));
        }
    }
    (!claims.is_empty()).then(|| Box::pin(wait_for(claims.into_iter(), LEARN_TIMEOUT)))
}

/// The same for ids from a response's body.
pub(crate) fn learn_ids(
    pool: &Pool,
    ids: &[Vec<u8>],
    issuer: &Backend,
    worker: WorkerId,
) -> Option<impl Future<Output = ()> + use<>> {
    let change = IdChange { issued: ids.iter().map(|id| (&**id, false)).collect(), replaced: None };
    let mut claims = pool.learn(&change, issuer.state.id, worker, Time::now());
    claims.extend(pool.exchange(None));
    (!claims.is_empty()).then(|| wait_for(claims.into_iter(), LEARN_TIMEOUT))
}

async fn wait_for(claims: impl Iterator<Item = oneshot::Receiver<()>>, timeout: Duration) {
    let one_by_one = async {
        for claim in claims {
            let _ = claim.await;
        }
    };
    let _ = tokio::time::timeout(timeout, one_by_one).await;
}
