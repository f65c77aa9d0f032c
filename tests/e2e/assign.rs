//! `sessions.assign`: new keys go by load, and then stay.

use std::collections::BTreeSet;

use rustix::process::Signal;

use crate::harness::*;

fn setup(settings: &str) -> Setup {
    Setup::default().pool(format!("sessions: {{keep: true, {settings}}}"))
}

fn count(served: &[String], app: &str) -> usize {
    served.iter().filter(|name| *name == app).count()
}

#[test]
fn a_new_backend_fills_from_new_keys_by_weight_and_no_key_moves_at_the_deadline_or_a_restart() {
    let (apps, setup) = (apps::<3>(), setup("assign: least_keys, deadline: 1s"));
    let mut proxy = setup.backends([apps[0].with(""), apps[1].with("weight: 2")]).start();
    let before = proxy.survey(90);
    assert!((29..=31).contains(&count(&before, "a")));
    proxy.reload(setup.backends([apps[0].with(""), apps[1].with("weight: 2"), apps[2].with("")]));
    let after = proxy.survey(115);
    assert_eq!((&after[..90], count(&after, "c")), (&before[..], 25));
    assert_eq!(
        [proxy.metric("selections_total outcome=assigned"), proxy.metric("keys_kept")],
        [205.0, 0.0]
    );
    proxy.restart(Signal::TERM, |_| let_pass(1200));
    assert_eq!(proxy.survey(115), after);

    proxy.reload(setup.backends([
        apps[0].with("drain: true"),
        apps[1].with("weight: 2"),
        apps[2].with(""),
    ]));
    wait_until("the drain's deadline", || count(&proxy.survey(115), "a") == 0);
    assert!(after.iter().zip(proxy.survey(115)).all(|(was, is)| was == "a" || *was == is));
}

#[test]
fn least_in_flight_avoids_the_backend_of_a_heavy_session() {
    let apps = apps::<3>();
    let proxy = setup("assign: least_in_flight").backends(&apps).start();
    let mut sockets: Vec<Wire> = (0..16).map(|_| proxy.connect()).collect();
    let (heavy, light) = sockets.split_at_mut(6);
    let heavy: BTreeSet<String> = heavy.iter_mut().map(|socket| socket.upgrade("heavy")).collect();
    assert_eq!(heavy.len(), 1);
    assert!(
        light
            .iter_mut()
            .zip(users(10))
            .all(|(socket, user)| !heavy.contains(&socket.upgrade(&user)))
    );
}

#[test]
fn first_requests_that_race_agree_and_a_burst_is_spread_over_a_large_pool() {
    let apps = apps::<1>();
    let lines = (0..100).map(|number| format!("{{name: n{number}, address: '{}'}}", apps[0].port));
    let proxy = setup("assign: least_keys")
        .pool("backend_header: X-Backend")
        .without_probes()
        .backends(lines)
        .start();
    let survey = || {
        let mut wire = proxy.connect();
        users(1000)
            .iter()
            .map(|user| wire.visit(user).field("x-backend").unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    let [one, other] = std::thread::scope(|scope| {
        [(); 2].map(|()| scope.spawn(survey)).map(|it| it.join().unwrap())
    });
    assert_eq!(one, other);
    assert!(one.iter().all(|name| count(&one, name) <= 15));
}

#[test]
fn logins_and_new_cookies_are_placed_by_load_too() {
    let apps = ["a", "b", "c"].map(App::obliging);
    for key in ["{cookie: sid}", "{issued_cookie: {name: it, pin: true}}"] {
        let setup = setup("assign: least_keys").pool(format!("key: {key}"));
        let proxy = setup.backends(&apps[..2]).start();
        let log_in = |wire: &mut Wire, id: &str| {
            wire.get("/", &format!("X-Reply-With: Set-Cookie: sid={id}")).app()
        };
        users(40).iter().for_each(|id| _ = log_in(&mut proxy.connect(), id));
        proxy.reload(setup.backends(&apps));
        assert!(
            users(15).iter().all(|id| log_in(&mut proxy.connect(), &format!("new-{id}")) == "c")
        );
    }
    let proxy =
        setup("assign: least_keys").pool("key: {issued_cookie: it}").backends(&apps).start();
    let mut page = proxy.connect();
    assert_eq!((0..3).map(|_| page.get("/", "").app()).collect::<BTreeSet<_>>().len(), 1);
}

#[test]
fn keys_that_the_table_cannot_hold_or_the_store_cannot_share_go_to_their_owners() {
    let (apps, store) = (apps::<3>(), Port::reserve());
    let owners = Setup::of(&apps).start().survey(100);
    let full = setup("assign: least_keys, capacity: 20").backends(&apps).start();
    let first = full.survey(100);
    assert!(first[20..] == owners[20..] && full.survey(100) == first);
    let alone =
        setup(&format!("assign: least_keys, store: 'redis://{store}'")).backends(&apps).start();
    assert_eq!(alone.survey(100), owners);
}

#[test]
fn it_needs_keep_and_the_offline_commands_say_that_they_give_owners() {
    let apps = apps::<1>();
    let proxy = setup("assign: least_keys").backends(&apps).start();
    let stickler =
        |command_name: &str| run(command().arg(command_name).args([&proxy.file; 2]), "").err;
    assert_has(stickler("plan"), "this gives owners only");
    assert_has(
        run(command().args(["locate", "u", "-c"]).arg(&proxy.file), "").err,
        "this gives owners only",
    );
    assert_has(
        proxy.save(Setup::of(&apps).pool("sessions: {assign: least_keys}")),
        "needs \"keep: true\"",
    );
}
