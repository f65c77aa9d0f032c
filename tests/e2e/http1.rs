//! What passes through in HTTP/1, and what stops here.

use crate::harness::*;

#[test]
fn each_request_is_placed_by_its_own_key_over_kept_alive_connections() {
    let apps = apps::<3>();
    let setup = Setup::of(&apps)
        .without_probes()
        .pool("timeouts: {keep_alive: 1m}")
        .pool("backend_header: X-Backend");
    let proxy = setup.start();
    let owners = run(command().args(["locate", "-c"]).arg(&proxy.file), users(90).join("\n")).ok();
    let mut wire = proxy.connect();
    for (user, owner) in owners.lines().map(|line| line.split_once('\t').unwrap()) {
        let response = wire.visit(user);
        assert_eq!((&*response.app(), response.field("x-backend")), (owner, Some(owner)));
    }
    assert_eq!(apps.each_ref().map(App::accepted), [1, 1, 1]);
    assert_eq!(proxy.metric("requests_total code=200"), 90.0);
    assert_eq!(proxy.metric("request_duration_seconds_count"), 90.0);
}

#[test]
fn a_host_name_and_an_ipv6_address_work_as_backends() {
    let [app] = apps();
    let inner = Setup::of([format!("http://localhost:{}", app.port.number())])
        .listener("address: '[::1]:0'")
        .start();
    assert_eq!(Setup::of([format!("'{}'", inner.address)]).start().visit("u").app(), "a");
}

#[test]
fn http_1_0_is_served_and_may_lack_a_host() {
    let app =
        App::answering("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n");
    let response = Setup::of([&app]).start().connect().ask("GET /x HTTP/1.0\r\n\r\n");
    assert_eq!((&*response.line, &*response.text()), ("HTTP/1.0 200 OK", "hi"));
    assert_eq!(
        (&*app.last().line, app.last().field("host")),
        ("GET /x HTTP/1.1", Some(&*app.port.to_string()))
    );
}

#[test]
fn a_body_that_ends_with_the_connection_leaves_the_client_connected() {
    let app =
        App::scripted("a", |_, wire| wire.try_send("HTTP/1.0 200 Fine\r\n\r\nall of it").is_err());
    let proxy = Setup::of([&app]).start();
    let mut wire = proxy.connect();
    for _ in 0..2 {
        let response = wire.visit("u");
        assert_eq!((&*response.line, &*response.text()), ("HTTP/1.1 200 Fine", "all of it"));
    }
}

#[test]
fn a_one_off_request_gets_all_of_its_response_and_then_the_close() {
    let apps = apps::<1>();
    let proxy = Setup::of(&apps).start();
    for (start, size) in
        [("HTTP/1.0", 5), ("HTTP/1.1\r\nConnection: close", 5), ("HTTP/1.0", 500_000)]
    {
        let (mut wire, body) = (proxy.connect(), "x".repeat(size));
        let response =
            wire.ask(format!("POST / {start}\r\nHost: a\r\nContent-Length: {size}\r\n\r\n{body}"));
        assert!(response.text() == body && wire.rest() == Ok(vec![]));
    }
}

#[test]
fn a_head_may_begin_on_a_busy_connection_and_end_after_a_pause() {
    let apps = apps::<1>();
    let proxy = Setup::of(&apps).start();
    let mut wire = proxy.connect();
    (0..5).for_each(|_| _ = wire.visit("u"));
    assert!(wire.send("GET /late HTTP/1.1\r\nHo").is_silent_for(600));
    assert_eq!((wire.ask("st: a\r\n\r\n").status(), apps[0].last().target()), (200, "/late"));
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    let apps = apps::<3>();
    let proxy = Setup::of(&apps).start();
    let request =
        |n| format!("POST / HTTP/1.1\r\nHost: a\r\nX-User: {n}\r\nContent-Length: 1\r\n\r\n{n}");
    let mut wire = proxy.connect();
    wire.send((0..9).map(request).collect::<String>() + "GET / HT");
    (0..9).for_each(|n| assert_eq!(wire.message().unwrap().text(), n.to_string()));
    assert_eq!(wire.ask("TP/1.1\r\nHost: a\r\n\r\n").status(), 200);
}

#[test]
fn an_answer_before_the_upload_ends_reaches_the_client() {
    let app = App::raw("a", |wire| {
        wire.head();
        wire.send("HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\nConnection: close\r\n\r\nno");
    });
    let proxy = Setup::of([&app]).start();
    for _ in 0..10 {
        let response = proxy.connect().upload("POST /", "u", &"x".repeat(8 << 20));
        assert_eq!((response.status(), &*response.text()), (413, "no"));
    }
}

#[test]
fn head_keeps_its_length_and_waits_for_no_body() {
    for (framing, length) in
        [("Content-Length: 1234", Some("1234")), ("Transfer-Encoding: chunked", None)]
    {
        let app = App::answering(format!("HTTP/1.1 200 OK\r\n{framing}\r\n\r\n"));
        let proxy = Setup::of([&app]).start();
        let mut wire = proxy.connect();
        for _ in 0..2 {
            let head = wire.send("HEAD / HTTP/1.1\r\nHost: a\r\n\r\n").head().unwrap();
            assert_eq!((head.status(), head.field("content-length")), (200, length));
        }
    }
}

#[test]
fn a_chunked_body_arrives_whole_whatever_the_method() {
    let [app] = apps();
    let proxy = Setup::of([&app]).start();
    let (mut wire, large) = (proxy.connect(), "x".repeat(0x20000));
    for method in ["GET", "DELETE", "POST", "PROPFIND"] {
        let body = format!(
            "2\r\nhi\r\n20000\r\n{large}\r\n1\r\n!\r\n0\r\nX-Sum: 7\r\nX-Forwarded-For: x\r\n\r\n"
        );
        let response = wire.ask(format!(
            "{method} / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n{body}"
        ));
        assert!(response.text() == format!("hi{large}!"));
        assert_eq!(
            (app.last().field("x-sum"), app.last().all("x-forwarded-for")),
            (Some("7"), vec!["127.0.0.1"])
        );
    }
}

#[test]
fn hop_by_hop_fields_stop_here_and_the_other_side_lives_on() {
    let closing = App::answering(
        "HTTP/1.1 200 OK\r\nConnection: close, X-Hop\r\nX-Hop: 1\r\nKeep-Alive: timeout=5\r\nContent-Length: 0\r\n\r\n",
    );
    let proxy = Setup::of([&closing]).start();
    let mut wire = proxy.connect();
    for _ in 0..2 {
        let response = wire.visit("u");
        assert_eq!(
            ["x-hop", "connection", "keep-alive"].map(|name| response.field(name)),
            [None; 3]
        );
    }

    let [app] = apps();
    let proxy = Setup::of([&app])
        .top("workers: 1")
        .without_probes()
        .pool("timeouts: {keep_alive: 1m}")
        .start();
    for _ in 0..2 {
        let mut wire = proxy.connect();
        wire.get("/", "Connection: close, X-Hop, Host, X-Forwarded-For\r\nX-Hop: 1\r\nProxy-Connection: x\r\nTE: gzip");
        assert!(wire.ends());
        let seen = app.last();
        assert_eq!(
            ["x-hop", "connection", "proxy-connection", "te"].map(|name| seen.field(name)),
            [None; 4]
        );
        assert_eq!(
            (seen.field("host"), seen.field("x-forwarded-for")),
            (Some("site.test"), Some("127.0.0.1"))
        );
    }
    assert_eq!(app.accepted(), 1);
}

#[test]
fn it_is_never_an_open_proxy() {
    let [app, elsewhere] = apps();
    let proxy = Setup::of([&app]).start();
    assert_eq!(proxy.connect().get(&format!("http://{}/x?y", elsewhere.port), "").app(), "a");
    assert_eq!(
        (app.last().target(), app.last().field("host")),
        ("/x?y", Some(&*elsewhere.port.to_string()))
    );
    assert_eq!(
        proxy
            .connect()
            .ask(format!("CONNECT {0} HTTP/1.1\r\nHost: {0}\r\n\r\n", elsewhere.port))
            .status(),
        405
    );
    assert_eq!(elsewhere.accepted(), 0);
}

#[test]
fn fixed_headers_are_set_and_removed() {
    let [app] = apps();
    let setup = Setup::of([&app]).pool("request_headers: {Host: app.internal, X-User: null}");
    let response =
        setup.pool("response_headers: {X-Frame-Options: DENY, X-App: null}").start().visit("u");
    assert_eq!((response.field("x-frame-options"), response.field("x-app")), (Some("DENY"), None));
    let seen = app.last();
    assert_eq!(
        ["host", "x-forwarded-host", "x-user"].map(|name| seen.field(name)),
        [Some("app.internal"), Some("site.test"), None]
    );
}

#[test]
fn a_length_beside_chunking_goes_on_as_chunked_alone() {
    let [app] = apps();
    let proxy = Setup::of([&app]).start();
    let mut wire = proxy.connect();
    let head =
        "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\nTransfer-Encoding: chunked\r\n\r\n";
    assert_eq!(
        wire.ask(format!("{head}2\r\nhi\r\n0\r\n\r\nGET /smuggled HTTP/1.1\r\nHost: a\r\n\r\n"))
            .text(),
        "hi"
    );
    assert_eq!(wire.rest(), Ok(vec![]));
    assert_eq!((app.seen().len(), app.last().field("content-length")), (1, None));
}

#[test]
fn ambiguous_framing_or_host_gets_400_and_reaches_no_backend() {
    let [app] = apps();
    let proxy = Setup::of([&app]).without_probes().start();
    for fields in [
        "Host: a\r\nContent-Length: 1\r\nContent-Length: 2",
        "Host: a\r\nContent-Length: +1",
        "Host: a\r\nContent-Length : 1",
        "Host: a\r\nTransfer-Encoding: gzip, chunked",
        "Host: a\r\nTransfer-Encoding: chunked, gzip",
        "Host: a\r\nTransfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        "Host: a\r\nX: 1\r\n folded",
        "Host: a\r\nHost: b",
        "Host: a/b",
        "Host: user@a",
        "Host:",
        "X: 1",
    ] {
        assert_eq!(
            proxy.connect().ask(format!("POST / HTTP/1.1\r\n{fields}\r\n\r\n0\r\n\r\n")).status(),
            400,
            "{fields}"
        );
    }
    assert_eq!(app.accepted(), 0);
}

#[test]
fn a_malformed_response_is_a_502() {
    for response in
        ["SSH-2.0\r\n\r\n", "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nxx"]
    {
        let app = App::answering(response);
        assert_eq!(Setup::of([&app]).start().visit("u").failure(), (502, "http_protocol_error"));
    }
}
