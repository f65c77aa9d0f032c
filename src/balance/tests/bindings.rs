//! One key's copies, in the tables of several secrets.

use super::super::bindings::combine;
use super::*;

/// The expected values are the first half of what `sha256sum` gives.
#[test]
fn the_secret_of_the_stores_digests_never_changes() {
    let secret = |setting| {
        u128::from_be_bytes(Fixture::new("a", &with_secret(setting)).pool.bindings.table.secret())
    };
    assert_eq!(secret(""), 0x8a16bc8e7280ad2be91648992000f1f5);
    assert_eq!(secret("secret: hunter2"), 0x7f5dcf8412b48db0db480749e15b3f56);
}

#[test]
fn after_a_new_secret_a_change_reaches_both_tables_until_the_former_retires() {
    let mut fixture = Fixture::new("a", &with_secret("secret: old"));
    let (mut inbox, former) = (fixture.connect_store(), fixture.pool.bindings.table.clone());
    fixture.visit("known");
    fixture.reload("a", &with_secret("secret: new"));
    let current = fixture.pool.bindings.table.clone();

    for key in ["known", "new"] {
        changes(&mut inbox);
        fixture.visit(key);
        let copies = [&former, &current].map(|table| (table, table.digest(key.as_bytes())));
        assert_eq!(changes(&mut inbox), copies.map(|(_, digest)| digest).into());
        assert_eq!(
            copies.map(|(table, digest)| table.get(digest).unwrap().duplicate),
            [true, false]
        );
        fixture.pass(5);
        fixture.visit(key);
        assert!(changes(&mut inbox).is_empty());
    }

    fixture.now = former.retires_at.get();
    fixture.pool.compact(fixture.now);
    assert_eq!((former.occupied(), fixture.pool.bindings.tables(fixture.now).count()), (0, 1));
}

#[test]
fn a_tunnel_from_before_a_new_secret_keeps_its_key_live_and_in_place() {
    let (mut fixture, key) =
        (Fixture::new("a", &with_secret("secret: old")), key_with_order("b a"));
    fixture.select(&key).hold(HoldKind::Tunnel, fixture.now).unwrap();
    fixture.reload("a b", &with_secret("secret: new, idle: 60s, deadline: 60s"));
    for _ in 0..2 {
        fixture.pass(120);
        assert_eq!(fixture.visit(&key), ("a", Outcome::Kept));
    }
}

#[test]
fn a_key_with_one_copy_left_is_counted() {
    let fixture = Fixture::new("a", KEEP);
    let digest = fixture.select("key").digest().unwrap();
    fixture.pool.bindings.table.amend(digest, |it| Some(Binding { duplicate: true, ..it }));
    fixture.visit("key");
    assert!(!fixture.binding("key").duplicate);
}

#[test]
fn of_two_copies_the_greater_wins_with_the_later_request_and_deadline() {
    let Fixture { pool, now } = Fixture::new("a", KEEP);
    let (at, later) = (pool.lifetimes(now), now + Duration::from_secs(9));
    let on =
        |backend, version| Binding::new(BackendId(backend), Kind::Hashed, Version(version), at);
    let of = |newer, older| combine(Some(newer), Some(older), at).unwrap();

    assert_eq!([of(on(0, 1), on(1, 2)), of(on(1, 2), on(0, 1))], [on(1, 2); 2]);
    assert_eq!(of(on(0, 1), on(0, 1)), on(0, 1));
    // A tie between two backends is settled by a new version, which the other replicas then take.
    assert_eq!(of(on(0, 1), on(1, 1)), on(0, 2));

    let standing = Standing::Kept { since: later };
    let used = Binding { seen: later, reused: true, standing, ..on(0, 1) };
    assert_eq!(of(on(0, 2), used), Binding { version: Version(2), ..used });
    assert_eq!(of(on(1, 2), used), Binding { seen: later, reused: true, ..on(1, 2) });
}
