//! The rules of selection, one at a time, on a pool with a virtual clock and no sockets.

mod bindings;
mod moves;
mod order;
mod store;

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::key::Found;
use super::*;
use crate::clock::{Time, WallClock};
use crate::config::{self, Config, Source};
use crate::telemetry::counters::WorkerId;

const KEEP: &str = "sessions: {keep: true}";

impl Member {
    /// For a line that has an address, which is not resolved.
    pub(crate) fn at_address(line: &config::Backend) -> Self {
        let Source::Address(address) = &line.source else { unreachable!() };
        let placed = line.placed_at(address, 1);
        Self { readiness: None, placed, address: address.clone(), sockets: Vec::new() }
    }
}

struct Fixture {
    pool: Pool,
    now: Time,
}

/// `backends` are names. One that ends in `-` is drained.
fn build(backends: &str, settings: &str, previous: Option<&Pool>, now: Time) -> Pool {
    let line = |word: &str| {
        let (name, drain) = (word.trim_end_matches('-'), word.ends_with('-'));
        format!("{{name: {name}, address: '{name}.test:80', drain: {drain}}},")
    };
    let backends: String = backends.split(' ').map(line).collect();
    let key = if settings.contains("key:") { "" } else { "key: path," };
    let text = format!(
        "listeners: 1\npools: {{web: {{backends: [{backends}], placement: {{algorithm: ring}}, {key} {settings}}}}}"
    );
    let settings = Config::parse(text.as_bytes(), Path::new("")).unwrap().pools["web"].clone();
    let spec = PoolSpec {
        name: "web",
        members: &settings.backends.iter().map(Member::at_address).collect::<Vec<_>>(),
        settings,
        transport: Transport::default(),
        workers: 1,
        clock: WallClock::showing(Duration::from_secs(1_800_000_000), now),
        restored: None,
    };
    let mut pool = Pool::new(spec, previous, now).unwrap();
    let newcomers = pool.backends.iter().filter(|it| it.health().status() == Status::New);
    newcomers.for_each(|backend| backend.admit(now));
    pool.take_over(previous, now);
    pool
}

fn found(key: &str) -> Found<'_> {
    Found::Text(key.as_bytes().into())
}

/// A key whose order, among just these backends, is as they are written.
fn key_with_order(backends: &str) -> String {
    let pool = Fixture::new(backends, "").pool;
    let has_order = |key: &String| {
        let order = pool.placement.order_at(pool.placement.locate(found(key).key()));
        order.map(|backend| pool.backends[backend].name()).eq(backends.split(' '))
    };
    (0..1000).map(|number| format!("key-{number}")).find(has_order).unwrap()
}

impl Fixture {
    fn new(backends: &str, settings: &str) -> Self {
        let now = Time::ZERO + Duration::from_secs(400 * 24 * 60 * 60);
        Self { pool: build(backends, settings, None, now), now }
    }

    fn reload(&mut self, backends: &str, settings: &str) {
        self.pass(1);
        self.pool = build(backends, settings, Some(&self.pool), self.now);
    }

    fn pass(&mut self, seconds: u64) {
        self.now = self.now + Duration::from_secs(seconds);
    }

    fn backend(&self, name: &str) -> &Backend {
        self.pool.backends.iter().find(|backend| backend.name() == name).unwrap()
    }

    fn set_status(&mut self, name: &str, status: Status) {
        self.pass(1);
        self.backend(name).health().set(status, self.now);
    }

    fn try_select(&self, key: &Found<'_>) -> Option<Selection<'_>> {
        self.pool.select(self.pool.request(key), WorkerId(0), self.now)
    }

    fn select(&self, key: &str) -> Selection<'_> {
        self.try_select(&found(key)).unwrap()
    }

    /// A request that its first backend answers.
    fn visit(&self, key: &str) -> (&str, Outcome) {
        let mut selection = self.select(key);
        selection.served(|| self.now);
        (selection.backend().name(), selection.outcome())
    }

    fn binding(&self, key: &str) -> Binding {
        let digests = self.pool.bindings.digests(key.as_bytes());
        self.pool.bindings.get(&digests, self.pool.lifetimes(self.now)).unwrap()
    }

    /// The reasons that have been counted, each as often as it was.
    fn moves(&self) -> Vec<MoveReason> {
        let count = |reason| self.pool.state.counters.sum(|it| &it.moves[reason as usize]);
        MoveReason::ALL.into_iter().flat_map(|it| vec![it; count(it) as usize]).collect()
    }

    /// Plays the store's end of the link.
    fn connect_store(&self) -> Inbox {
        let link = self.pool.bindings.link().unwrap();
        link.up.store(true, Relaxed);
        link.take_inbox().unwrap()
    }
}

fn with_secret(secret: &str) -> String {
    format!("sessions: {{keep: true, store: 'redis://store.test', join_wait: 0s, {secret}}}")
}

/// The keys whose changes the store has heard of since the last call.
fn changes(inbox: &mut Inbox) -> std::collections::BTreeSet<Digest> {
    std::iter::from_fn(|| inbox.changes.try_recv().ok()).collect()
}
