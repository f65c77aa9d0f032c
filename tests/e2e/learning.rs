//! Ids that apps issue lead back to the backend that issued them.

use crate::harness::*;

fn issuers<const N: usize>() -> [App; N] {
    std::array::from_fn(|index| App::obliging(&"abcd"[index..=index]))
}

fn learning(apps: &[App], more: &str) -> Setup {
    Setup::of(apps).pool("key: {cookie: sid}").pool(format!("sessions: {{keep: true, {more}}}"))
}

/// Sends these cookies, and has the backend answer with this `Set-Cookie`. Gives the backend.
fn exchange(wire: &mut Wire, cookies: &str, set_cookie: &str) -> String {
    wire.get("/", &format!("Cookie: {cookies}\r\nX-Reply-With: Set-Cookie: {set_cookie}")).app()
}

fn log_in(wire: &mut Wire, ids: &[String]) -> Vec<String> {
    ids.iter().map(|id| exchange(wire, "", &format!("sid={id}; Path=/"))).collect()
}

fn come_back(wire: &mut Wire, ids: &[String]) -> Vec<String> {
    ids.iter().map(|id| wire.get("/", &format!("Cookie: theme=dark; sid={id}")).app()).collect()
}

#[test]
fn an_id_leads_to_its_issuer_through_any_change_and_pause() {
    let (apps, ids) = (issuers::<4>(), users(60));
    let setup = learning(&apps[..3], "idle: 200ms, deadline: 200ms");
    let proxy = setup.start();
    let mut wire = proxy.connect();
    let issuers = log_in(&mut wire, &ids);
    assert_eq!(issuers.iter().filter(|name| *name == "a").count(), 20);
    proxy.reload(setup.backends(&apps).pool("placement: {algorithm: maglev}"));
    proxy.await_metric("keys_silent", 60);
    assert_eq!(come_back(&mut wire, &ids), issuers);
    let counts = ["keys_learned_total", "selections_total outcome=learned", "keys_moved_total"];
    assert_eq!(counts.map(|name| proxy.metric(name)), [60.0, 60.0, 0.0]);
}

#[test]
fn it_is_learned_from_any_status_and_line_and_from_a_header() {
    let apps = issuers::<3>();
    let setup = Setup::of(&apps)
        .pool("key: [{header: Mcp-Session-Id}, {cookie: sid}]")
        .pool("sessions: {keep: true}");
    let proxy = setup.start();
    let upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\nX-Reply-Status: 101\r\nX-Reply-With: Upgrade: websocket";
    let cases = [
        (
            "X-Reply-Status: 302\r\nX-Reply-With: Set-Cookie: a=1\r\nX-Reply-With: Set-Cookie: sid=ID",
            "Cookie: sid=ID",
        ),
        (
            "X-Reply-Status: 500\r\nX-Reply-With: set-cookie:  sid = \"ID\" ;Path=/",
            "Cookie: sid=\"ID\"",
        ),
        (
            "X-Reply-With: Set-Cookie: sid=; Max-Age=0\r\nX-Reply-With: Set-Cookie: sid=ID",
            "Cookie: sid=ID",
        ),
        (
            "X-Reply-With: Set-Cookie: sid=ID; Expires=Thu, 01 Jan 1970 00:00:00 GMT; Max-Age=60",
            "Cookie: sid=ID",
        ),
        (&format!("{upgrade}\r\nX-Reply-With: Set-Cookie: sid=ID"), "Cookie: sid=ID"),
        ("X-Reply-With: mcp-session-id: ID", "Mcp-Session-Id: ID"),
    ];
    for (case, (issue, carry)) in cases.into_iter().enumerate() {
        for id in users(12).iter().map(|user| format!("{user}-{case}")) {
            let issuer = proxy.connect().get("/", &issue.replace("ID", &id)).app();
            assert_eq!(
                proxy.connect().get("/", &carry.replace("ID", &id)).app(),
                issuer,
                "{issue}"
            );
        }
    }
}

#[test]
fn it_is_learned_over_http2_on_both_sides() {
    let apps = ["a", "b", "c"].map(|name| {
        http2::backend(name, move |mut connection| async move {
            while let Some(Ok((request, mut reply))) = connection.accept().await {
                let id = &request.uri().path()[1..];
                let head =
                    http::Response::builder().header("x-app", name).header("set-cookie", "a=1");
                reply
                    .send_response(
                        head.header("set-cookie", format!("sid={id}")).body(()).unwrap(),
                        true,
                    )
                    .unwrap();
            }
        })
    });
    let proxy = learning(&apps, "").pool("backend_protocol: http2").start();
    http2::block_on(async {
        let client = http2::Client::to(proxy.address).await;
        for id in users(20) {
            let (path, cookie) = (format!("/{id}"), format!("sid={id}"));
            let issuer = client.get(&path, &[]).await.app();
            assert_eq!(
                client.get(&path, &[("cookie", "a=1"), ("cookie", &cookie)]).await.app(),
                issuer
            );
        }
    });
}

#[test]
fn a_replaced_or_deleted_id_is_forgotten_after_idle_and_not_at_once() {
    let apps = issuers::<3>();
    let proxy = learning(&apps, "idle: 3s").start();
    let mut wire = proxy.connect();
    let endings = [
        "sid=new-ID",
        "sid=",
        "sid=\"\"; Path=/",
        "sid=x; max-age=0",
        "sid=deleted; expires=Thu, 01-Jan-1970 00:00:01 GMT",
        "sid=ID; Expires=Sat, 01 Jan 2000 00:00:00 GMT",
        "sid=x; Expires=Mon, 01 Jan 0001 00:00:00 GMT",
    ];
    let (ids, stayers) = (users(endings.len()), ["rolling".into(), "other".into()]);
    let issuers = log_in(&mut wire, &ids);
    for (id, ending) in ids.iter().zip(endings) {
        exchange(&mut wire, &format!("sid={id}"), &ending.replace("ID", id));
    }
    log_in(&mut wire, &stayers);
    exchange(&mut wire, "sid=rolling", "sid=rolling; Max-Age=60");
    exchange(&mut wire, "sid=other", "sid2=; Max-Age=0");
    assert_eq!(come_back(&mut wire, &ids), issuers);
    proxy.await_metric("keys_live", 0);
    assert_eq!([proxy.metric("keys_silent"), proxy.metric("keys_learned_total")], [3.0, 10.0]);
    assert_eq!(come_back(&mut wire, &["new-user-0".into()]), issuers[..1]);
}

#[test]
fn an_id_is_forgotten_after_remember() {
    let apps = issuers::<1>();
    let proxy = learning(&apps, "idle: 100ms, remember: 2s").start();
    log_in(&mut proxy.connect(), &users(5));
    proxy.await_metric("keys_silent", 5);
    proxy.await_metric("keys_silent", 0);
}

#[test]
fn no_backend_can_take_over_a_live_value_or_one_that_the_request_carried() {
    let (apps, ids) = (issuers::<3>(), users(30));
    let proxy = learning(&apps, "").start();
    let mut wire = proxy.connect();
    log_in(&mut wire, &ids[..10]);
    ids[10..20]
        .iter()
        .for_each(|id| _ = exchange(&mut wire, &format!("sid={id}"), &format!("sid={id}")));
    let homes = come_back(&mut wire, &ids);
    for _ in 0..2 {
        log_in(&mut wire, &ids[1..]);
        assert_eq!(come_back(&mut wire, &ids), homes);
    }
    assert_eq!(proxy.metric("keys_learned_total"), 10.0);
}

#[test]
fn a_learned_id_leaves_a_draining_backend_at_the_deadline_and_a_dead_one_at_once() {
    let (apps, ids) = (issuers::<3>(), users(30));
    let setup = learning(&apps, "deadline: 4s").with_quick_probes();
    let proxy = setup.start();
    let mut wire = proxy.connect();
    let issuers = log_in(&mut wire, &ids);
    proxy.reload(setup.backends([
        apps[0].with("drain: true"),
        apps[1].to_string(),
        apps[2].to_string(),
    ]));
    assert_eq!(come_back(&mut wire, &ids), issuers);
    wait_until("the deadline", || !come_back(&mut wire, &ids).contains(&"a".into()));
    assert_eq!(proxy.metric("keys_moved_total"), proxy.metric("keys_moved_total reason=deadline"));
    assert_eq!(proxy.metric("keys_moved_total"), 10.0);

    apps[1].stop();
    proxy.await_metric("backend_up backend=b", 0);
    assert_eq!(come_back(&mut wire, &ids), ["c"; 30]);
    apps[1].start();
    proxy.await_metric("backend_up backend=b", 1);
    assert_eq!(come_back(&mut wire, &ids), ["c"; 30]);
}

#[test]
fn dropped_and_ever_changing_cookies_push_out_no_session() {
    let (apps, ids) = (issuers::<3>(), users(60));
    let proxy = learning(&apps, "capacity: 100").start();
    let mut wire = proxy.connect();
    let issuers = log_in(&mut wire, &ids);
    come_back(&mut wire, &ids);
    let rails = exchange(&mut wire, "", "sid=rails-0");
    for round in 0..600 {
        assert_eq!(
            exchange(&mut wire, &format!("sid=rails-{round}"), &format!("sid=rails-{}", round + 1)),
            rails
        );
        exchange(&mut wire, "", &format!("sid=dropped-{round}"));
        exchange(&mut wire, &format!("sid=made-up-{round}"), "other=1");
    }
    assert_eq!((come_back(&mut wire, &ids), proxy.metric("keys_live")), (issuers, 100.0));
    assert!(proxy.metric("keys_evicted_total state=unused") > 1000.0);
    assert_eq!(proxy.metric("keys_evicted_total"), proxy.metric("keys_evicted_total state=unused"));
    assert_eq!(proxy.logged("the table is full"), 0);
}

#[test]
fn a_table_full_of_sessions_says_so() {
    let apps = issuers::<1>();
    let proxy = learning(&apps, "capacity: 10").start();
    let mut wire = proxy.connect();
    for id in users(15).chunks(1) {
        log_in(&mut wire, id);
        come_back(&mut wire, id);
    }
    let counts = ["keys_evicted_total state=live", "keys_moved_total reason=forgotten"];
    assert_eq!(counts.map(|name| proxy.metric(name)), [5.0; 2]);
    assert_has(proxy.line("raise sessions.capacity"), "pool=web");
}

#[test]
fn learn_false_gives_plain_hashing_and_a_likely_slip_is_called_out() {
    let (apps, ids) = (issuers::<3>(), users(30));
    let setup = |key: &str, keep: bool| {
        Setup::of(&apps).pool(format!("key: {key}")).pool(format!("sessions: {{keep: {keep}}}"))
    };
    let proxy = setup("{cookie: {name: sid, learn: false}}", true).start();
    let owners = proxy.locate(&ids);
    log_in(&mut proxy.connect(), &ids);
    assert_eq!((come_back(&mut proxy.connect(), &ids), proxy.logged("warn")), (owners, 0));

    for (setup, advice) in [
        (setup("{cookie: sid}", false), "most sessions will break"),
        (setup("[{cookie: sid}, client_ip]", true), "remove client_ip"),
    ] {
        let proxy = setup.start();
        assert_has(proxy.line(advice), "warn");
        assert_has(run(command().arg("check").arg(&proxy.file), "").err, advice);
    }
}
