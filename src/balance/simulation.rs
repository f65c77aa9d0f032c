//! The promise of `sessions.keep`, held against random edits, failures and traffic on a virtual
//! clock. The model knows only what a user would: who served each key last, and when.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{Hold, HoldKind, Member, Outcome, Pool, Status, Transport};
use crate::clock::Time;
use crate::config::{Config, Source};
use crate::placement::Key;
use crate::telemetry::counters::WorkerId;

const IDLE: Duration = Duration::from_secs(60);
const DEADLINE: Duration = Duration::from_secs(600);
const KEYS: usize = 40;
const BACKENDS: usize = 5;
/// Unlike enough to deal the keys out anew, and quick to build and to diff.
const VNODES: [u32; 3] = [20, 1, 5];

#[derive(Clone, Debug)]
enum Step {
    /// `None` removes the backend, and 0 drains it.
    Weigh(usize, Option<u32>),
    Switch(usize),
    SetHealth(usize, bool),
    /// Every key whose bit is set makes a request, this many times, some seconds apart.
    Traffic(u64, u8),
    ToggleTunnel(usize),
    Wait(u64),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        3 => (0..BACKENDS, prop::option::of(0..4u32)).prop_map(|(b, weight)| Step::Weigh(b, weight)),
        1 => (0..VNODES.len()).prop_map(Step::Switch),
        2 => (0..BACKENDS, any::<bool>()).prop_map(|(b, up)| Step::SetHealth(b, up)),
        8 => (any::<[u64; 3]>(), 1..20u8).prop_map(|([a, b, c], rounds)| Step::Traffic(a | b | c, rounds)),
        2 => (0..KEYS).prop_map(Step::ToggleTunnel),
        1 => (0..90u64).prop_map(Step::Wait),
    ]
}

struct Session {
    backend: String,
    seen: Time,
    /// When it was last served at home. Its home cannot have changed any earlier.
    at_home: Time,
}

struct World {
    now: Time,
    weights: [Option<u32>; BACKENDS],
    placement: usize,
    slow_start: u64,
    pool: Option<Pool>,
    sessions: HashMap<usize, Session>,
    tunnels: HashMap<usize, Hold>,
}

impl World {
    fn pool(&self) -> &Pool {
        self.pool.as_ref().unwrap()
    }

    fn reload(&mut self) {
        let line = |(b, weight): (usize, &Option<u32>)| {
            Some(format!("{{address: 'b{b}:1', weight: {}}}", (*weight)?))
        };
        let lines: Vec<String> = self.weights.iter().enumerate().filter_map(line).collect();
        let text = format!(
            "listeners: 1\npools: {{p: {{backends: [{}], placement: {{algorithm: ring, vnodes: {}}},
              slow_start: {}s, health: {{active: false}},
              sessions: {{keep: true, idle: 60s, deadline: 600s, capacity: 1000}}}}}}",
            lines.join(","), VNODES[self.placement], self.slow_start
        );
        // A file with no backend to take keys is refused, and changes nothing.
        let Ok(mut config) = Config::parse(text.as_bytes(), Path::new("")) else { return };
        let settings = config.pools.remove("p").unwrap();
        let member = |line: &crate::config::Backend| {
            let Source::Address(address) = &line.source else { unreachable!() };
            Member { placed: line.placed_at(address, 1), address: address.clone(), sockets: vec![] }
        };
        let members: Vec<Member> = settings.backends.iter().map(member).collect();
        let mut next = Pool::new(
            "p",
            settings,
            &members,
            Transport::default(),
            self.pool.as_ref(),
            1,
            self.now,
        )
        .unwrap();
        next.take_over(self.pool.as_ref(), self.now);
        self.pool = Some(next);
    }

    fn request(&mut self, key: usize, opens_tunnel: bool) -> Outcome {
        let (pool, now, text) = (self.pool.as_ref().unwrap(), self.now, format!("user-{key}"));
        let selection =
            pool.select(Some(pool.digest(Key::Text(text.as_bytes()))), WorkerId(0), now).unwrap();
        let (backend, outcome) = (selection.backend().name().to_owned(), selection.outcome());
        let has_tunnel = self.tunnels.contains_key(&key);
        let live =
            self.sessions.remove(&key).filter(|session| has_tunnel || now < session.seen + IDLE);
        if let Some(session) = live.as_ref().filter(|session| session.backend != backend) {
            let last = pool.backends.iter().find(|last| last.name() == session.backend);
            let overdue = !has_tunnel
                && now + Duration::from_secs(2) >= session.at_home + DEADLINE.mul_f64(0.75);
            let excused = last.is_none_or(|last| {
                !last.health().is_up()
                    || overdue
                    || now >= last.state.drained_since.get() + DEADLINE
            });
            assert!(
                excused,
                "{text} was taken from {} to {backend} ({outcome:?})",
                session.backend
            );
        }
        // A key that has only just gone idle may still be kept, since times are stored coarsely.
        let at_home = if outcome == Outcome::Kept {
            live.map_or(Time::ZERO, |session| session.at_home)
        } else {
            now
        };
        self.sessions.insert(key, Session { backend, seen: now, at_home });
        if opens_tunnel {
            self.tunnels.insert(key, selection.hold(HoldKind::Tunnel).unwrap());
        }
        outcome
    }

    fn close_tunnel(&mut self, key: usize) -> bool {
        let Some(hold) = self.tunnels.remove(&key) else { return false };
        self.pool().live.release(&hold, self.now);
        self.sessions.get_mut(&key).unwrap().seen = self.now;
        true
    }

    fn set_health(&self, name: Option<usize>, status: Status) {
        let named = self
            .pool()
            .backends
            .iter()
            .filter(|b| name.is_none_or(|name| b.name() == format!("b{name}:1")));
        named.for_each(|backend| backend.mark(status, "", self.now));
    }

    fn take(&mut self, step: Step) {
        self.now = self.now + Duration::from_millis(730);
        match step {
            Step::Weigh(backend, weight) => {
                self.weights[backend] = weight;
                self.reload();
            }
            Step::Switch(placement) => {
                self.placement = placement;
                self.reload();
            }
            Step::SetHealth(backend, up) => {
                self.set_health(Some(backend), if up { Status::Up } else { Status::Down })
            }
            Step::Traffic(keys, rounds) => (0..rounds).for_each(|_| {
                (0..KEYS)
                    .filter(|key| keys >> key & 1 == 1)
                    .for_each(|key| _ = self.request(key, false));
                self.now = self.now + IDLE / 6;
            }),
            Step::ToggleTunnel(key) => {
                _ = self.close_tunnel(key) || self.request(key, true) == Outcome::Kept
            }
            Step::Wait(seconds) => self.now = self.now + Duration::from_secs(seconds),
        }
    }
}

fn world(slow_start: u64) -> World {
    let (pool, sessions, tunnels) = Default::default();
    let (now, weights) = (Time::ZERO + DEADLINE, [Some(1), Some(1), Some(1), None, None]);
    let mut world = World { now, weights, placement: 0, slow_start, pool, sessions, tunnels };
    world.reload();
    world
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_live_key_moves_without_cause_and_all_end_at_their_owner(
        slow_start in prop::sample::select(&[0, 0, 45][..]),
        steps in prop::collection::vec(step(), 1..60),
    ) {
        let mut world = world(slow_start);
        steps.into_iter().for_each(|step| world.take(step));

        world.set_health(None, Status::Up);
        (0..KEYS).for_each(|key| _ = world.close_tunnel(key));
        world.take(Step::Traffic(u64::MAX, 66));
        prop_assert!((0..KEYS).all(|key| world.request(key, false) == Outcome::Owner));
    }
}

#[test]
fn kept_keys_go_home_over_the_last_quarter_of_the_deadline() {
    let mut world = world(0);
    let kept_now = |world: &mut World| {
        (0..800).filter(|&key| world.request(key, false) == Outcome::Kept).count()
    };
    kept_now(&mut world);
    world.take(Step::Weigh(3, Some(3)));
    let each_half_minute = |_| {
        world.now = world.now + Duration::from_secs(30);
        kept_now(&mut world)
    };
    let kept: Vec<usize> = (1..=20).map(each_half_minute).collect();
    assert!(kept[0] > 300 && kept[..15].iter().all(|&count| count == kept[0]), "{kept:?}");
    assert!(
        kept[14..].windows(2).all(|pair| pair[0] - pair[1] < kept[0] / 3) && kept[19] == 0,
        "{kept:?}"
    );
}
