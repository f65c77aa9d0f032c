//! Every timeout ends what it should, and none cuts a stream that carries data.

use crate::harness::*;

#[test]
fn a_head_that_trickles_in_is_ended() {
    let apps = apps::<1>();
    let proxy = Setup::of(&apps).listener("timeouts: {request_head: 1s}").start();
    let (mut silent, mut wire) = (proxy.connect(), proxy.connect());
    wire.visit("u");
    wire.send("GET / HTTP/1.1\r\nX: ");
    wait_until("an answer", || !wire.send("x").is_silent_for(50));
    assert_eq!(wire.head().unwrap().status(), 408);
    assert!(silent.ends());
}

#[test]
fn idle_time_between_requests_has_its_own_clock() {
    let apps = apps::<1>();
    let proxy = Setup::of(&apps).listener("timeouts: {request_head: 1s, keep_alive: 4s}").start();
    let mut wire = proxy.connect();
    wire.visit("u");
    assert!(wire.is_silent_for(1500));
    assert_eq!((wire.visit("u").status(), wire.rest()), (200, Ok(vec![])));
}

#[test]
fn a_stalled_upload_gets_408_and_is_not_the_backends_fault() {
    let apps = apps::<1>();
    let proxy = Setup::of(&apps)
        .listener("timeouts: {request_body: 200ms}")
        .pool("health: {fall: 1, timeout: 10s}")
        .start();
    assert_eq!(
        proxy.connect().ask("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nhalf").status(),
        408
    );
    assert_eq!(proxy.metric("backend_up"), 1.0);
}

#[test]
fn a_response_timeout_is_a_504_and_is_not_retried() {
    let [a, b] = apps();
    a.freeze(true);
    let proxy = Setup::of([&a, &b]).pool("timeouts: {response: 200ms}").start();
    assert_eq!(proxy.visit(&proxy.user_of("a")).failure(), (504, "http_response_timeout"));
    assert_eq!(b.seen().len(), 0);
}

#[test]
fn a_connection_that_is_not_completed_in_time_is_a_504() {
    let (authority, app) = (Authority::new(), App::raw("a", |wire| _ = wire.rest()));
    let tls = format!("backend_tls: {{ca: {:?}}}", authority.path("ca.pem"));
    let proxy = Setup::of([&app]).pool(tls).pool("timeouts: {connect: 200ms}").start();
    assert_eq!(proxy.visit("u").failure(), (504, "connection_timeout"));
}

#[test]
fn streams_last_as_long_as_they_carry_data() {
    let app = App::raw("a", |wire| {
        let Some(head) = wire.head() else { return };
        if head.target() == "/up" {
            wire.body(head);
        }
        wire.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n");
        (0..25).for_each(|_| let_pass(if wire.try_send("1\r\nx\r\n").is_ok() { 100 } else { 0 }));
        wire.ends();
    });
    let setup = Setup::of([&app])
        .listener("timeouts: {request_head: 1500ms, keep_alive: 1500ms, request_body: 1500ms}");
    let proxy = setup.pool("timeouts: {response: 1500ms, idle: 1500ms}").start();
    let mut wire = proxy.connect();
    wire.send("POST /up HTTP/1.1\r\nHost: a\r\nContent-Length: 25\r\n\r\n");
    (0..25).for_each(|_| assert!(wire.is_silent_for(100) && wire.try_send("x").is_ok()));
    assert_eq!(wire.head().unwrap().status(), 200);
    assert_eq!(std::iter::from_fn(|| wire.chunk()).flatten().count(), 25);
    proxy.await_metric("errors_total error=connection_read_timeout", 1);
}

#[test]
fn a_silent_tunnel_is_closed() {
    let apps = apps::<1>();
    let proxy = Setup::of(&apps).pool("timeouts: {idle: 1500ms}").start();
    let mut socket = proxy.connect();
    socket.upgrade("u");
    (0..20).for_each(|_| assert!(socket.echoes() && socket.is_silent_for(100)));
    assert!(socket.ends());
}

#[test]
fn a_client_that_stops_reading_does_not_hold_a_backend() {
    let app = App::answering(format!(
        "HTTP/1.1 200 OK\r\nContent-Length: 64000000\r\n\r\n{}",
        "x".repeat(64_000_000)
    ));
    let proxy = Setup::of([&app]).pool("timeouts: {idle: 300ms}").start();
    let mut wire = proxy.connect();
    wire.send("GET / HTTP/1.1\r\nHost: a\r\n\r\n").head();
    proxy.await_metric("connections_active", 0);
    proxy.await_metric("backend_in_flight", 0);
}

#[test]
fn streams_on_a_removed_backend_get_their_time_and_no_more() {
    let [a, b] = apps();
    let setup = Setup::of([&a, &b]).pool("timeouts: {removed: 3s}");
    let proxy = setup.start();
    let [mut stays, mut goes] = ["a", "b"].map(|name| {
        let mut socket = proxy.connect();
        socket.upgrade(&proxy.user_of(name));
        socket
    });
    proxy.reload(setup.backends([&a]));
    assert!(goes.echoes() && goes.ends() && stays.echoes());
}

#[test]
fn an_unused_backend_connection_is_closed() {
    let [app] = apps();
    let proxy = Setup::of([&app]).without_probes().start();
    let began = std::time::Instant::now();
    assert_eq!((proxy.visit("u").status(), app.open()), (200, 1));
    wait_until("it to close", || app.open() == 0);
    assert!(began.elapsed().as_millis() >= 1000);
}

#[test]
fn an_http2_client_that_never_opens_its_window_is_not_held_for_ever() {
    let app = App::scripted("a", |_, wire| {
        wire.send("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n").is_silent_for(100)
            && wire.try_send("hi").is_ok()
    });
    let proxy = Setup::of([&app]).pool("timeouts: {idle: 500ms}").start();
    let no_window = b"\0\0\x06\x04\0\0\0\0\0\0\x04\0\0\0\0";
    let get = b"\0\0\x06\x01\x05\0\0\0\x01\x82\x86\x84\x01\x01a";
    assert!(
        proxy
            .connect()
            .send([&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], no_window, get].concat())
            .ends()
    );
    assert_eq!(app.seen().len(), 1);
}
