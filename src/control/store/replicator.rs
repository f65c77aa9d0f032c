//! Everything that a link does off the request path, in the order in which it does it. It has no
//! socket and no timer of its own, so the fleet simulation runs it as it is.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use redis::Value;
use tokio::sync::mpsc::UnboundedReceiver;

use super::heartbeat::{Heartbeats, members_version};
use super::renewal::Round;
use super::session::{EntryLifetimes, Environment, Interruption, Session, despite_gaps};
use super::sync::{Occasion, Synchronizer};
use crate::balance::{BackendId, Digest, Pool};
use crate::clock::Time;

/// One for each link. It outlasts connections.
pub(crate) struct Replicator {
    changes: UnboundedReceiver<Digest>,
    heartbeats: Heartbeats,
    synchronizer: Synchronizer,
    round: Round,
    /// What the entries in the store were written with.
    lifetimes: EntryLifetimes,
    names: (u64, HashMap<BackendId, String>),
    has_connected: bool,
    /// The store's when the table was last compared from the start.
    generation: Option<u64>,
}

impl Replicator {
    pub(crate) fn new(replica_id: String, changes: UnboundedReceiver<Digest>) -> Self {
        let (synchronizer, lifetimes, names, has_connected) = Default::default();
        let (heartbeats, round) = (Heartbeats::new(replica_id), Round::full(Time::ZERO));
        Self {
            changes,
            heartbeats,
            synchronizer,
            round,
            lifetimes,
            names,
            has_connected,
            generation: None,
        }
    }

    /// Call on each new connection. When it has worked, the link is up.
    pub(crate) async fn connect(
        &mut self,
        session: &Session<impl Environment>,
    ) -> Result<(), Interruption> {
        self.generation = None;
        despite_gaps(try_commands(session).await)?;
        despite_gaps(self.start_again(session).await)?;
        self.note_gaps(session);
        if !std::mem::replace(&mut self.has_connected, true) {
            // A replica that has just started may be the first to have the new file.
            let (pool, now) = (session.pool()?, session.now());
            for backend in
                pool.backends.iter().filter(|backend| !pool.is_known_to_all(backend, now))
            {
                backend.state.joins_at.set(now + *pool.settings.sessions.join_wait);
            }
        }
        session.link.up.store(true, Relaxed);
        Ok(())
    }

    async fn start_again(
        &mut self,
        session: &Session<impl Environment>,
    ) -> Result<(), Interruption> {
        let generation = session.environment.generation();
        self.round = Round::full(session.now());
        self.synchronizer = Synchronizer::new(session).await?;
        if self.has_connected {
            self.heartbeats.start_again(session.now());
        }
        self.heartbeats.send(session).await?;
        self.heartbeats.read(session, true).await?;
        self.generation = generation;
        self.follow_settings(session, true)
    }

    fn note_gaps(&self, session: &Session<impl Environment>) {
        let is_whole =
            self.generation.is_some() && self.generation == session.environment.generation();
        session.link.has_gaps.store(!is_whole, Relaxed);
    }

    /// Call every [`TICK`](super::session::TICK). Returns false if there is more to do at once.
    pub(crate) async fn tick(
        &mut self,
        session: &Session<impl Environment>,
    ) -> Result<bool, Interruption> {
        despite_gaps(self.coordinate(session).await)?;
        self.note_gaps(session);
        self.write_changes(session).await?;
        self.synchronizer.follow(session).await?;
        self.round.advance(session, &mut self.synchronizer).await
    }

    /// Tells the other replicas of this one, and hears of them.
    async fn coordinate(
        &mut self,
        session: &Session<impl Environment>,
    ) -> Result<(), Interruption> {
        let generation = session.environment.generation();
        if generation.is_some() && generation != self.generation {
            self.start_again(session).await?;
        } else if generation.is_some() && self.heartbeats.is_lost(session).await? {
            tracing::warn!(
                pool = session.link.pool_name,
                "the store has lost data; writing the table to it again"
            );
            self.start_again(session).await?;
        }
        self.heartbeats.send(session).await?;
        let (pool, now) = (session.pool()?, session.now());
        let is_changing =
            pool.backends.iter().any(|b| b.state.is_draining() || now < b.state.joins_at.get());
        let fleet_before = session.link.fleet.load_full();
        let findings = self.heartbeats.read(session, is_changing).await?;
        if findings.has_new_members {
            pool.note_dropped_by_peers((&fleet_before, &session.link.fleet.load()), now);
        }
        if findings.has_departures {
            self.note_uncounted_keys(session);
        }
        self.follow_settings(session, findings.has_departures || findings.has_new_members)?;
        if !self.heartbeats.is_settling(now) {
            admit_known_backends(&pool, now);
        }
        Ok(())
    }

    /// Writes out all that the store has yet to hear, and leaves the fleet.
    pub(crate) async fn finish(
        &mut self,
        session: &Session<impl Environment>,
    ) -> Result<(), Interruption> {
        self.write_changes(session).await?;
        self.round.hurry();
        while !self.round.advance(session, &mut self.synchronizer).await? {}
        self.synchronizer.follow(session).await?;
        despite_gaps(self.heartbeats.leave(session).await)
    }

    async fn write_changes(
        &mut self,
        session: &Session<impl Environment>,
    ) -> Result<(), Interruption> {
        let queued = std::iter::from_fn(|| self.changes.try_recv().ok());
        let changed: BTreeSet<Digest> = queued.collect();
        self.synchronizer.compare_digests(session, changed, Occasion::Change).await
    }

    /// Rewrites every entry if a lifetime has grown or a backend's stored name has changed.
    fn follow_settings(
        &mut self,
        session: &Session<impl Environment>,
        has_fleet_changed: bool,
    ) -> Result<(), Interruption> {
        let pool = session.pool()?;
        let (lifetimes, before) = (session.lifetimes(&pool), self.lifetimes);
        let is_renamed = (has_fleet_changed || members_version(&pool) != self.names.0)
            && self.update_names(session, &pool);
        if is_renamed || lifetimes.max(before) != before {
            self.round = Round::full(session.now());
        }
        // Entries keep the lifetime that they were given, so a shorter one counts only later.
        if lifetimes != before {
            self.note_uncounted_keys(session);
            self.lifetimes = lifetimes;
        }
        if self.round.is_full() {
            self.note_uncounted_keys(session);
        }
        let longer_elsewhere = lifetimes.idle - *pool.settings.sessions.idle;
        session.link.overhang.store(longer_elsewhere + 2 * lifetimes.renewal_delay());
        Ok(())
    }

    /// Returns whether any backend is now stored under another name than before.
    fn update_names(&mut self, session: &Session<impl Environment>, pool: &Pool) -> bool {
        let fleet = session.link.fleet.load();
        let name_of = |backend: &Arc<crate::balance::Backend>| {
            (backend.state.id, pool.common_name(backend, &fleet).to_owned())
        };
        let names = (members_version(pool), pool.backends.iter().map(name_of).collect());
        let (_, before) = std::mem::replace(&mut self.names, names);
        before.iter().any(|(id, was)| self.names.1.get(id).is_some_and(|is| is != was))
    }

    /// The store may hold live keys that no replica counts, until those have all expired.
    fn note_uncounted_keys(&self, session: &Session<impl Environment>) {
        let lifetime = self.lifetimes.idle + 2 * self.lifetimes.renewal_delay();
        session.link.uncounted_until.advance(session.now() + lifetime);
    }
}

/// A key that one replica sent to a newcomer would be sent elsewhere by one that has not heard of it.
fn admit_known_backends(pool: &Pool, now: Time) {
    let awaited = pool.backends.iter().filter(|backend| now < backend.state.joins_at.get());
    for backend in awaited.filter(|backend| pool.is_known_to_all(backend, now)) {
        backend.state.joins_at.set(now);
        let (pool, backend) = (&*pool.state.name, backend.name());
        tracing::info!(pool, backend, "every replica knows the backend, so it takes keys");
    }
}

/// Runs the commands that a quiet link would not, on entries that expire at once. A Redis that is
/// read-only, full, older than 7.0 or behind a narrow ACL answers a ping but refuses one of these.
async fn try_commands(session: &Session<impl Environment>) -> Result<(), Interruption> {
    let (names, mut commands) = (&session.names, redis::pipe());
    let (value, stream) = (names.members("trial"), names.backend_names("trial"));
    commands.cmd("SET").arg(&value).arg(&["", "PX", "1", "NX", "GET"]);
    commands
        .cmd("GETEX")
        .arg(&value)
        .arg(&["PX", "1"])
        .cmd("PTTL")
        .arg(&value)
        .cmd("GET")
        .arg(&value);
    commands
        .cmd("XADD")
        .arg(&stream)
        .arg(&["MAXLEN", "~", "1", "*", "", ""])
        .cmd("PEXPIRE")
        .arg(&stream)
        .arg(1);
    commands
        .cmd("XRANGE")
        .arg(&stream)
        .arg(&["-", "+", "COUNT", "1"])
        .srem(names.replicas(), "trial");
    session.send::<Vec<Value>>(&commands).await.map(drop)
}
