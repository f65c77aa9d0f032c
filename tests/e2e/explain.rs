//! The admin listener says why a key goes where it does.

use std::time::Instant;

use serde_json::{Value, json};

use crate::harness::*;
use crate::restart::{learning, log_in};

#[track_caller]
fn assert_seconds(value: &Value, least: u64, most: u64) {
    assert!((least..=most).contains(&value.as_u64().unwrap()), "{value}");
}

#[test]
fn a_kept_key_has_an_owner_a_binding_and_a_time_to_move() {
    let apps = apps::<2>();
    let setup = Setup::of(&apps).pool("sessions: {keep: true, idle: 500s, deadline: 1000s}");
    let user = setup.start().user_of("b");
    let proxy = setup.backends(&apps[..1]).start();
    assert_eq!(
        proxy.explain(&user),
        json!({"key": user, "backend": "a", "outcome": "owner",
            "why": "it is hashed to its owner; if the app issued it, it was not learned here, or has expired",
            "owner": "a", "binding": null, "moves_in_seconds": null})
    );
    assert_eq!(proxy.metric("keys_live"), 0.0);

    proxy.visit(&user);
    proxy.reload(&setup);
    let kept = proxy.explain(&user);
    assert_eq!([&kept["backend"], &kept["owner"], &kept["outcome"]], ["a", "b", "kept"]);
    assert_eq!([&kept["binding"]["backend"], &kept["binding"]["kind"]], ["a", "hashed"]);
    assert_seconds(&kept["moves_in_seconds"], 720, 1000);
    assert_seconds(&kept["binding"]["expires_in_seconds"], 470, 502);

    let mut socket = proxy.connect();
    assert_eq!(socket.upgrade(&user), "a");
    let held = proxy.explain(&user);
    assert_eq!(held["binding"]["streams"], 1);
    assert!(held["moves_in_seconds"].is_null() && held["binding"]["expires_in_seconds"].is_null());

    proxy.reload(setup.backends(&apps[1..]));
    let orphan = proxy.explain(&user);
    assert_eq!((&orphan["backend"], &orphan["binding"]["backend"]), (&json!("b"), &Value::Null));
    assert_has(orphan["why"].to_string(), "has been removed");
}

#[test]
fn a_learned_id_moves_only_by_a_drain_and_an_unknown_one_says_so() {
    let apps = ["a", "b"].map(App::obliging);
    let setup =
        learning(&apps, "idle: 200ms, remember: 900s, deadline: 1000s").top("log: {level: debug}");
    let proxy = setup.start();
    let issuer = log_in(&mut proxy.connect(), "s3cret");
    wait_until("some silence", || proxy.explain("s3cret")["binding"]["silent_seconds"] != 0);
    let learned = proxy.explain("s3cret");
    assert_eq!([&learned["backend"], &learned["binding"]["kind"]], [&issuer, "learned"]);
    assert!(learned["moves_in_seconds"].is_null() && learned["binding"]["live"] == false);
    assert_seconds(&learned["binding"]["expires_in_seconds"], 870, 900);
    assert_has(proxy.explain("other")["why"].to_string(), "not learned here");

    let drained = |app: &App| app.with(&format!("drain: {}", app.name() == issuer));
    proxy.reload(setup.backends(apps.iter().map(drained)));
    assert_seconds(&proxy.explain("s3cret")["moves_in_seconds"], 720, 1000);
    assert_eq!(proxy.logged("s3cret"), 0);
}

#[test]
fn an_id_that_has_moved_is_bound_since_the_move_and_not_since_the_login() {
    let apps = ["a", "b"].map(App::obliging);
    let proxy = learning(&apps[..1], "").start();
    let (began, mut wire) = (Instant::now(), proxy.connect());
    log_in(&mut wire, "id");
    let bound_for = || proxy.explain("id")["binding"]["bound_seconds"].clone();
    wait_until("the binding to age", || bound_for().as_u64().unwrap() >= 3);
    assert_seconds(&bound_for(), 3, began.elapsed().as_secs() + 1);

    proxy.reload(learning(&apps[1..], ""));
    let moved = Instant::now();
    assert_eq!(wire.get("/", "Cookie: sid=id").app(), "b");
    assert_seconds(&bound_for(), 0, moved.elapsed().as_secs() + 1);
    assert_has(proxy.explain("id")["why"].to_string(), "issued or has taken over");
}

#[test]
fn pinned_assigned_and_stranded_keys_are_told_apart() {
    let apps = apps::<2>();
    let proxy = Setup::of(&apps).pool("key: {issued_cookie: {name: lb, pin: true}}").start();
    let response = proxy.connect().get("/", "");
    let cookie = &response.field("set-cookie").unwrap().split(';').next().unwrap()[3..];
    let pinned = proxy.explain(cookie);
    assert_eq!([&pinned["backend"], &pinned["outcome"]], [&response.app(), "pinned"]);
    let pools: Value = serde_json::from_slice(&proxy.admin("/api/pools").body).unwrap();
    assert_eq!(["pinned", "learned"].map(|kind| &pools["pools"]["web"]["keys"][kind]), [1, 0]);

    let setup = Setup::of(&apps).pool("sessions: {keep: true, assign: least_keys}");
    let proxy = setup.pool("failover: false").with_quick_probes().start();
    assert_has(proxy.explain("u")["why"].to_string(), "will be placed by load");
    let backend = proxy.visit("u").app();
    assert_eq!(proxy.explain("u")["binding"]["kind"], "assigned");
    apps.iter().filter(|app| app.name() == backend).for_each(App::stop);
    wait_until("no backend", || proxy.explain("u")["backend"].is_null());
    assert_has(proxy.explain("u")["why"].to_string(), "failover is off");
}

#[test]
fn at_most_a_thousand_keys_are_explained() {
    let proxy = Setup::without_traffic().start();
    let ask = |keys: usize| {
        Wire::to(proxy.admin).upload("POST /api/pools/web/locate?why", "", &"k\r\n".repeat(keys))
    };
    assert_eq!((ask(1000).text().lines().count(), ask(1001).status()), (1000, 400));
}
