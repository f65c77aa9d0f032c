//! Replicas that share kept keys through a real Redis.

use rustix::process::Signal;

use crate::harness::*;
use crate::programs::*;

pub fn sharing(apps: &[App], store: &Port, more: &str) -> Setup {
    Setup::of(apps).pool(format!("sessions: {{keep: true, store: 'redis://{store}', {more}}}"))
}

pub fn cli(store: &Port, command: &str) -> String {
    output(format!("redis-cli -h 127.0.0.1 -p {} {command}", store.number()))
}

#[test]
fn three_replicas_grow_the_pool_restart_and_lose_redis_without_breaking_a_session() {
    let (apps, store, front) = (apps::<4>(), Port::reserve(), Port::reserve());
    let (server, ports) = (redis(&store, ""), [(); 3].map(|()| Port::reserve()));
    let config = |replica: usize, count: usize| {
        sharing(&apps[..count], &store, "").listener(format!("address: {}", ports[replica]))
    };
    let mut replicas = [0, 1, 2].map(|replica| config(replica, 3).start());
    let servers: String =
        ports.iter().map(|port| format!("server r{} {port}\n", port.number())).collect();
    let _front = haproxy(
        &front,
        format!(
            "mode http\nbalance roundrobin\nretry-on all-retryable-errors\noption redispatch 1\n{servers}"
        ),
    );
    let survey = |count| {
        let mut wire = Wire::to(front.address);
        users(count).iter().map(|user| wire.visit(user).app()).collect::<Vec<_>>()
    };
    // 100 users over 3 replicas, so each survey takes every user to another replica.
    let mut sessions = survey(100);
    let mut grow = |count: usize| {
        let now = survey(count);
        assert_eq!(now[..sessions.len()], sessions);
        sessions = now;
        sessions.iter().filter(|name| *name == "d").count()
    };
    for (replica, count) in [(0, 199), (1, 298)] {
        replicas[replica].reload(config(replica, 4));
        assert_eq!(grow(count), 0, "not every replica knows the newcomer yet");
    }
    replicas[2].reload(config(2, 4));
    replicas.iter().for_each(|replica| _ = replica.line("every replica knows the backend"));
    assert!(grow(400) > 10);

    replicas[1].signal(Signal::TERM);
    replicas[1].exit_status();
    grow(400);
    replicas[1] = config(1, 4).start();
    (0..3).for_each(|_| _ = grow(400));
    assert!(replicas.iter().all(|replica| replica.fingerprint() == replicas[0].fingerprint()));

    let load = Load::start(front.address, 2, |wire, round| {
        assert_eq!(wire.visit(&format!("new-{round}")).status(), 200)
    });
    let await_store =
        |up: u8| replicas.iter().for_each(|replica| replica.await_metric("store_up", up));
    server.process.signal(Signal::STOP);
    await_store(0);
    grow(400);
    drop(server);
    load.await_rounds(100);
    let _empty = redis(&store, "");
    await_store(1);
    load.finish();
    grow(400);
    let late = sharing(&apps, &store, "");
    wait_until("the store to be filled again", || {
        cli(&store, "DBSIZE").trim().parse::<usize>().unwrap() > 500
    });
    let_pass(3000);
    assert_eq!(late.start().survey(400), sessions);
}

#[test]
fn replicas_that_first_see_a_key_together_agree() {
    let (apps, store) = (apps::<3>(), Port::reserve());
    let _server = redis(&store, "");
    let replicas = ["arcs", "ring"].map(|name| {
        sharing(&apps, &store, "").pool(format!("placement: {{algorithm: {name}}}")).start()
    });
    let [one, other] = std::thread::scope(|scope| {
        replicas
            .each_ref()
            .map(|replica| scope.spawn(|| replica.survey(300)))
            .map(|survey| survey.join().unwrap())
    });
    assert_eq!(one, other);
}

#[test]
fn when_one_replica_moves_a_key_the_others_follow() {
    let (apps, store) = (apps::<2>(), Port::reserve());
    let _server = redis(&store, "");
    let [one, other] = [(); 2].map(|()| sharing(&apps, &store, "").start());
    let user = one.user_of("b");
    assert_eq!([one.visit(&user).app(), other.visit(&user).app()], ["b", "b"]);
    one.reload(sharing(&apps[..1], &store, ""));
    assert_eq!(one.visit(&user).app(), "a");
    wait_until("the other to follow", || other.home_of(&user) == "a");
    assert_eq!(other.visit(&user).app(), "a");
}

#[test]
fn a_newcomer_waits_for_a_slow_replica_but_not_for_ever() {
    let (apps, store) = (apps::<2>(), Port::reserve());
    let _server = redis(&store, "");
    let _behind = sharing(&apps[..1], &store, "").start();
    let ahead = sharing(&apps, &store, "join_wait: 4s").start();
    assert_eq!(ahead.locate(&users(20)), ["a"; 20]);
    wait_until("the bounded wait", || ahead.locate(&users(20)).contains(&"b".into()));
}

#[test]
fn entries_are_versioned_digests_that_live_as_long_as_their_key() {
    let (apps, store) = (apps::<1>(), Port::reserve());
    let _server = redis(&store, "");
    let entries = || cli(&store, "KEYS *:k:*").trim().to_owned();
    for (secret, name) in
        [("secret: s3cret", "stickler:1:web:k:f527d1bcfb56"), ("", "stickler:1:web:k:aa33d3cc8c0c")]
    {
        let proxy = sharing(&apps, &store, &format!("idle: 1s, {secret}")).start();
        proxy.visit("alice");
        assert_eq!([entries(), cli(&store, &format!("GET {name}"))], [name, "0 a\n"]);
        let mut socket = proxy.connect();
        socket.upgrade("alice");
        let_pass(4000);
        assert_eq!(entries(), name);
        drop(socket);
        wait_until("the entry to expire", || entries().is_empty());
    }
}

#[test]
fn an_address_is_never_taken_from_the_store() {
    let ([app, stranger], store) = (apps(), Port::reserve());
    let _server = redis(&store, "");
    let setup = sharing(std::slice::from_ref(&app), &store, "");
    setup.start().visit("alice");
    let name = cli(&store, "KEYS *:k:*");
    Wire::to(store.address).send(format!("SET {} '0 {}'\r\n", name.trim(), stranger.port)).line();
    let proxy = setup.start();
    assert_eq!((&*proxy.visit("alice").app(), stranger.accepted()), ("a", 0));
    wait_until("the entry to be put right", || cli(&store, &format!("GET {name}")) == "0 a\n");
}

#[test]
fn turning_the_store_on_forgets_no_live_key() {
    let (apps, store) = (apps::<2>(), Port::reserve());
    let _server = redis(&store, "");
    let alone = Setup::of(&apps[..1]).pool("sessions: {keep: true}");
    let proxy = alone.start();
    proxy.survey(50);
    proxy.reload(alone.backends(&apps));
    proxy.reload(sharing(&apps, &store, ""));
    assert_eq!(proxy.survey(50), ["a"; 50]);
    assert_eq!(sharing(&apps, &store, "").start().survey(50), ["a"; 50]);
}

#[test]
fn tls_and_a_password_work_and_the_password_is_never_shown() {
    let (apps, authority, store) = (apps::<1>(), Authority::new(), Port::reserve());
    authority.issue("redis", &["127.0.0.1"]);
    let files = format!(
        "tls-cert-file {:?}\ntls-key-file {:?}",
        authority.path("redis.pem"),
        authority.path("redis.key")
    );
    let _server = redis(
        &store,
        format!(
            "port 0\ntls-port {}\n{files}\ntls-auth-clients no\nrequirepass hunter2/",
            store.number()
        ),
    );
    for (password, trusted, up) in [
        ("hunter2%2F", &authority, 1.0),
        ("hunter2", &authority, 0.0),
        ("hunter2%2F", &Authority::new(), 0.0),
    ] {
        let setup = Setup::of(&apps)
            .pool(format!("sessions: {{keep: true, store: 'rediss://:{password}@{store}/2'}}"));
        let proxy = Proxy::launch(setup, |file| {
            Process::start(
                command()
                    .args(["run", "-c"])
                    .arg(file)
                    .env("SSL_CERT_FILE", trusted.path("ca.pem"))
                    .env_remove("SSL_CERT_DIR"),
            )
        });
        assert_eq!((proxy.metric("store_up"), proxy.visit("u").status()), (up, 200));
        assert!(
            !(proxy.log() + &proxy.admin("/metrics").text() + &proxy.admin("/api/pools").text())
                .contains("hunter2")
        );
    }
}

#[test]
fn a_deploy_that_one_replica_takes_first_splits_no_session() {
    let (apps, store) = (apps::<4>(), Port::reserve());
    let _server = redis(&store, "");
    let old = sharing(&apps[..2], &store, "");
    let [ahead, behind] = [old.start(), old.start()];
    ahead.reload(old.backends([
        apps[0].with("drain: true"),
        apps[1].with("drain: true"),
        apps[2].to_string(),
        apps[3].to_string(),
    ]));
    assert_eq!(ahead.survey(40), behind.survey(40));

    behind.survey(80);
    ahead.reload(old.backends(&apps[..1]));
    assert_eq!(ahead.survey(80), ["a"; 80]);
    wait_until("the other to follow", || behind.locate(&users(80)) == ["a"; 80]);
}

#[test]
fn a_tunnel_through_one_replica_holds_its_key_on_all() {
    let (apps, store) = (apps::<2>(), Port::reserve());
    let _server = redis(&store, "");
    let (old, user) =
        (sharing(&apps[..1], &store, "deadline: 6s"), Setup::of(&apps).start().user_of("b"));
    let replicas = [old.start(), old.start()];
    let mut socket = replicas[0].connect();
    socket.upgrade(&user);
    replicas.iter().for_each(|replica| replica.reload(old.backends(&apps)));
    for _ in 0..16 {
        assert!(replicas[1].visit(&user).app() == "a" && socket.is_silent_for(500));
    }
    drop(socket);
    wait_until("the key to go home", || replicas[1].visit(&user).app() == "b");
}

#[test]
fn a_drained_backend_is_safe_to_stop_only_when_the_store_has_no_key_for_it() {
    let (apps, store) = (apps::<2>(), Port::reserve());
    let _server = redis(&store, "");
    let old = sharing(&apps, &store, "idle: 2s");
    old.start().survey(20);
    let restarted = old.backends([apps[0].with("drain: true"), apps[1].to_string()]).start();
    restarted.line("safe to stop");
    assert_eq!(restarted.survey(20), ["b"; 20]);
}

#[test]
fn entries_under_a_backends_former_name_still_count() {
    let (apps, store) = (apps::<3>(), Port::reserve());
    let _server = redis(&store, "");
    let named = sharing(&apps, &store, "");
    let replicas = [(); 2].map(|()| named.backends(apps.iter().map(|app| &app.port)).start());
    let before = replicas[0].survey(50);
    replicas.iter().for_each(|replica| replica.reload(&named));
    assert_eq!(replicas[1].survey(50), before);
}

#[test]
fn of_the_disk_and_the_store_the_newer_binding_wins() {
    let (apps, store) = (apps::<3>(), Port::reserve());
    let server = redis(&store, "");
    let [mut stopped, other] = [(); 2].map(|()| sharing(&apps, &store, "").start());
    let before = stopped.survey(200);
    let mut moved = Vec::new();
    stopped.restart(Signal::TERM, |_| {
        other.reload(sharing(&apps[..2], &store, ""));
        moved = other.survey(200);
        other.reload(sharing(&apps, &store, ""));
        let_pass(1000);
    });
    assert!(moved != before && stopped.survey(200) == moved);

    drop((other, server));
    stopped.restart(Signal::TERM, |_| {});
    let _empty = redis(&store, "");
    stopped.await_metric("store_up", 1);
    assert_eq!(stopped.survey(200), moved);
    assert_eq!(sharing(&apps, &store, "").start().survey(200), moved);
}

#[test]
fn after_an_upgrade_the_fleet_waits_for_the_old_processs_tunnel_and_not_for_the_process() {
    let ([a, b, c], store) = (apps(), Port::reserve());
    let _server = redis(&store, "");
    let setup = sharing(&[], &store, "idle: 1s");
    let [one, other] = [(); 2].map(|()| setup.backends([&a, &b, &c]).start());
    let mut socket = one.connect();
    assert_eq!(socket.upgrade(&one.user_of("a")), "a");
    one.upgrade();
    let drained = setup.backends([a.with("drain: true"), b.with("drain: true"), c.with("")]);
    [&one, &other].iter().for_each(|replica| replica.reload(&drained));
    other.await_metric("backend_safe_to_stop backend=b", 1);
    assert!(other.metric("backend_safe_to_stop backend=a") == 0.0 && socket.echoes());
    drop(socket);
    other.await_metric("backend_safe_to_stop backend=a", 1);
}

#[test]
fn replicas_that_assign_a_key_together_agree_and_spread_their_keys() {
    let (apps, store) = (apps::<4>(), Port::reserve());
    let _server = redis(&store, "");
    let replicas = [(); 2].map(|()| sharing(&apps, &store, "assign: least_keys").start());
    let [one, other] = std::thread::scope(|scope| {
        replicas.each_ref().map(|it| scope.spawn(|| it.survey(400))).map(|it| it.join().unwrap())
    });
    assert_eq!(one, other);
    assert!(
        apps.iter()
            .all(|app| (70..130).contains(&one.iter().filter(|it| *it == app.name()).count()))
    );
    assert_ne!(one, Setup::of(&apps).start().survey(400));
}
