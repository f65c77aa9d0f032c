//! The access log and diagnostics.

use serde_json::{Value, json};

use crate::harness::*;

#[test]
fn the_access_log_says_who_served_and_why() {
    let apps = apps::<1>();
    let proxy = Setup::of(&apps).top("log: {access: true}").start();
    proxy.connect().upload("POST /a%22b?q=1", "u", "hello");
    let line = proxy.line("request");
    assert_has(
        &line,
        "request client=127.0.0.1 method=POST path=/a%22b status=200 bytes=5 duration=",
    );
    assert!(line.ends_with(" pool=web backend=a outcome=owner"), "{line}");

    let app = App::greeting("a");
    let proxy = Setup::tcp([&app]).top("log: {access: true}").start();
    proxy.connect().line();
    assert_has(proxy.line("connection"), "connection client=127.0.0.1 bytes=2 duration=");
}

#[test]
fn in_json_every_line_is_json_and_none_holds_a_key() {
    let apps = apps::<1>();
    let setup = Setup::of(&apps).top("log: {access: true, format: json, level: trace}");
    let mut proxy = setup.pool("key: [{header: X-User}, {cookie: sid}, {query: u}]").start();
    proxy.visit("hunter2");
    proxy.connect().get("/", "Cookie: sid=hunter2");
    proxy.connect().get("/?u=hunter2", "Bad Field: hunter2");
    apps[0].stop();
    proxy.connect().get("/last?u=hunter2", "");
    proxy.save("pools: \"");
    let metrics = proxy.admin("/metrics").text() + &proxy.admin("/api/pools").text();
    proxy.signal(rustix::process::Signal::TERM);
    proxy.exit_status();
    let last: Value = serde_json::from_str(&proxy.line("/last")).unwrap();
    assert_eq!(
        json!([last["status"], last["error"], last["backend"]]),
        json!([502, "connection_refused", "a"])
    );
    let lines = proxy.log() + &proxy.stdout();
    lines.lines().for_each(|line| {
        assert!(serde_json::from_str::<Value>(line).unwrap()["message"].is_string())
    });
    assert!(!(lines + &metrics).contains("hunter2"));
}

#[test]
fn debug_events_say_why_and_one_users_can_be_found() {
    let apps = apps::<2>();
    let setup = Setup::of(&apps).pool("health: {interval: 1h}");
    let proxy = setup.start();
    let user = proxy.user_of("a");
    proxy.visit(&user);
    assert_eq!(proxy.logged("debug"), 0);

    proxy.reload(setup.clone().top("log: {level: debug}"));
    proxy.home_of(&user);
    let located = proxy.line("located a key");
    let digest = located.split_once("user=").unwrap().1;
    assert_eq!(digest.len(), 8);
    apps[0].stop();
    let mut wire = proxy.connect();
    assert_eq!(wire.visit(&user).app(), "b");
    drop(wire);
    let selected = proxy.line(&format!("pool=web backend=a outcome=owner user={digest}"));
    let id = selected.split(' ').find(|word| word.starts_with("connection=")).unwrap();
    proxy.line(&format!("retrying on another backend {id} backend=a cause=\"the backend refused"));
    proxy.line(&format!("selected {id} pool=web backend=b outcome=failover user={digest}"));
    proxy.line(&format!("moved a key pool=web backend=b user={digest} reason=failover"));
    proxy.line(&format!("responding {id} status=200"));
    proxy.line(&format!("closed the client connection {id} reason=\"the client has closed it"));
    assert_eq!(proxy.logged(&user), 0);
}

#[test]
fn debug_events_cover_tunnels_probes_and_learning_and_show_no_id() {
    let app = App::greeting("a");
    let proxy = Setup::tcp([&app]).with_quick_probes().top("log: {level: debug}").start();
    proxy.line("probe passed pool=web backend=a");
    app.stop();
    proxy.line("probe failed pool=web backend=a cause=");
    proxy.connect().ends();
    proxy.line("reason=\"no backend could take it");

    let app = App::obliging("a");
    let setup = Setup::of([&app]).pool("key: {cookie: sid}").pool("sessions: {keep: true}");
    let proxy = setup.top("log: {level: trace}").start();
    let fields = "Authorization: Basic hunter2\r\nX-Reply-With: Set-Cookie: sid=hunter2";
    proxy.connect().get("/hunter2", fields);
    let learned = proxy.line("learned an id pool=web backend=a");
    proxy.connect().get("/", "Cookie: sid=hunter2\r\nConnection: close");
    proxy.line(&format!("outcome=learned user={}", learned.split_once("user=").unwrap().1));
    proxy.line("it has carried its last response");
    assert_eq!(proxy.logged("hunter2"), 0);
}

#[test]
fn a_blocked_stdout_drops_lines_and_not_traffic() {
    let (apps, (_unread, writer)) = (apps::<1>(), std::io::pipe().unwrap());
    let proxy = Proxy::launch(Setup::of(&apps).top("log: {access: true}"), |file| {
        Process::start_with_stdout(command().args(["run", "-c"]).arg(file), writer.into())
    });
    let (mut wire, path) = (proxy.connect(), "/x".repeat(10_000));
    (0..400).for_each(|_| assert_eq!(wire.get(&path, "").status(), 200));
    assert!(proxy.metric("log_lines_dropped_total stream=stdout") > 0.0);
}
