//! When a key leaves its backend, and what is then said of it.

use super::MoveReason::{Deadline, Failover, Rebalance, Recovery};
use super::*;

const MIGRATION: &str = "migration: {header: X-Previous, window: 10s}";

fn former_backend(fixture: &Fixture, key: &str) -> Option<String> {
    let former = fixture.pool.former_backend(found(key).key(), &fixture.select(key), fixture.now);
    former.map(|address| address.authority().to_owned())
}

#[test]
fn without_keep_a_key_leaves_by_failover_and_returns_by_recovery() {
    let (mut fixture, key) = (Fixture::new("a b", ""), key_with_order("a b"));
    fixture.visit(&key);
    fixture.set_status("a", Status::Down);
    assert_eq!((fixture.visit(&key).0, fixture.moves()), ("b", vec![Failover]));
    fixture.set_status("a", Status::Up);
    assert_eq!((fixture.visit(&key).0, fixture.moves()), ("a", vec![Failover, Recovery]));
}

#[test]
fn a_move_to_a_newcomer_is_a_rebalance_even_late_in_its_ramp_or_from_a_failover() {
    let (mut fixture, key) = (Fixture::new("a", "slow_start: 60s"), key_with_order("b a"));
    fixture.visit(&key);
    fixture.reload("a b", "slow_start: 60s");
    fixture.pass(60);
    assert_eq!((fixture.visit(&key).0, fixture.moves()), ("b", vec![Rebalance]));

    let (mut fixture, key) = (Fixture::new("a b", ""), key_with_order("a c b"));
    fixture.set_status("a", Status::Down);
    fixture.visit(&key);
    fixture.reload("a b c", "");
    assert_eq!((fixture.visit(&key).0, fixture.moves()), ("c", vec![Rebalance]));
}

#[test]
fn a_key_that_has_no_session_yet_follows_the_backend_that_answers() {
    let (mut fixture, key) = (Fixture::new("a", MIGRATION), key_with_order("b a"));
    fixture.visit(&key);
    fixture.reload("a b", MIGRATION);
    let mut selection = fixture.select(&key);
    assert!(selection.backend().name() == "b" && selection.retry(fixture.now));
    selection.served(|| fixture.now);

    let (binding, id) = (fixture.binding(&key), fixture.backend("a").state.id);
    assert_eq!((binding.backend, binding.standing), (id, Standing::Displaced));
    // It was never live on `b`, so it has not failed over from there, and `b` has none of its state.
    assert_eq!(fixture.moves(), [Rebalance]);
    assert_ne!(binding.moved_from, Some(fixture.backend("b").state.id));
}

#[test]
fn a_kept_key_whose_backend_is_down_fails_over_or_else_waits_for_its_deadline() {
    let kept_on_a_dead_backend = |failover: bool| {
        let settings = format!("sessions: {{keep: true, deadline: 60s}}, failover: {failover}");
        let (mut fixture, key) = (Fixture::new("a", &settings), key_with_order("b a"));
        fixture.visit(&key);
        fixture.reload("a b", &settings);
        fixture.set_status("a", Status::Down);
        (fixture, key)
    };
    let (mut fixture, key) = kept_on_a_dead_backend(true);
    fixture.pass(60);
    assert_eq!((fixture.visit(&key), fixture.moves()), (("b", Outcome::Failover), vec![Failover]));

    let (mut fixture, key) = kept_on_a_dead_backend(false);
    assert!(fixture.try_select(&found(&key)).is_none());
    fixture.pass(60);
    assert_eq!((fixture.visit(&key), fixture.moves()), (("b", Outcome::Owner), vec![Deadline]));
}

#[test]
fn a_key_with_a_session_elsewhere_leaves_a_silent_backends_trial_to_a_new_one() {
    let (mut fixture, key) = (Fixture::new("b", KEEP), key_with_order("a b"));
    fixture.visit(&key);
    fixture.reload("a b", KEEP);
    fixture.set_status("a", Status::Silent);
    assert_eq!(fixture.visit(&key).0, "b");
    assert!(fixture.backend("a").health().claim_trial(&fixture.pool.settings, fixture.now));
}

#[test]
fn an_assigned_key_is_hashed_when_its_backend_goes_and_then_stays_there() {
    let settings = "sessions: {keep: true, assign: least_keys}";
    let (mut fixture, key) = (Fixture::new("a", settings), key_with_order("b c"));
    assert_eq!(fixture.visit(&key), ("a", Outcome::Assigned));
    fixture.reload("b c", settings);
    assert_eq!(fixture.visit(&key), ("b", Outcome::Owner));
    assert_eq!(fixture.visit(&key), ("b", Outcome::Assigned));
    assert_eq!(fixture.binding(&key).standing, Standing::Displaced);
}

#[test]
fn the_first_key_that_a_full_table_cannot_hold_is_not_assigned() {
    let mut fixture = Fixture::new("a", "sessions: {keep: true, assign: least_keys, capacity: 1}");
    (0..2).for_each(|_| _ = fixture.visit("first"));
    fixture.reload("a b", "sessions: {keep: true, assign: least_keys, capacity: 1}");
    assert_eq!(fixture.visit(&key_with_order("a b")), ("a", Outcome::Owner));
}

#[test]
fn a_key_is_first_once_in_each_period_and_after_it_has_gone_idle() {
    let (mut fixture, period) =
        (Fixture::new("a", "sessions: {idle: 30s}"), Duration::from_secs(60));
    let mut is_first_after = |seconds| {
        fixture.pass(seconds);
        fixture.select("key").is_first_in(period)
    };
    assert_eq!(
        [0, 20, 20, 25, 10, 40].map(&mut is_first_after),
        [true, false, false, true, false, true]
    );
}

#[test]
fn a_key_that_has_failed_over_goes_on_naming_its_former_backend() {
    let mut fixture = Fixture::new("a b", &format!("{KEEP}, {MIGRATION}"));
    let key = key_with_order("a b");
    fixture.visit(&key);
    fixture.set_status("a", Status::Down);
    assert_eq!(fixture.visit(&key).0, "b");
    assert_eq!(former_backend(&fixture, &key).as_deref(), Some("a.test:80"));
}

#[test]
fn the_migration_window_counts_from_the_change_and_reaches_past_a_later_one() {
    let (mut fixture, key) = (Fixture::new("a", MIGRATION), key_with_order("b a c"));
    fixture.reload("a b", MIGRATION);
    fixture.reload("a b c", MIGRATION);
    assert_eq!(former_backend(&fixture, &key).as_deref(), Some("a.test:80"));

    let mut fixture = Fixture::new("a", MIGRATION);
    fixture.visit(&key);
    fixture.reload("a b", MIGRATION);
    fixture.pass(60);
    assert_eq!(former_backend(&fixture, &key), None);
}
