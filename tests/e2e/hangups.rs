//! A client that has left frees its backend, whatever it had sent that is still unread.

use std::io::Write;

use crate::harness::*;

const GET: &str = "GET / HTTP/1.1\r\nHost: a\r\n\r\n";

/// Sends `start` on seeing a head, and then neither reads nor writes for as long as a test may wait.
fn stuck(start: &'static str) -> App {
    App::raw("a", move |wire| {
        if wire.head().is_some() {
            wire.send(start);
            std::thread::sleep(2 * TIMEOUT);
        }
    })
}

fn fill(wire: &mut Wire) {
    wire.tcp.set_write_timeout(Some(std::time::Duration::from_millis(300))).unwrap();
    assert!((0..1000).any(|_| wire.tcp.write_all(&[0; 100_000]).is_err()));
}

#[test]
fn with_a_request_pipelined_behind_the_open_one() {
    let streaming = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
    for start in ["", streaming, "HTTP/1.1 200 OK\r\nContent-Length: 9000000\r\n\r\n"] {
        let app = stuck(start);
        let proxy = Setup::of([&app]).pool("timeouts: {response: 1h}").start();
        let mut wire = proxy.connect();
        wire.send(GET.repeat(2));
        assert!(start.is_empty() || wire.head().is_some());
        proxy.await_metric("backend_in_flight", 1);
        drop(wire);
        proxy.await_metric("backend_in_flight", 0);
    }
}

#[test]
fn with_an_upload_or_a_tunnel_that_the_backend_does_not_read() {
    let app = stuck("");
    for setup in [Setup::of([&app]).pool("timeouts: {response: 1h}"), Setup::tcp([&app])] {
        let proxy = setup.start();
        let mut wire = proxy.connect();
        fill(wire.send("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 900000000\r\n\r\n"));
        assert_eq!(proxy.metric("backend_in_flight"), 1.0);
        wire.reset_on_drop();
        drop(wire);
        proxy.await_metric("backend_in_flight", 0);
    }
}

#[test]
fn with_a_tunnel_that_it_had_half_closed() {
    let app = stuck("");
    let proxy = Setup::tcp([&app]).start();
    let mut wire = proxy.connect();
    assert!(wire.send(GET).finish_writing().is_silent_for(1500));
    assert_eq!(proxy.metric("backend_in_flight"), 1.0);
    wire.reset_on_drop();
    drop(wire);
    proxy.await_metric("backend_in_flight", 0);
}

#[test]
fn a_blank_line_after_the_last_request_does_not_reset_its_response() {
    let app = App::scripted("a", |_, wire| {
        let_pass(10);
        wire.try_send("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi").is_ok()
    });
    let proxy = Setup::of([&app]).without_probes().start();
    for _ in 0..5 {
        let mut wire = proxy.connect();
        wire.send("GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n");
        let_pass(2);
        wire.send("\r\n");
        let_pass(50);
        assert_eq!(wire.message().unwrap().text(), "hi");
    }
}
