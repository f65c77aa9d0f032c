//! What ties the requests of one client connection to a backend when no key does.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;

use crate::balance::key::Found;
use crate::balance::key::issued::{Issued, random_ids};
use crate::balance::{BackendId, Pool};
use crate::clock::Time;
use crate::proxy::upstream::http1::{PrivateConnections, logs_in_connection};

/// A browser sends its first requests before any response has given it a cookie. They all come
/// within this time, and it keeps whichever cookie comes last.
const FIRST_REQUESTS: Duration = Duration::from_secs(2);
/// Bounds the search for an id that hashes to a given backend, to about a millisecond.
const MAX_DRAWS: usize = 20_000;
const MAX_REDRAWS: usize = 64;

/// Owned by the client connection. Most connections never need it, and hold only a pointer.
#[derive(Default)]
pub(super) struct Affinity(OnceCell<Box<State>>);

#[derive(Default)]
struct State {
    /// Set once the client has sent credentials that log in a connection.
    private: OnceCell<Rc<PrivateConnections>>,
    /// At most one for each pool.
    recent: RefCell<Vec<Recent>>,
}

struct Recent {
    pool: usize,
    backend: BackendId,
    at: Time,
}

fn identity(pool: &Pool) -> usize {
    Arc::as_ptr(&pool.state).addr()
}

impl Affinity {
    /// The backend connections that a request with these fields must use, if not the shared ones.
    #[inline]
    pub(super) fn private_connections(
        &self,
        headers: &HeaderMap,
    ) -> Option<Rc<PrivateConnections>> {
        let first_login =
            || logs_in_connection(headers).then(|| self.state().private.get_or_init(Rc::default));
        self.private().or_else(first_login).cloned()
    }

    fn private(&self) -> Option<&Rc<PrivateConnections>> {
        self.0.get()?.private.get()
    }

    fn state(&self) -> &State {
        self.0.get_or_init(Box::default)
    }

    /// Where a request that brings no key should go: to the backend that the connection is logged
    /// in on, or that has just had another such request.
    pub(super) fn backend_in(&self, pool: &Pool, now: Time) -> Option<BackendId> {
        let recent = self.0.get()?.recent.borrow();
        let recent = recent.iter().find(|recent| recent.pool == identity(pool))?;
        (self.private().is_some() || now < recent.at + FIRST_REQUESTS).then_some(recent.backend)
    }

    /// A request that brought no key has been answered by this backend.
    pub(super) fn note_answer(&self, pool: &Pool, backend: BackendId, now: Time) {
        if self.private().is_some() {
            self.remember(pool, backend, now);
        }
    }

    pub(super) fn remember(&self, pool: &Pool, backend: BackendId, at: Time) {
        let mut recent = self.state().recent.borrow_mut();
        recent.retain(|recent| recent.pool != identity(pool));
        recent.push(Recent { pool: identity(pool), backend, at });
    }

    /// Makes a new cookie's id one that leads to this connection's backend. Each request still gets
    /// an id of its own, since a proxy in front may share the connection between users.
    pub(super) fn steer(&self, pool: &Pool, found: &mut Found<'_>, now: Time) {
        let Found::Issued(Issued { id, is_new: true, .. }) = found else { return };
        let draws = || random_ids().take(MAX_DRAWS.min(64 * pool.backends.len()));
        let recent = self.backend_in(pool, now);
        if let Some(steered) =
            recent.and_then(|backend| pool.first_at_home_on(backend, draws(), now))
        {
            *id = steered.into();
            return;
        }
        // With failover off, an id whose owner is down has no backend. A new user can take another id.
        for other in draws().take(MAX_REDRAWS) {
            match (pool.peek(found, now), &mut *found) {
                (Some(first), _) => return self.remember(pool, first.state.id, now),
                (None, Found::Issued(Issued { id, .. })) => *id = other.into(),
                (None, _) => return,
            }
        }
    }
}
