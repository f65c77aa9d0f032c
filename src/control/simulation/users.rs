//! The users, and the rule that they hold the fleet to: the table of reasons in `docs/failures.md`.
//! A user knows only who served them, when, and what has happened to the fleet meanwhile.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, Uri};

use super::file::{DEADLINE, REMEMBER, SERVERS, server_of};
use super::replica::Replica;
use crate::balance::key::{self, Found, HttpSources, Sources, issued};
use crate::balance::{Attempt, BindingTable, Fault, Hold, HoldKind, MoveReason, Outcome, Request};
use crate::clock::Time;
use crate::telemetry::counters::WorkerId;

/// Connected ticks after which every replica has heard of a change.
pub(super) const SETTLING_TICKS: u32 = 5;
/// The table's times are coarse, and the store's are whole seconds.
pub(super) const SLACK: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Client {
    /// Sends a key of its own.
    Hashed,
    /// Takes the id that the app issues.
    Learned,
    /// Takes Stickler's cookie.
    Pinned,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Visit {
    Page,
    /// The app issues a new id.
    Login,
    Tunnel,
    /// The backend does not answer in time.
    SlowReport,
}

pub(super) struct User {
    pub client: Client,
    /// The key, or the cookie's value.
    pub token: Option<String>,
    pub session: Option<Session>,
    pub tunnel: Option<Tunnel>,
}

#[derive(Debug)]
pub(super) struct Session {
    pub server: usize,
    pub seen: Time,
    /// From when it is no longer live.
    pub idle_at: Time,
    /// The request before the last fifth of `idle`, which is what a crash leaves in the store.
    pub renewed: Time,
    /// Its deadline cannot count from before this.
    pub at_home: Time,
    /// The replica that served it last, unless that has stopped since.
    pub holder: Option<usize>,
    /// Connected ticks until the store and every replica have it right.
    pub unsettled_for: u32,
    /// Whether it is no longer anywhere but in the tables of replicas that served it earlier.
    pub may_be_lost: bool,
    /// Where it has been bound since the replicas last agreed.
    pub rivals: Vec<Rival>,
}

#[derive(Debug)]
pub(super) struct Rival {
    pub server: usize,
    /// The binding was made between these. A replica that serves it later may have made it again.
    made: (Time, Time),
}

pub(super) struct Tunnel {
    pub replica: usize,
    pub server: usize,
    pub table: Arc<BindingTable>,
    pub hold: Hold,
}

/// What a request meets.
pub(super) struct Scene<'a> {
    pub replica: (usize, &'a Replica),
    pub now: Time,
    pub is_running: [bool; SERVERS],
    /// Until when each may count as down, for having been dead or having failed probes alone.
    pub suspect_until: [Time; SERVERS],
    pub shortest_idle: Duration,
    pub largest_skew: Duration,
    /// A replica has restarted since a secret or a name changed, and so does not know the former one.
    pub is_split: bool,
}

impl Session {
    fn add_rival(&mut self, server: usize, now: Time) {
        match self.rivals.iter_mut().find(|rival| rival.server == server) {
            Some(rival) => rival.made.1 = now,
            None => self.rivals.push(Rival { server, made: (now, now) }),
        }
    }

    pub(super) fn is_live(&self, has_tunnel: bool, now: Time) -> bool {
        has_tunnel || now < self.idle_at
    }
}

impl User {
    pub(super) fn new(client: Client) -> Self {
        let token = (client == Client::Hashed).then(|| format!("{:x}", crate::random::bits()));
        Self { client, token, session: None, tunnel: None }
    }

    pub(super) fn fields(&self) -> HeaderMap {
        let field = |token: &String| match self.client {
            Client::Hashed => ("x-user".parse().unwrap(), token.parse().unwrap()),
            Client::Learned => (COOKIE, format!("sid={token}").parse().unwrap()),
            Client::Pinned => (COOKIE, format!("lb={token}").parse().unwrap()),
        };
        self.token.iter().map(field).collect()
    }

    /// Makes a request as `proxy` would. Gives the reason if that moved a live key.
    pub(super) fn visit(&mut self, visit: Visit, scene: &Scene<'_>) -> Option<MoveReason> {
        let ((number, replica), now, worker) = (scene.replica, scene.now, WorkerId(0));
        let (pool, fields, uri) = (replica.pool(), self.fields(), Uri::from_static("/"));
        let http = Some(HttpSources { uri: &uri, headers: &fields, host: "", body: &[] });
        let sources = Sources { client: Ipv4Addr::LOCALHOST.into(), server_name: None, http };
        let found = key::find(&pool.settings.key, pool.placement.algorithm(), sources);
        let found = found.filter(|_| self.client != Client::Learned || self.token.is_some());

        let mut request =
            found.as_ref().map_or(Request::Keyless(None), |found| pool.request(found));
        pool.claims(&mut request, now)
            .into_iter()
            .flatten()
            .for_each(|_waits| replica.settle_claims());
        let mut selection = pool.select(request, worker, now);
        let (mut first_choice, user) =
            (None, selection.as_ref().and_then(|it| it.digest()).map_or(0, |it| it.number()));
        let attempt =
            Attempt { worker, began: now, user, target: (visit == Visit::SlowReport).into() };
        while let Some(trying) = &mut selection {
            let backend = trying.backend();
            first_choice.get_or_insert((server_of(backend), trying.outcome()));
            if !scene.is_running[server_of(backend)] {
                backend.note_fault((Fault::Unreachable, ""), attempt, &pool.settings, now);
                selection.take_if(|trying| !trying.retry(now));
            } else if visit == Visit::SlowReport {
                backend.note_fault((Fault::NoResponse, ""), attempt, &pool.settings, now);
                selection = None;
            } else {
                backend.note_answer(attempt, &pool.settings, || now);
                trying.served(|| now);
                break;
            }
        }
        let Some(selection) = selection else {
            // The user has seen an error, and what the request left behind is not for them to know.
            if first_choice.map(|(server, _)| server)
                != self.session.as_ref().map(|session| session.server)
            {
                (self.session, self.token) = (None, Self::new(self.client).token);
            }
            return None;
        };

        let (served, mut bound) =
            (server_of(selection.backend()), server_of(selection.bound_backend()));
        assert!(
            served == bound || now < scene.suspect_until[bound],
            "served by {served} while {bound} is well"
        );
        assert!(
            pool.settings.failover || found.is_none() || served == bound,
            "failed over although that is off"
        );
        let reason = self.judge(bound, scene);
        let has_lost_session = self.session.as_ref().is_none_or(|session| session.server != served)
            || !self.is_remembered(now);
        if visit == Visit::Tunnel && self.tunnel.is_none() && !has_lost_session {
            let table = pool.bindings.table.clone();
            self.tunnel = selection.hold(HoldKind::Tunnel, now).map(|hold| Tunnel {
                replica: number,
                server: bound,
                table,
                hold,
            });
        }
        if let Some(Found::Issued(cookie)) = &found {
            self.token =
                String::from_utf8(issued::pinned_value(&cookie.id, selection.bound_backend().tag))
                    .ok();
        }
        if self.client == Client::Learned
            && self.tunnel.is_none()
            && (visit == Visit::Login || has_lost_session)
        {
            let id = format!("{:x}", crate::random::bits());
            let response =
                HeaderMap::from_iter([(SET_COOKIE, format!("sid={id}").parse().unwrap())]);
            let change = key::id_change(
                &pool.settings.key[1],
                pool.placement.algorithm(),
                (&fields, &response),
            );
            let _waits = pool.learn(&change.unwrap(), selection.backend().state.id, worker, now);
            replica.settle_claims();
            (self.token, self.session, bound) = (Some(id), None, served);
        }
        self.record(
            bound,
            first_choice.is_some_and(|(_, outcome)| outcome == Outcome::Owner),
            scene,
        );
        // A new key is claimed for the first backend that is tried, and the retry is told later.
        if let Some(((tried, _), session)) =
            first_choice.zip(self.session.as_mut()).filter(|((tried, _), _)| *tried != bound)
        {
            session.add_rival(tried, now);
            session.unsettled_for = SETTLING_TICKS;
        }
        reason
    }

    /// Whether this replica's own table must have the key.
    fn is_held_by(&self, replica: usize, now: Time) -> bool {
        self.session.as_ref().is_some_and(|session| {
            let expires = if self.client == Client::Learned {
                session.seen + REMEMBER
            } else {
                session.idle_at
            };
            session.holder == Some(replica) && now < expires
        })
    }

    fn is_remembered(&self, now: Time) -> bool {
        self.session.as_ref().is_some_and(|session| match self.client {
            Client::Hashed => session.is_live(self.tunnel.is_some(), now),
            Client::Learned => self.tunnel.is_some() || now < session.seen + REMEMBER,
            Client::Pinned => true,
        })
    }

    /// Panics if a live key is now bound to `server` for none of the listed reasons.
    fn judge(&self, server: usize, scene: &Scene<'_>) -> Option<MoveReason> {
        let session = self
            .session
            .as_ref()
            .filter(|session| session.server != server && self.is_remembered(scene.now))?;
        let ((number, replica), now) = (scene.replica, scene.now);
        let may_leave = |former: usize| {
            let Some(backend) = replica.backend_on(former) else {
                return Some(MoveReason::Rebalance);
            };
            let closes_at = backend.state.closes_at.get();
            let is_held = self.tunnel.as_ref().is_some_and(|tunnel| {
                tunnel.server == former
                    && (tunnel.replica == number
                        || self.client != Client::Pinned
                            && session.unsettled_for == 0
                            && !scene.is_split)
            });
            let since = if self.client == Client::Hashed {
                session.at_home
            } else {
                closes_at.before(DEADLINE)
            };
            if replica.file.failover && now < scene.suspect_until[former] {
                Some(MoveReason::Failover)
            } else if closes_at <= now
                || !is_held && since + DEADLINE.mul_f64(0.75) <= now + SLACK + scene.largest_skew
            {
                Some(MoveReason::Deadline)
            } else if self.client == Client::Hashed && !replica.file.keep {
                let has_recovered = replica.pool().changed_at < session.seen;
                Some(if has_recovered { MoveReason::Recovery } else { MoveReason::Rebalance })
            } else {
                None
            }
        };
        let is_stored = self.client != Client::Pinned;
        let is_unshared = session.unsettled_for > 0 || !replica.is_connected() || scene.is_split;
        // Once the replicas have settled, only the newest of the rival bindings may stand.
        let newest = session.rivals.iter().map(|rival| rival.made.0).max().unwrap_or_default();
        let is_rival = |rival: &&Rival| {
            is_unshared
                || session.may_be_lost
                || newest <= rival.made.1 + SLACK + scene.largest_skew
        };
        let mut rivals = session.rivals.iter().filter(is_rival).filter(|_| is_stored);
        let followed = rivals
            .any(|rival| rival.server == server || may_leave(rival.server).is_some())
            .then_some(MoveReason::Replica);
        let is_unknown_here = session.may_be_lost || is_unshared && !self.is_held_by(number, now);
        let reason = may_leave(session.server)
            .or(followed)
            .or((is_stored && is_unknown_here).then_some(MoveReason::Forgotten));
        Some(reason.unwrap_or_else(|| {
            panic!(
                "a {:?} key went to {server} through replica {number} at {now:?}: {session:?}",
                self.client
            )
        }))
    }

    fn record(&mut self, server: usize, is_at_owner: bool, scene: &Scene<'_>) {
        let ((number, replica), now) = (scene.replica, scene.now);
        let (was_remembered, was_held) = (self.is_remembered(now), self.is_held_by(number, now));
        let had_session = self.session.is_some();
        let session = self.session.get_or_insert_with(|| {
            let (renewed, at_home, rivals) = (now, now, Vec::new());
            Session {
                server,
                seen: now,
                idle_at: now,
                renewed,
                at_home,
                holder: None,
                unsettled_for: 0,
                may_be_lost: false,
                rivals,
            }
        });
        let is_shared = replica.is_connected() && !scene.is_split;
        if is_shared && session.unsettled_for == 0 && was_remembered && !session.may_be_lost {
            session.rivals.retain(|rival| [session.server, server].contains(&rival.server));
        }
        let is_blind = !was_held && (!is_shared || session.unsettled_for > 0);
        if session.server != server || !was_remembered || is_blind {
            session.add_rival(server, now);
        }
        if session.server != server
            || !is_shared
            || !was_remembered && had_session
            || session.may_be_lost
        {
            session.unsettled_for = SETTLING_TICKS;
        }
        if is_at_owner && session.server == server && scene.is_alone() {
            session.at_home = now;
        }
        if session.seen + scene.shortest_idle / 5 + SLACK <= now {
            session.renewed = session.seen;
        }
        (session.server, session.seen, session.idle_at) = (server, now, now + scene.shortest_idle);
        session.holder = Some(number);
        // A lost id that hashes to its backend by luck has not been learned again.
        session.may_be_lost =
            self.client == Client::Learned && (session.may_be_lost || is_blind && was_remembered);
    }
}

impl Scene<'_> {
    /// With other replicas, a key may be at home here and kept there.
    fn is_alone(&self) -> bool {
        !self.replica.1.file.has_store
    }
}
