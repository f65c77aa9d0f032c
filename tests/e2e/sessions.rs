//! Changing the pool without breaking a live session.

use crate::harness::*;

fn keeping(apps: &[App], more: &str) -> Setup {
    Setup::of(apps).pool(format!("sessions: {{keep: true, {more}}}"))
}

fn owners(proxy: &Proxy, count: usize) -> Vec<String> {
    let lines =
        run(command().args(["locate", "-c"]).arg(&proxy.file), users(count).join("\n")).ok();
    lines.lines().map(|line| line.split_once('\t').unwrap().1.into()).collect()
}

#[test]
fn live_keys_stay_through_any_change_and_new_keys_go_to_their_owner() {
    let apps = apps::<4>();
    let setup = keeping(&apps[..3], "");
    let proxy = setup.start();
    let before = proxy.survey(200);
    proxy.reload(setup.backends(&apps));
    let (after, owners) = (proxy.survey(400), owners(&proxy, 400));
    assert_eq!((&after[..200], &after[200..]), (&before[..], &owners[200..]));
    let kept = owners[..200].iter().filter(|owner| *owner == "d").count() as f64;
    assert_eq!(
        [proxy.metric("keys_kept"), proxy.metric("selections_total outcome=kept")],
        [kept; 2]
    );

    proxy.reload(setup.backends([
        apps[0].with("weight: 5"),
        apps[1].with("drain: true"),
        apps[2].to_string(),
        apps[3].to_string(),
    ]));
    assert_eq!(proxy.survey(400), after);
    proxy.reload(keeping(&apps, "capacity: 5000").pool("placement: {algorithm: maglev}"));
    assert_eq!((proxy.survey(400), proxy.metric("keys_moved_total")), (after, 0.0));
}

#[test]
fn an_idle_key_goes_to_its_owner_but_an_open_stream_is_not_silence() {
    let [a, b] = apps();
    let setup = Setup::of([&a]).pool("sessions: {keep: true, idle: 300ms}");
    let proxy = setup.start();
    let mut socket = proxy.connect();
    socket.upgrade("talking");
    proxy.visit("silent");
    proxy.reload(setup.backends([a.with("drain: true"), b.to_string()]));
    proxy.await_metric("keys_live", 1);
    assert_eq!([proxy.visit("silent").app(), proxy.visit("talking").app()], ["b", "a"]);

    assert_eq!(
        (proxy.metric("backend_keys backend=a"), proxy.metric("backend_in_flight backend=a")),
        (1.0, 1.0)
    );
    assert_eq!(proxy.logged("safe to stop"), 0);
    drop(socket);
    assert_has(proxy.line("drained; it is safe to stop"), "backend=a idle=300ms");
}

#[test]
fn by_the_deadline_keys_have_gone_home_except_one_with_a_tunnel() {
    let apps = apps::<2>();
    let setup = keeping(&apps[..1], "deadline: 2s");
    let (proxy, user) = (setup.start(), Setup::of(&apps).start().user_of("b"));
    let mut socket = proxy.connect();
    socket.upgrade(&user);
    proxy.survey(100);
    proxy.reload(setup.backends(&apps));
    let owners = owners(&proxy, 100);
    wait_until("the handover", || {
        proxy.survey(100).iter().zip(&owners).filter(|(is, owner)| is != owner).count() == 1
    });
    let_pass(700);
    assert!(proxy.visit(&user).app() == "a" && socket.echoes());
    drop(socket);
    wait_until("the last key", || proxy.survey(100) == owners);
    assert_eq!(
        proxy.metric("keys_moved_total reason=deadline"),
        proxy.metric("backend_keys backend=b")
    );
}

#[test]
fn on_a_drained_backend_the_deadline_closes_streams() {
    let [a, b] = ["a", "b"].map(App::greeting);
    let setup = Setup::tcp([&a]).pool("sessions: {keep: true, deadline: 4s}");
    let proxy = setup.start();
    let mut wire = proxy.connect();
    wire.line();
    proxy.reload(setup.backends([a.with("drain: true"), b.to_string()]));
    assert_eq!(proxy.connect().line().unwrap(), "a");
    assert!(wire.echoes() && wire.ends());
    assert_eq!(proxy.connect().line().unwrap(), "b");
}

#[test]
fn a_key_whose_backend_is_down_moves_at_once_and_is_kept_where_it_went() {
    let apps = apps::<2>();
    let proxy = keeping(&apps, "").with_quick_probes().start();
    let user = proxy.user_of("b");
    proxy.visit(&user);
    apps[1].stop();
    proxy.await_metric("backend_up backend=b", 0);
    assert_eq!(proxy.visit(&user).app(), "a");
    apps[1].start();
    proxy.await_metric("backend_up backend=b", 1);
    assert_eq!((&*proxy.visit(&user).app(), proxy.metric("keys_kept")), ("a", 1.0));
}

#[test]
fn a_single_retry_elsewhere_does_not_move_a_live_key() {
    let apps = apps::<2>();
    let proxy = keeping(&apps, "").pool("health: {interval: 1h}").start();
    let user = proxy.user_of("b");
    proxy.visit(&user);
    apps[1].stop();
    assert_eq!(proxy.visit(&user).app(), "a");
    apps[1].start();
    assert_eq!((&*proxy.visit(&user).app(), proxy.metric("keys_moved_total")), ("b", 0.0));
}

#[test]
fn a_flood_of_new_keys_pushes_out_no_kept_key() {
    let apps = apps::<2>();
    let setup = keeping(&apps[..1], "capacity: 200");
    let proxy = setup.start();
    let before = proxy.survey(100);
    proxy.reload(setup.backends(&apps));
    let mut wire = proxy.connect();
    (0..2000).for_each(|n| _ = wire.visit(&format!("flood-{}", n / 2)));
    assert_eq!(proxy.survey(100), before);
    assert!(proxy.metric("keys_live") <= 200.0 && proxy.metric("keys_untracked_total") > 0.0);
}

#[test]
fn a_new_backend_takes_its_keys_gradually_and_each_moves_once() {
    let apps = apps::<2>();
    assert_eq!(
        Setup::of(&apps).pool("slow_start: 1h").start().survey(50),
        Setup::of(&apps).start().survey(50),
        "no ramp at start"
    );
    let setup = Setup::of(&apps[..1]).pool("slow_start: 4s");
    let proxy = setup.start();
    proxy.survey(200);
    proxy.reload(setup.backends(&apps));
    let (owners, mut shares) = (owners(&proxy, 200), Vec::new());
    wait_until("the ramp", || {
        let now = proxy.survey(200);
        shares.push(now.iter().filter(|name| *name == "b").count());
        now == owners
    });
    shares.dedup();
    assert!(shares.is_sorted() && shares.len() > 2, "{shares:?}");
    assert_eq!(proxy.metric("keys_moved_total"), *shares.last().unwrap() as f64);
}

#[test]
fn a_hot_key_spills_but_stays_where_it_is_kept() {
    let apps = apps::<3>();
    let proxy = keeping(&apps, "").pool("load_bound: 1.25").start();
    let user = proxy.user_of("a");
    let mut sockets: Vec<Wire> = (0..60).map(|_| proxy.connect()).collect();
    let served: Vec<String> = sockets.iter_mut().map(|socket| socket.upgrade(&user)).collect();
    assert_eq!(served[..8], ["a"; 8], "light traffic never spills");
    assert_eq!(proxy.metric("backend_in_flight backend=a"), 25.0);
    assert_eq!(proxy.metric("selections_total outcome=spill"), 35.0);
    drop(sockets);
    proxy.await_metric("backend_in_flight", 0);
    assert_eq!((&*proxy.visit(&user).app(), proxy.metric("keys_moved_total")), ("a", 0.0));
}

#[test]
fn a_moved_key_names_its_former_backend_for_the_window() {
    let [a, b] = apps();
    let setup = Setup::of([&a]).pool("migration: {header: X-Previous, window: 4s}");
    let proxy = setup.start();
    proxy.survey(20);
    proxy.reload(setup.backends([&a, &b]));
    proxy.survey(40);
    assert!(
        b.seen().len() > 10
            && b.seen().iter().all(|seen| seen.field("x-previous") == Some(&a.port.to_string()))
    );
    assert!(a.seen().iter().all(|seen| seen.field("x-previous").is_none()));
    let user = proxy.user_of("b");
    wait_until("the window to end", || {
        proxy.visit(&user).app() == "b" && b.last().field("x-previous").is_none()
    });
}

#[test]
fn for_a_kept_key_the_window_starts_when_it_moves() {
    let [a, b] = apps();
    let setup = Setup::of([&a])
        .pool("sessions: {keep: true, deadline: 4s}")
        .pool("migration: {header: X-Previous, window: 2s}");
    let proxy = setup.start();
    proxy.visit("u");
    proxy.reload(setup.backends([a.with("drain: true"), b.to_string()]));
    wait_until("the deadline", || proxy.visit("u").app() == "b");
    assert_eq!(b.last().field("x-previous"), Some(&*a.port.to_string()));
}

#[test]
fn naming_backends_breaks_no_live_session_and_is_called_out() {
    let apps = apps::<3>();
    let setup = keeping(&apps, "");
    let proxy = setup.backends(apps.iter().map(|app| &app.port)).start();
    let before = proxy.survey(100);
    proxy.reload(setup);
    assert_eq!((proxy.survey(100), proxy.metric("keys_moved_total")), (before, 0.0));
    proxy.line("is renamed \"a\": keys follow names");
}

#[test]
fn drained_backends_carry_on_until_a_newcomer_has_taken_over() {
    let [a, b, c] = apps();
    c.stop();
    let setup = Setup::of([&a, &b]).with_quick_probes();
    let proxy = setup.start();
    let before = proxy.survey(50);
    proxy.reload(setup.backends([a.with("drain: true"), b.with("drain: true"), c.to_string()]));
    let_pass(1500);
    assert_eq!((&proxy.survey(100)[..50], proxy.logged("safe to stop")), (&before[..], 0));
    c.start();
    proxy.line("safe to stop");
    assert_eq!(proxy.survey(50), ["c"; 50]);
}

#[test]
fn a_renamed_backends_streams_are_still_counted_and_ended() {
    let [a, b] = apps();
    let setup = Setup::of([&a.port]).pool("timeouts: {removed: 0s}");
    let proxy = setup.start();
    let mut socket = proxy.connect();
    socket.upgrade("u");
    proxy.reload(setup.backends([&a]));
    assert!(socket.echoes() && proxy.metric("backend_in_flight backend=a") == 1.0);
    proxy.reload(setup.backends([&b]));
    assert!(socket.ends());
}

#[test]
fn a_handover_survives_a_smaller_capacity_and_a_new_name_for_the_pool() {
    let apps = apps::<4>();
    let proxy = keeping(&apps[..3], "").start();
    let before = proxy.survey(400);
    proxy.reload(keeping(&apps, ""));
    assert_eq!(proxy.survey(400), before);
    let kept = proxy.metric("keys_kept");
    proxy.reload(keeping(&apps, "capacity: 200"));
    assert_eq!((proxy.metric("keys_capacity"), proxy.metric("keys_kept")), (200.0, kept));
    proxy.reload(keeping(&apps, "capacity: 200").to_string().replace("  web:", "  shop:"));
    assert_has(proxy.line("pool renamed"), "pool=shop from=web");
    assert_eq!((proxy.survey(400), proxy.metric("keys_kept pool=shop")), (before, kept));
}

#[test]
fn a_handover_that_is_undone_and_begun_again_gets_its_whole_deadline() {
    let apps = apps::<2>();
    let setup = keeping(&apps[..1], "deadline: 4s");
    let proxy = setup.start();
    proxy.survey(20);
    proxy.reload(setup.backends(&apps));
    proxy.survey(20);
    proxy.reload(&setup);
    let_pass(4000);
    proxy.reload(setup.backends(&apps));
    assert_eq!(proxy.survey(20), ["a"; 20]);
}
