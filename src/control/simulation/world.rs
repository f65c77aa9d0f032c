//! The fleet, its servers and its users, and what must be true of them after each second.

use std::cell::{Cell, RefCell};
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use super::file::{File, SERVERS, server_of};
use super::replica::{Replica, Surroundings, Task, step};
use super::users::{Client, SETTLING_TICKS, SLACK, Scene, Session, User, Visit};
use super::{below, one_in, pick};
use crate::balance::MoveReason;
use crate::balance::key::{self, HttpSources, Sources};
use crate::clock::Time;

const USERS: usize = 9;
/// How long a server that is well again may still count as down.
const RECOVERY: Duration = Duration::from_secs(4);

pub(super) struct World {
    pub surroundings: Rc<Surroundings>,
    pub replicas: Vec<Replica>,
    pub users: Vec<User>,
    /// Users come back with a chance of one in this many each second. Zero is never.
    pub pause: usize,
    pub is_running: [bool; SERVERS],
    pub fails_probe: [bool; SERVERS],
    /// Something that all servers share fails their probes, though they go on serving.
    pub all_fail_probes: bool,
    pub has_renamed: bool,
    pub is_split: bool,
    /// Whether the table holds other keys than the users' present ones.
    pub has_other_keys: bool,
    /// Connected ticks since anything but a request happened.
    pub calm_ticks: u32,
    pub moves: Vec<MoveReason>,
    pub is_verbose: bool,
    suspect_until: [Time; SERVERS],
}

impl World {
    pub(super) fn new(
        file: &File,
        skews: &[Duration],
        clients: &[Client],
        is_verbose: bool,
    ) -> Self {
        let now = Cell::new(Time::ZERO + Duration::from_secs(1_000_000));
        let surroundings = Rc::new(Surroundings {
            now,
            redis: RefCell::default(),
            passes_probe: [true; SERVERS].into(),
        });
        Self {
            replicas: skews
                .iter()
                .map(|&skew| Replica::start(file.clone(), skew, true, &surroundings))
                .collect(),
            surroundings,
            users: (0..USERS).map(|_| User::new(pick(clients))).collect(),
            pause: 2,
            is_running: [true; SERVERS],
            fails_probe: [false; SERVERS],
            all_fail_probes: false,
            has_renamed: false,
            is_split: false,
            has_other_keys: clients != [Client::Hashed],
            calm_ticks: 0,
            moves: Vec::new(),
            is_verbose,
            suspect_until: [Time::ZERO; SERVERS],
        }
    }

    pub(super) fn now(&self) -> Time {
        self.surroundings.now.get()
    }

    pub(super) fn let_pass(&mut self, millis: u64) {
        let now = self.now() + Duration::from_millis(millis);
        self.surroundings.now.set(now);
        let is_well = |server: usize| self.is_running[server] && !self.fails_probe[server];
        self.surroundings
            .passes_probe
            .set(std::array::from_fn(|server| is_well(server) && !self.all_fail_probes));
        for server in 0..SERVERS {
            // One that went down by itself cannot be seen to be back while all fail their probes.
            if !is_well(server) || self.all_fail_probes && now < self.suspect_until[server] {
                self.suspect_until[server] = now + RECOVERY;
            }
        }
    }

    pub(super) fn shortest_idle(&self) -> Duration {
        Duration::from_secs(self.replicas.iter().map(|replica| replica.file.idle).min().unwrap())
    }

    pub(super) fn sessions(&mut self) -> impl Iterator<Item = &mut Session> {
        self.users.iter_mut().filter_map(|user| user.session.as_mut())
    }

    pub(super) fn scene(&self, number: usize) -> Scene<'_> {
        Scene {
            replica: (number, &self.replicas[number]),
            now: self.now(),
            is_running: self.is_running,
            suspect_until: self.suspect_until,
            shortest_idle: self.shortest_idle(),
            largest_skew: self.replicas.iter().map(|replica| replica.skew).max().unwrap(),
            is_split: self.is_split,
        }
    }

    pub(super) fn visit(&mut self, number: usize, replica: usize, visit: Visit) {
        self.let_pass(3);
        let mut user = std::mem::replace(&mut self.users[number], User::new(Client::Pinned));
        let (token, pool) = (user.token.clone(), self.replicas[replica].pool());
        let untracked = || pool.state.counters.sum(|counters| &counters.untracked);
        let untracked_before = untracked();
        if self.is_verbose {
            println!(
                "{:?} user {number} {:?}, replica {replica}, {visit:?}, from {:?}",
                self.now(),
                user.client,
                user.session
            );
        }
        self.moves.extend(user.visit(visit, &self.scene(replica)));
        // A browser follows a page with its images, which is what marks a session as real.
        if user.session.is_some() && (user.token != token || user.client == Client::Hashed) {
            self.moves.extend(user.visit(Visit::Page, &self.scene(replica)));
        }
        // A made-up key may not push out a new id, so after a flood it can find no room.
        if untracked() > untracked_before && user.tunnel.is_none() && user.client != Client::Learned
        {
            assert!(self.has_other_keys, "no room for user {number}");
            user = User::new(user.client);
        }
        // A request that fails keeps its key live too.
        self.has_other_keys |= user.session.as_ref().is_none_or(|it| it.seen != self.now());
        let has_lost_session = user.session.is_none();
        self.users[number] = user;
        if has_lost_session {
            self.close_tunnel(number);
        }
    }

    pub(super) fn close_tunnel(&mut self, user: usize) {
        let (now, idle, user) = (self.now(), self.shortest_idle(), &mut self.users[user]);
        let Some(tunnel) = user.tunnel.take() else { return };
        tunnel.table.release(&tunnel.hold, now);
        if let Some(session) =
            user.session.as_mut().filter(|session| session.holder == Some(tunnel.replica))
        {
            (session.seen, session.idle_at) = (now, now + idle);
        }
    }

    /// One second, in which every link ticks, every backend is probed and some users come back,
    /// all in a random order.
    pub(super) fn tick(&mut self) {
        let began = self.now();
        let was_connected = self.replicas.iter().all(Replica::is_connected);
        self.sessions().for_each(|session| {
            session.unsettled_for = session.unsettled_for.saturating_sub(was_connected.into())
        });
        let mut ticks: Vec<Task> = self.replicas.iter().flat_map(Replica::ticks).collect();
        let mut probes: Vec<(usize, usize)> =
            (0..self.replicas.len() * SERVERS).map(|n| (n / SERVERS, n % SERVERS)).collect();
        let mut visitors: Vec<usize> =
            (0..USERS).filter(|_| self.pause > 0 && one_in(self.pause)).collect();
        while !(ticks.is_empty() && probes.is_empty() && visitors.is_empty()) {
            let turn = below(8 * ticks.len() + probes.len() + visitors.len());
            if turn < 8 * ticks.len() {
                if step(ticks[turn / 8].as_mut()) {
                    drop(ticks.swap_remove(turn / 8));
                }
            } else if turn < 8 * ticks.len() + probes.len() {
                let (replica, server) = probes.swap_remove(below(probes.len()));
                self.let_pass(1);
                self.replicas[replica].probe(server);
            } else {
                let visit = if one_in(12) { Visit::Login } else { Visit::Page };
                self.visit(
                    visitors.swap_remove(below(visitors.len())),
                    below(self.replicas.len()),
                    visit,
                );
            }
        }
        self.let_pass(1000 - self.now().since(began).as_millis() as u64);
        self.end_streams_and_count();
        self.calm_ticks = if was_connected { self.calm_ticks + 1 } else { 0 };
        if self.replicas[0].file.has_store && !self.replicas.iter().all(Replica::is_connected) {
            self.sessions().for_each(|session| session.unsettled_for = SETTLING_TICKS);
        }
        (0..self.replicas.len()).for_each(|replica| self.check_drains(replica));
        self.check_gauges();
    }

    fn end_streams_and_count(&mut self) {
        let now = self.now();
        for number in 0..USERS {
            let user = &self.users[number];
            let has_ended = user.tunnel.as_ref().is_some_and(|tunnel| {
                let backend = self.replicas[tunnel.replica].backend_on(tunnel.server);
                !self.is_running[tunnel.server]
                    || backend.is_none_or(|backend| backend.state.closes_at.get() <= now)
                    || user.session.as_ref().is_none_or(|session| session.server != tunnel.server)
            });
            if has_ended {
                self.close_tunnel(number);
            }
        }
        for pool in self.replicas.iter().map(Replica::pool) {
            pool.compact(now);
            pool.count_draining_keys(now);
        }
    }

    /// Where this user's next request through a replica would go, by its table alone.
    pub(super) fn peek(&self, user: &User, replica: usize) -> Option<usize> {
        let (pool, fields, uri) =
            (self.replicas[replica].pool(), user.fields(), http::Uri::from_static("/"));
        let http = Some(HttpSources { uri: &uri, headers: &fields, host: "", body: &[] });
        let sources = Sources { client: Ipv4Addr::LOCALHOST.into(), server_name: None, http };
        let found = key::find(&pool.settings.key, pool.placement.algorithm(), sources)?;
        pool.peek(&found, self.now()).map(server_of)
    }

    /// No backend is called safe to stop while a live key would go there. What another replica
    /// does takes a moment to be heard of.
    fn check_drains(&self, number: usize) {
        let (pool, now) = (self.replicas[number].pool(), self.now());
        for backend in
            pool.backends.iter().filter(|backend| pool.is_safe_to_stop(backend, now).is_ok())
        {
            for (index, user) in self.users.iter().enumerate() {
                let Some(session) =
                    user.session.as_ref().filter(|it| it.is_live(user.tunnel.is_some(), now))
                else {
                    continue;
                };
                let is_heard_of = self.calm_ticks >= SETTLING_TICKS && !self.is_split;
                let is_old_news =
                    is_heard_of && session.seen + SLACK <= now && session.unsettled_for == 0;
                let is_there = session.server == server_of(backend);
                let would_go =
                    |replica: usize| self.peek(user, replica) == Some(server_of(backend));
                let is_kept = (user.client != Client::Hashed || pool.settings.sessions.keep)
                    && now < backend.state.closes_at.get();
                let is_wrong = is_there && session.holder == Some(number) && would_go(number)
                    || is_there && is_old_news && (0..self.replicas.len()).any(would_go)
                    || is_there
                        && is_old_news
                        && is_kept
                        && session.rivals.iter().all(|rival| rival.server == session.server);
                assert!(
                    !is_wrong,
                    "user {index} is live on {}, which replica {number} calls safe at {now:?}: {session:?}",
                    backend.name()
                );
            }
        }
    }

    /// With one replica that has served every request, the users can count along.
    fn check_gauges(&self) {
        let ([replica], false) = (&self.replicas[..], self.has_other_keys) else { return };
        let (census, now) = (replica.pool().census(self.now()), self.now());
        let count = |server: Option<usize>, slack: Duration| {
            let sessions = self
                .users
                .iter()
                .filter_map(|user| Some((user.session.as_ref()?, user.tunnel.is_some())));
            let is_counted = |&(it, has_tunnel): &(&Session, bool)| {
                it.is_live(has_tunnel, now.before(slack)) && server.is_none_or(|on| on == it.server)
            };
            sessions.filter(is_counted).count() as u64
        };
        let recount = |server| count(server, Duration::ZERO)..=count(server, SLACK);
        assert!(recount(None).contains(&census.live), "keys_live is {} at {now:?}", census.live);
        for backend in &replica.pool().backends {
            assert!(
                recount(Some(server_of(backend))).contains(&census.keys_on(backend)),
                "backend_keys of {} is {} at {now:?}, not {:?}",
                backend.name(),
                census.keys_on(backend),
                recount(Some(server_of(backend)))
            );
        }
    }
}
