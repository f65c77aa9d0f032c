//! Sessions, drains and handovers go on through a restart or a crash.

use std::fs;

use rustix::process::Signal;

use crate::harness::*;

pub const KEEP: &str = "sessions: {keep: true}";

/// Three backends with 300 live users, after a fourth was added. Gives where the users are.
pub fn scaled_up(apps: &[App; 4], setup: &Setup) -> (Proxy, Vec<String>) {
    let proxy = setup.backends(&apps[..3]).start();
    let before = proxy.survey(300);
    proxy.reload(setup.backends(apps));
    assert_eq!(proxy.survey(300), before);
    assert!(proxy.metric("keys_kept") > 40.0);
    (proxy, before)
}

pub fn learning(apps: &[App], sessions: &str) -> Setup {
    Setup::of(apps).pool("key: {cookie: sid}").pool(format!("sessions: {{keep: true, {sessions}}}"))
}

pub fn log_in(wire: &mut Wire, id: &str) -> String {
    wire.get("/", &format!("X-Reply-With: Set-Cookie: sid={id}")).app()
}

pub fn come_back(proxy: &Proxy, ids: &[String]) -> Vec<String> {
    let mut wire = proxy.connect();
    ids.iter().map(|id| wire.get("/", &format!("Cookie: sid={id}")).app()).collect()
}

#[test]
fn kept_keys_stay_through_a_stop_and_through_a_crash() {
    let apps = apps();
    let (mut proxy, before) = scaled_up(&apps, &Setup::default().pool(KEEP));
    let kept = proxy.metric("keys_kept");
    for signal in [Signal::TERM, Signal::KILL, Signal::KILL, Signal::TERM] {
        proxy.restart(signal, |_| {});
        assert_has(proxy.line("state restored"), "keys=300");
        assert_eq!([proxy.metric("keys_live"), proxy.metric("keys_kept")], [300.0, kept]);
        assert_eq!(proxy.survey(300), before);
    }
    assert_eq!([proxy.metric("keys_moved_total"), proxy.metric("state_up")], [0.0, 1.0]);
}

#[test]
fn a_crash_loses_no_learned_id_that_is_two_seconds_old_and_no_key_is_on_disk() {
    let apps = ["a", "b", "c"].map(App::obliging);
    let (mut proxy, ids) = (learning(&apps, "").start(), users(90));
    let issuers: Vec<String> = ids.iter().map(|id| log_in(&mut proxy.connect(), id)).collect();
    let_pass(2000);
    proxy.restart(Signal::KILL, |_| {});
    assert_eq!(come_back(&proxy, &ids), issuers);
    assert!(!String::from_utf8_lossy(&fs::read(proxy.state_file()).unwrap()).contains("user-"));
}

#[test]
fn the_file_may_be_edited_while_it_is_stopped() {
    let (apps, setup) = (apps::<4>(), Setup::default().pool(KEEP));
    let mut proxy = setup.backends(&apps[..3]).start();
    let before = proxy.survey(300);
    // The pool and one backend are renamed, one backend is removed and one added, in another order.
    let renamed = format!("{{name: z, address: '{}'}}", apps[0].port);
    let edited = setup.backends([apps[3].to_string(), apps[1].to_string(), renamed]).to_string();
    proxy.restart(Signal::TERM, |file| {
        fs::write(file, edited.replace("  web:", "  site:")).unwrap()
    });
    for (was, is) in before.iter().zip(proxy.survey(300)) {
        assert!(*was == is || was == "c" && is != "c", "{was} became {is}");
    }
    assert!(proxy.metric("keys_kept") > 20.0);
}

#[test]
fn time_passes_while_it_is_stopped() {
    let apps = ["a", "b", "c"].map(App::obliging);
    let mut proxy = learning(&apps, "idle: 2s, remember: 1h").start();
    let (ids, hashed) = (users(30), ["made-up".to_owned()]);
    let issuers: Vec<String> = ids.iter().map(|id| log_in(&mut proxy.connect(), id)).collect();
    come_back(&proxy, &hashed);
    proxy.restart(Signal::TERM, |_| let_pass(2500));
    assert_eq!([proxy.metric("keys_live"), proxy.metric("keys_silent")], [0.0, 30.0]);
    assert_eq!(come_back(&proxy, &ids), issuers);
}

#[test]
fn a_handover_and_a_drain_keep_their_deadlines() {
    let (apps, setup) =
        (apps::<4>(), Setup::default().pool("sessions: {keep: true, deadline: 8s}"));
    let mut proxy = setup.backends(&apps[..3]).start();
    proxy.survey(300);
    proxy.reload(setup.backends([
        apps[0].with("drain: true"),
        apps[1].with(""),
        apps[2].with(""),
        apps[3].with(""),
    ]));
    proxy.restart(Signal::TERM, |_| let_pass(8000));
    let after = proxy.survey(300);
    assert!(!after.contains(&"a".into()) && after.contains(&"d".into()));
    assert_eq!(proxy.metric("keys_kept"), 0.0);
    assert_eq!(proxy.admin("/api/pools/web/backends/a/safe").status(), 200);
}

#[test]
fn a_draining_backend_is_needed_by_the_users_from_before_the_restart_and_by_no_others() {
    let ([a, b, c], setup) = (apps(), Setup::default().pool(KEEP));
    let mut proxy = setup.backends([&a, &b, &c]).start();
    proxy.visit(&proxy.user_of("a"));
    proxy.reload(setup.backends([a.with("drain: true"), b.with("drain: true"), c.with("")]));
    proxy.restart(Signal::TERM, |_| {});
    proxy.await_metric("backend_safe_to_stop backend=b", 1);
    assert_has(proxy.admin("/api/pools/web/backends/a/safe").text(), "live keys");

    // A file that was not closed may lack users, which a drain that begins now must allow for.
    let drained = setup.backends([a.with(""), b.with("drain: true"), c.with("drain: true")]);
    proxy.restart(Signal::KILL, |file| fs::write(file, drained.to_string()).unwrap());
    proxy.await_metric("backend_safe_to_stop backend=b", 1);
    assert_has(proxy.admin("/api/pools/web/backends/c/safe").text(), "has run for less");
}

#[test]
fn a_key_with_a_tunnel_is_live_until_the_crash() {
    let (apps, setup) = (apps::<2>(), Setup::default().pool("sessions: {keep: true, idle: 4s}"));
    let mut proxy = setup.backends(&apps).start();
    let (user, mut socket) = (proxy.user_of("b"), proxy.connect());
    proxy.reload(setup.backends(&apps[..1]));
    assert_eq!(socket.upgrade(&user), "a");
    proxy.reload(setup.backends(&apps));
    let_pass(6000);
    proxy.restart(Signal::KILL, |_| {});
    assert_eq!(proxy.connect().upgrade(&user), "a");
}

#[test]
fn without_state_nothing_is_written_and_nothing_is_kept() {
    let apps = apps();
    let (mut proxy, before) =
        scaled_up(&apps, &Setup::default().pool(KEEP).top("state: {enabled: false}"));
    proxy.restart(Signal::TERM, |_| {});
    assert_ne!(proxy.survey(300), before);
    assert_eq!(proxy.logged("state is off"), 1);
    let mut plain = Setup::of(&apps).start();
    plain.survey(10);
    plain.restart(Signal::TERM, |_| {});
    for proxy in [proxy, plain] {
        assert!(!proxy.folder.path().join("state").exists());
        assert!(!proxy.admin("/metrics").text().contains("state_up"));
    }
}
