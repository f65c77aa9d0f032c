//! Large bodies of known length, which go past hyper, and small writes, which go in batches.

use socket2::{Domain, Socket, Type};

use crate::harness::*;

const GET: &str = "GET /3000000 HTTP/1.1\r\nHost: a\r\n\r\n";

fn pattern(size: usize) -> Vec<u8> {
    (0..size).map(|n| (n % 251) as u8).collect()
}

fn head(size: usize) -> String {
    format!("HTTP/1.1 200 OK\r\nContent-Length: {size}\r\n\r\n")
}

/// Answers `/SIZE` with that many bytes, and then with what follows `?`.
fn files() -> App {
    App::scripted("a", |request, wire| {
        let (size, extra) = request.target().split_once('?').unwrap_or((request.target(), ""));
        let size = size[1..].parse().unwrap();
        // Only the proxy may end the connection.
        wire.tcp.set_read_timeout(None).unwrap();
        wire.try_send([head(size).as_bytes(), &pattern(size), extra.as_bytes()].concat()).is_ok()
    })
}

/// Sends a third of what it promises, and then closes or falls silent.
fn unfinished(closes: bool) -> App {
    App::scripted("a", move |_, wire| {
        wire.send(head(3_000_000)).send(pattern(1_000_000));
        !closes
    })
}

/// Gives how many requests got through before that.
fn until_held_up(app: &App) -> usize {
    let mut before = 0;
    wait_until("the proxy to be held up", || {
        let_pass(200);
        std::mem::replace(&mut before, app.seen().len()) == before
    });
    before
}

#[test]
fn bodies_of_every_size_arrive_whole_and_both_connections_live_on() {
    let app = files();
    let setup = Setup::of([&app]).without_probes().top("log: {access: true}");
    let proxy = setup.pool("timeouts: {keep_alive: 1m}").start();
    let (mut wire, sizes) = (proxy.connect(), [3_000_000, 5, 65_535, 81_900, 82_000, 1 << 20, 0]);
    for size in sizes {
        assert!(wire.get(&format!("/{size}"), "").body == pattern(size), "{size}");
    }
    wire.send(sizes.map(|size| format!("GET /{size} HTTP/1.1\r\nHost: a\r\n\r\n")).concat());
    sizes.into_iter().for_each(|size| assert!(wire.message().unwrap().body == pattern(size)));
    assert_eq!(app.accepted(), 1);
    wait_until("the log", || proxy.stdout().matches("status=200 bytes=3000000 ").count() == 2);

    assert!(wire.get("/3000000", "Connection: close").body == pattern(3_000_000));
    assert_eq!(wire.rest(), Ok(vec![]));
}

#[test]
fn bytes_past_the_length_reach_no_client() {
    let app = files();
    let proxy = Setup::of([&app]).without_probes().start();
    let mut wire = proxy.connect();
    for _ in 0..3 {
        assert!(wire.get("/3000000?smuggled", "").body == pattern(3_000_000));
        assert!(wire.is_silent_for(50));
    }
    assert_eq!(app.accepted(), 3);
}

#[test]
fn more_slow_readers_than_there_are_pipes_all_get_their_bodies() {
    let (size, app) = (12_000_000, files());
    let proxy = Setup::of([&app]).top("workers: 1").start();
    let mut wires: Vec<_> = (0..40).map(|_| proxy.connect()).collect();
    let request = format!("GET /{size} HTTP/1.1\r\nHost: a\r\n\r\n");
    let heads: Vec<_> = wires.iter_mut().map(|wire| wire.send(&request).head().unwrap()).collect();
    let expected = pattern(size);
    for (wire, head) in wires.iter_mut().zip(heads).rev() {
        assert!(wire.body(head).unwrap().body == expected);
    }
}

#[test]
fn a_body_that_is_cut_short_or_stalls_ends_the_connection() {
    for (closes, error) in [(true, "http_response_incomplete"), (false, "connection_read_timeout")]
    {
        let app = unfinished(closes);
        let proxy = Setup::of([&app]).pool("timeouts: {idle: 1500ms}").start();
        let mut wire = proxy.connect();
        wire.send(GET).head();
        assert!(wire.rest() == Ok(pattern(1_000_000)));
        proxy.await_metric(&format!("errors_total error={error}"), 1);
    }
}

#[test]
fn a_client_that_leaves_a_stalled_body_frees_its_backend() {
    let app = unfinished(false);
    let proxy = Setup::of([&app]).without_probes().start();
    let mut wire = proxy.connect();
    wire.send(GET).head();
    wire.bytes(1_000_000).unwrap();
    drop(wire);
    wait_until("the backend's connection to close", || app.open() == 0);
    proxy.await_metric("backend_in_flight", 0);
}

#[test]
fn a_body_from_a_removed_backend_gets_its_time_and_no_more() {
    let (a, b) = (unfinished(false), App::named("b"));
    let setup = Setup::of([&a]).pool("timeouts: {removed: 300ms}");
    let proxy = setup.start();
    let mut wire = proxy.connect();
    wire.send(GET).head();
    proxy.reload(setup.backends([&b]));
    assert!(wire.ends());
}

#[test]
fn a_removed_backend_is_let_go_even_if_the_head_is_what_the_client_has_not_read() {
    let (a, b) = (files(), App::named("b"));
    let setup = Setup::of([&a]).without_probes().pool("timeouts: {removed: 100ms}");
    let proxy = setup.start();
    // The sockets fill at different points of a response, for some of them at its head.
    let wires: Vec<_> = (0..40)
        .map(|n| {
            let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
            socket.set_recv_buffer_size(4096).unwrap();
            socket.connect(&proxy.address.into()).unwrap();
            let mut wire = Wire::over(socket.into());
            wire.send(GET.replace("3000000", &(90_000 + 500 * n).to_string()).repeat(60));
            wire
        })
        .collect();
    until_held_up(&a);
    proxy.reload(setup.backends([&b]));
    wait_until("the backend's connections to close", || a.open() == 0);
    drop(wires);
}

#[test]
fn http2_frames_that_fill_the_socket_all_arrive() {
    let (count, app) = (1000, files());
    let proxy = Setup::of([&app]).start();
    let mut wire = proxy.connect();
    // The connection's window is opened wide, so that only the socket holds the proxy up.
    wire.send(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0");
    wire.send(b"\0\0\x04\x08\0\0\0\0\0\x70\0\0\0");
    let request = |n: usize| {
        let id = (2 * n as u32 + 1).to_be_bytes();
        [b"\0\0\x0c\x01\x05", &id[..], b"\x82\x86\x04\x05/7000\x01\x01a"].concat()
    };
    // One at a time, so that each response is a write of its own.
    for n in 0..count {
        wire.send(request(n));
        let_pass(1);
    }
    let (mut ended, mut bodies) = (0, vec![Vec::new(); count]);
    while ended < count {
        let head = wire.bytes(9).unwrap();
        let number = |bytes: &[u8]| bytes.iter().fold(0, |sum, &byte| sum << 8 | byte as usize);
        let payload = wire.bytes(number(&head[..3])).unwrap();
        match head[3] {
            0 => bodies[number(&head[5..]) / 2].extend(payload),
            3 => assert_eq!(number(&payload), 7, "only a stream over the limit may be reset"),
            _ => continue,
        }
        ended += usize::from(head[3] == 3 || head[4] == 1);
    }
    bodies.retain(|body| !body.is_empty());
    assert_eq!(bodies.len(), app.seen().len());
    assert!(bodies.len() >= 200 && bodies.iter().all(|body| *body == pattern(7000)));
}

#[test]
fn small_responses_that_fill_the_socket_all_arrive_in_order() {
    let (count, app) = (3000, files());
    let proxy = Setup::of([&app]).start();
    let mut wire = proxy.connect();
    // A busy connection's responses are the ones that go in batches.
    (0..5).for_each(|_| _ = wire.get("/1", ""));
    let mut writer = Wire::over(wire.tcp.try_clone().unwrap());
    let request = |n| format!("GET /{} HTTP/1.1\r\nHost: a\r\n\r\n", 5000 + n);
    std::thread::scope(|scope| {
        scope.spawn(|| _ = writer.send((0..count).map(request).collect::<String>()));
        assert!(until_held_up(&app) < count, "nobody reads, so the proxy must be held up");
        (0..count).for_each(|n| assert!(wire.message().unwrap().body == pattern(5000 + n)));
    });
}
