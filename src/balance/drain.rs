//! When a draining backend is safe to stop. The answer is worked out anew each time that it is
//! asked for, so it is taken back as soon as it stops being true.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::backend::Backend;
use super::fleet::{Fleet, Peer, Release};
use super::pool::Pool;
use crate::clock::Time;

/// A request that began this shortly before a count may have written its key behind the count.
const COUNT_MARGIN: Duration = Duration::from_millis(500);
/// How far a deadline is put off at a time. It must outlast the wait for the next count.
const SUSPENSION: Duration = Duration::from_secs(3);

/// Why a backend is not safe to stop.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Busy {
    #[error("it is not draining")]
    NotDraining,
    #[error("no other backend is in service to take over, so it stands in")]
    NoSuccessor,
    #[error("it has requests or connections in flight")]
    InFlight,
    #[error("it has live keys, or had until a moment ago")]
    LiveKeys,
    #[error(
        "this process has run for less than sessions.idle, so it may not know all of its users"
    )]
    JustStarted,
    #[error("the store may still hold live keys for it")]
    StoredKeys,
    #[error("the store is down, so the other replicas cannot be asked")]
    StoreDown,
    #[error("another replica may still send keys to it")]
    OtherReplica,
    #[error("a replica of an older release has this backend, and does not say whether it needs it")]
    OlderRelease,
}

fn refuse(is_so: bool, reason: Busy) -> Result<(), Busy> {
    if is_so { Err(reason) } else { Ok(()) }
}

impl Pool {
    /// Call about once a second. It reads the whole table if a backend is draining.
    pub(crate) fn count_draining_keys(&self, now: Time) {
        self.suspend_deadlines(now);
        let census = std::cell::LazyCell::new(|| self.census(now));
        for backend in self.backends.iter().filter(|backend| backend.state.is_draining()) {
            if self.settings.holds_sessions() && census.has_keys_on(backend) {
                backend.state.busy_at.advance(now);
            }
            backend.state.counted_at.set(now);
        }
    }

    fn has_backend_in_service(&self, now: Time) -> bool {
        (0..self.backends.len()).any(|backend| self.is_in_service(backend, now))
    }

    /// While no other backend can serve, the draining ones stand in, even past their deadline.
    pub(super) fn suspend_deadlines(&self, now: Time) {
        if !self.has_backend_in_service(now) {
            let draining = self.backends.iter().filter(|backend| backend.state.is_draining());
            draining.for_each(|backend| backend.state.closes_at.advance(now + SUSPENSION));
        }
    }

    /// A replica that drops a backend stops counting its keys there, though the store still has them.
    pub(crate) fn note_dropped_by_peers(&self, (before, after): (&Fleet, &Fleet), now: Time) {
        for backend in &self.backends {
            let former_names = self.membership.former_names(backend.state.id);
            let lists = |peer: &&Peer| peer.name_for(backend, former_names).is_some();
            let is_empty = |peer: &Peer| {
                let release = peer.released.as_ref()?.get(peer.name_for(backend, former_names)?)?;
                Some(release.is_empty)
            };
            let listers = || before.peers.iter().filter(lists);
            if after.peers.iter().filter(lists).count() < listers().count()
                && listers().any(|peer| is_empty(peer) != Some(true))
            {
                backend.state.busy_at.advance(now + *self.settings.sessions.idle);
            }
        }
    }

    /// Whether this replica would send no live key to the backend. The others are told this.
    pub(crate) fn release(&self, backend: &Backend, now: Time) -> Result<Release, Busy> {
        let state = &backend.state;
        refuse(!state.is_draining(), Busy::NotDraining)?;
        refuse(state.in_flight() > 0, Busy::InFlight)?;
        refuse(!self.has_backend_in_service(now), Busy::NoSuccessor)?;
        let (emptiness, is_past_deadline) =
            (self.check_empty(backend, now), state.closes_at.get() <= now);
        emptiness.or_else(|reason| refuse(!is_past_deadline, reason))?;
        Ok(Release { is_empty: emptiness.is_ok(), is_past_deadline })
    }

    fn check_empty(&self, backend: &Backend, now: Time) -> Result<(), Busy> {
        let (state, idle) = (&backend.state, *self.settings.sessions.idle);
        if !self.settings.holds_sessions() {
            return Ok(());
        }
        refuse(state.counted_at.get() <= state.busy_at.get() + COUNT_MARGIN, Busy::LiveKeys)?;
        // A pinned cookie finds its backend through a replica that has never seen it.
        let may_have_strangers = self.settings.pins() || state.was_draining_at_start.load(Relaxed);
        refuse(may_have_strangers && now < self.state.started + idle, Busy::JustStarted)?;
        self.bindings.links(now).try_for_each(|link| {
            let outlived = state.busy_at.get() + link.overhang.load();
            refuse(now < outlived.max(link.uncounted_until.get()), Busy::StoredKeys)
        })
    }

    /// Whether no replica would send a live key to the backend. Without a store, this replica
    /// speaks only for itself.
    pub(crate) fn is_safe_to_stop(&self, backend: &Backend, now: Time) -> Result<(), Busy> {
        let mut releases = vec![self.release(backend, now)?];
        let former_names = self.membership.former_names(backend.state.id);
        for link in self.bindings.links(now) {
            refuse(!link.is_whole(), Busy::StoreDown)?;
            for peer in &link.fleet.load().peers {
                let Some(name) = peer.name_for(backend, former_names) else { continue };
                let released = peer.released.as_ref().ok_or(Busy::OlderRelease)?;
                releases.push(*released.get(name).ok_or(Busy::OtherReplica)?);
            }
        }
        // A key that one replica has given up at its deadline could still come through another.
        let are_all = |is_so: fn(&Release) -> bool| releases.iter().all(is_so);
        refuse(!are_all(|it| it.is_empty) && !are_all(|it| it.is_past_deadline), Busy::OtherReplica)
    }
}
