use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::blocks::Kind;
use super::dump::{self, Dump};
use super::{Restored, records, restore};
use crate::balance::{Follower, Member, Pool, PoolSpec, Transport, key};
use crate::clock::{Time, WallClock};
use crate::config::Config;
use crate::control::discovery::SavedDiscovery;
use crate::telemetry::counters::WorkerId;

const KEYS: usize = 150;
/// A file in format 1, and when it was written, in seconds since 1970.
const SAMPLE: (&[u8], u64) = (include_bytes!("../../../tests/samples/state-1.bin"), 1_798_106_597);

/// A pool in service, with backends of these names.
fn pool(
    names: &str,
    previous: Option<&Pool>,
    restored: &Restored,
    (clock, now): (WallClock, Time),
) -> Pool {
    let line = |name: char| format!("{{name: {name}, address: '127.0.0.1:{}'}}", name as u32);
    let lines = names.chars().map(line).collect::<Vec<_>>().join(",");
    let text = format!(
        "listeners: [{{address: ':1'}}]\npools: {{web: {{key: {{header: X}}, health: {{active: false}}, \
         sessions: {{keep: true, capacity: 1000}}, backends: [{lines}]}}}}"
    );
    let settings =
        Config::parse(text.as_bytes(), Path::new("c.yaml")).unwrap().pools["web"].clone();
    let members: Vec<Member> = settings.backends.iter().map(Member::at_address).collect();
    let (transport, restored) = (Transport::default(), restored.pools.first().cloned());
    let spec = PoolSpec {
        name: "web",
        settings,
        members: &members,
        transport,
        workers: 1,
        clock,
        restored,
    };
    let mut pool = Pool::new(spec, previous, now).unwrap();
    pool.take_over(previous, now);
    pool
}

/// The names of the backends that serve the keys, one letter each.
fn visit(pool: &Pool, now: Time) -> String {
    let serve = |number: usize| {
        let text = format!("user-{number}");
        let found = key::typed(text.as_bytes(), &pool.settings, pool.placement.algorithm());
        pool.select(pool.request(&found), WorkerId(0), now).unwrap().backend().name().to_owned()
    };
    (0..KEYS).map(serve).collect()
}

/// A dump, and a log of two changes of the pool. Gives where the keys were at each stage too.
fn history(time @ (clock, now): (WallClock, Time)) -> (Vec<u8>, [String; 3]) {
    let (none, discovery, mut file) = (Restored::default(), SavedDiscovery::default(), Vec::new());
    let first = pool("abc", None, &none, time);
    let (table, at_first) = (Arc::clone(&first.bindings.table), visit(&first, now));
    table.track_for_disk(first.saving_step());
    let description = dump::describe(&[&first], &discovery, now);
    Dump::begin(&mut file, &[&first], &description, now).advance(&mut file, usize::MAX, now);
    Dump::end(&mut file, &description, Kind::Complete, now);
    let mut change = |names, previous: &Pool| {
        let next = pool(names, Some(previous), &none, time);
        let served = visit(&next, now);
        file.extend(dump::describe(&[&next], &discovery, now));
        records::write(&mut file, table.serial, &table.take_changes(Follower::Disk), clock, now);
        (next, served)
    };
    let (second, at_second) = change("bcd", &first);
    let (_, at_last) = change("bcde", &second);
    (file, [at_first, at_second, at_last])
}

#[test]
fn a_file_that_is_cut_at_any_byte_or_has_any_bit_flipped_sends_no_key_astray() {
    crate::random::seeded::start(17);
    let time @ (clock, now) = (WallClock::read(), Time::now());
    let (file, stages) = history(time);
    let owners = visit(&pool("edcb", None, &Restored::default(), time), now);
    let mut outcomes = HashMap::new();
    let mut check = |bytes: &[u8]| {
        let restored = restore(bytes, false, clock, now);
        // Most changes leave the same blocks intact, and building a pool takes a while.
        let intact: Vec<_> = super::blocks::read(bytes)
            .0
            .iter()
            .map(|it| it.payload.as_ptr().addr() - bytes.as_ptr().addr())
            .collect();
        let served = outcomes
            .entry(intact)
            .or_insert_with(|| visit(&pool("edcb", None, &restored, time), now));
        for (key, backend) in served.bytes().enumerate() {
            assert!(stages.iter().chain([&owners]).any(|was| was.as_bytes()[key] == backend));
        }
        (restored.damage.is_some(), served.clone())
    };
    assert_eq!(check(&file), (false, stages[2].clone()));
    assert_ne!(stages[2], owners);
    let unnoticed = (0..file.len()).filter(|&length| !check(&file[..length]).0).count();
    assert!(unnoticed <= 6, "only a cut between two appended blocks looks like a whole file");
    for at in 0..file.len() {
        let mut flipped = file.clone();
        flipped[at] ^= 1 << (crate::random::bits() % 8);
        assert!(check(&flipped).0, "a flip in byte {at} went unnoticed");
    }
}

#[test]
fn the_sample_of_format_1_opens_whole() {
    let (now, (file, written_at)) = (Time::now(), SAMPLE);
    let time = (WallClock::showing(Duration::from_secs(written_at + 60), now), now);
    let restored = restore(file, false, time.0, now);
    let pool = pool("bcde", None, &restored, time);
    assert_eq!((restored.damage, pool.census(now).live), (None, KEYS as u64));
    assert_eq!(visit(&pool, now), history((WallClock::read(), now)).1[2]);
}
