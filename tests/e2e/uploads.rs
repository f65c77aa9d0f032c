//! Request bodies that a response overtakes, that wait for `100 Continue`, or that turn out empty.

use std::sync::mpsc::{Receiver, channel};

use crate::harness::http2::{self, Client, block_on, frame, next_frame};
use crate::harness::*;

const EMPTY_200: &str = "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";
const EXPECTING: &str =
    "PUT / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n";

/// Answers on seeing a head, then reads the body and tells of it. `None` is one that was cut.
fn hasty(response: &'static str) -> (App, Receiver<Option<Message>>) {
    let (tell, heard) = channel();
    let app = App::raw("a", move |wire| {
        while let Some(head) = wire.head() {
            _ = tell.send(wire.send(response).body(head));
        }
    });
    (app, heard)
}

fn body_length(heard: &Receiver<Option<Message>>) -> Option<usize> {
    heard.recv_timeout(TIMEOUT).unwrap().map(|request| request.body.len())
}

#[test]
fn an_upload_goes_on_after_an_early_2xx_and_so_does_its_connection() {
    let chunked = "HTTP/1.1 202 Accepted\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n";
    let piece = "x".repeat(1 << 20);
    let chunk = format!("100000\r\n{piece}\r\n");
    for response in [EMPTY_200, "HTTP/1.1 204 No Content\r\n\r\n", chunked] {
        let (app, heard) = hasty(response);
        let proxy = Setup::of([&app]).start();
        let mut wire = proxy.connect();
        for (framing, piece, end) in [
            ("Content-Length: 3145728", &piece, ""),
            ("Transfer-Encoding: chunked", &chunk, "0\r\n\r\n"),
            ("Transfer-Encoding: chunked", &chunk, "0\r\nUnannounced: 1\r\n\r\n"),
            ("Transfer-Encoding: chunked\r\nUpgrade: h2c", &chunk, "0 \r\nSum: 1\r\n\r\n"),
            ("Transfer-Encoding: chunked\r\nTrailer: Sum", &chunk, "0\r\nSum: 1\r\n\r\n"),
        ] {
            let answer = wire.ask(format!("POST / HTTP/1.1\r\nHost: a\r\n{framing}\r\n\r\n"));
            assert!(answer.status() < 300, "{answer:?}");
            assert_eq!(proxy.metric("backend_in_flight"), 1.0);
            wire.send(piece.repeat(3)).send(end);
            assert_eq!(body_length(&heard), Some(3 << 20), "{framing} {end:?}");
            proxy.await_metric("backend_in_flight", 0);
        }
    }
}

#[test]
fn an_upload_goes_on_after_an_early_2xx_over_http2() {
    let (tell, heard) = channel();
    let app = http2::backend("a", move |mut connection| {
        let tell = tell.clone();
        async move {
            while let Some(Ok((request, mut reply))) = connection.accept().await {
                let (mut body, tell, mut length) = (request.into_body(), tell.clone(), 0);
                let head = http::Response::builder().header("content-length", 2).body(()).unwrap();
                let mut response = reply.send_response(head, false).unwrap();
                response.send_data("ok".into(), false).unwrap();
                tokio::spawn(async move {
                    tokio::time::sleep(std::time::Duration::from_millis(50)).await;
                    response.send_data("".into(), true).unwrap();
                    while let Some(Ok(piece)) = http2::next_piece(&mut body).await {
                        length += piece.len();
                    }
                    tell.send(length)
                });
            }
        }
    });
    let proxy = Setup::of([&app]).pool("backend_protocol: http2").start();
    block_on(async {
        let (response, mut upload) = Client::to(proxy.address).await.open("PUT", "/", &[]).await;
        assert_eq!(http2::whole(response).await.unwrap().text(), "ok");
        upload.send_data(vec![0; 3 << 20].into(), true).unwrap();
        let length = tokio::task::spawn_blocking(move || (heard.recv_timeout(TIMEOUT), heard));
        let (length, heard) = length.await.unwrap();
        assert_eq!(length, Ok(3 << 20));

        let mut wire = proxy.connect();
        let answer = wire.ask("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 500000\r\n\r\n");
        wire.send([0; 500_000]);
        assert_eq!((&*answer.text(), heard.recv_timeout(TIMEOUT)), ("ok", Ok(500_000)));
    });
}

#[test]
fn a_slow_http2_backend_gets_all_of_an_answered_upload_through_a_goaway_or_a_shutdown() {
    const SIZE: usize = 1 << 20;
    for sends_goaway in [true, false] {
        let (tell, heard) = channel();
        let app = App::raw("a", move |wire| {
            wire.bytes(24);
            wire.send(frame(4, 0, 0, b"\0\x04\x10\0\0\0")).send(frame(8, 0, 0, b"\x10\0\0\0"));
            let mut length = 0;
            while let Some((kind, payload)) = next_frame(wire).filter(|_| length < SIZE) {
                match kind {
                    0 => length += payload.len(),
                    1 if sends_goaway => {
                        _ = wire.send(frame(1, 5, 1, b"\x88")).send(frame(
                            7,
                            0,
                            0,
                            b"\0\0\0\x01\0\0\0\0",
                        ))
                    }
                    1 => _ = wire.send(frame(1, 5, 1, b"\x88")),
                    6 => _ = wire.send(frame(6, 1, 0, &payload)),
                    _ => {}
                }
                wire.send(frame(8, 0, 0, b"\0\0\0\x01"));
                let_pass(payload.len() as u64 / 500);
            }
            _ = tell.send(length);
        });
        let mut proxy = Setup::of([&app]).pool("backend_protocol: http2").without_probes().start();
        let mut wire = proxy.connect();
        wire.ask(format!("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: {SIZE}\r\n\r\n"));
        wire.send(vec![0; SIZE]);
        proxy.signal(rustix::process::Signal::TERM);
        assert_eq!((heard.recv_timeout(TIMEOUT), proxy.exit_status()), (Ok(SIZE), Some(0)));
    }
}

#[test]
fn a_shutdown_waits_for_an_upload_that_has_been_answered() {
    let (app, heard) = hasty(EMPTY_200);
    let mut proxy = Setup::of([&app]).start();
    let mut wire = proxy.connect();
    wire.ask("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\nab");
    proxy.signal(rustix::process::Signal::TERM);
    assert!(wire.is_silent_for(700));
    wire.send("cd");
    assert_eq!((body_length(&heard), proxy.exit_status()), (Some(4), Some(0)));
}

#[test]
fn the_rest_of_an_answered_upload_that_stalls_is_never_read_as_a_request() {
    let (app, heard) = hasty(EMPTY_200);
    let proxy = Setup::of([&app]).listener("timeouts: {request_body: 200ms}").start();
    let mut wire = proxy.connect();
    wire.ask("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 900\r\n\r\n");
    assert_eq!(body_length(&heard), None);
    assert!(wire.send("GET / HTTP/1.1\r\nHost: a\r\n\r\n").message().is_none());
    proxy.await_metric("errors_total error=http_request_error", 1);
}

#[test]
fn a_connection_outlives_a_backend_that_answers_2xx_and_stops_reading() {
    let app = App::raw("a", |wire| _ = wire.head().map(|_| wire.send(EMPTY_200)));
    let proxy = Setup::of([&app]).start();
    let mut wire = proxy.connect();
    let answer = wire.ask("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9000000\r\n\r\n");
    assert_eq!(answer.field("connection"), None);
    assert_eq!(wire.send(vec![0; 9_000_000]).visit("u").status(), 200);
}

#[test]
fn the_backend_decides_whether_the_client_gets_a_100() {
    let app = App::raw("a", |wire| {
        let Some(head) = wire.head().filter(|head| head.field("expect").is_some()) else { return };
        if head.target() == "/private" {
            wire.send("HTTP/1.1 401 Unauthorized\r\nContent-Length: 0\r\n\r\n");
        } else {
            wire.send("HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 100 Continue\r\n\r\n");
            let body = wire.body(head).unwrap().text();
            wire.send(format!("HTTP/1.1 201 Created\r\nContent-Length: 2\r\n\r\n{body}"));
        }
    });
    let proxy = Setup::of([&app]).start();
    let refusal = proxy.connect().ask(EXPECTING.replace("PUT /", "PUT /private"));
    assert_eq!((refusal.status(), refusal.field("connection")), (401, Some("close")));
    let mut wire = proxy.connect();
    assert_eq!(wire.ask(EXPECTING).status(), 100);
    assert_eq!(wire.ask("hi").text(), "hi");
}

#[test]
fn a_backend_that_ignores_expect_gets_the_body_after_a_second() {
    let (http1, http2) = (App::named("a"), http2::answering_at_the_end("b"));
    for setup in [Setup::of([&http1]), Setup::of([&http2]).pool("backend_protocol: http2")] {
        let proxy = setup.start();
        let mut wire = proxy.connect();
        assert!(wire.send(EXPECTING).is_silent_for(500));
        assert_eq!([wire.message().unwrap().status(), wire.ask("hi").status()], [100, 200]);
    }
}

#[test]
fn a_100_that_comes_with_the_final_head_still_reaches_the_client() {
    let (app, heard) = hasty("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 204 No Content\r\n\r\n");
    let proxy = Setup::of([&app]).start();
    let mut wire = proxy.connect();
    assert_eq!([wire.ask(EXPECTING).status(), wire.ask("hi").status()], [100, 204]);
    assert_eq!(body_length(&heard), Some(2));
}

#[test]
fn a_body_that_was_sent_without_waiting_follows_an_early_2xx() {
    let (app, heard) = hasty(EMPTY_200);
    let proxy = Setup::of([&app]).start();
    assert_eq!(proxy.connect().ask(format!("{EXPECTING}hi")).field("connection"), Some("close"));
    assert_eq!(body_length(&heard), Some(2));
    let mut waiting = proxy.connect();
    assert!(waiting.ask(EXPECTING).status() == 200 && waiting.ends());
    assert_eq!((body_length(&heard), proxy.counted("errors_total")), (None, 0.0));
}

#[test]
fn expect_is_passed_on_from_http2_and_dropped_from_http10() {
    let [app] = apps();
    let proxy = Setup::of([&app]).start();
    assert_eq!(proxy.connect().ask(EXPECTING.replace("1.1", "1.0") + "hi").text(), "hi");
    assert_eq!(app.last().field("expect"), None);
    block_on(async {
        let client = Client::to(proxy.address).await;
        let (response, mut upload) = client.open("PUT", "/", &[("expect", "100-continue")]).await;
        upload.send_data("hi".into(), true).unwrap();
        assert_eq!(http2::whole(response).await.unwrap().text(), "hi");
    });
    assert_eq!(app.last().field("expect"), Some("100-continue"));
}

#[test]
fn a_body_that_turns_out_empty_gets_no_framing() {
    let [app] = apps();
    let proxy = Setup::of([&app]).start();
    block_on(async {
        let (response, mut upload) = Client::to(proxy.address).await.open("DELETE", "/", &[]).await;
        upload.send_data("".into(), true).unwrap();
        http2::whole(response).await.unwrap();
    });
    proxy.connect().ask("GET / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n");
    for request in app.seen() {
        assert_eq!(
            [request.field("transfer-encoding"), request.field("content-length")],
            [None; 2]
        );
    }
}

#[cfg(target_os = "linux")]
#[test]
fn what_is_kept_of_slow_uploads_takes_little_memory() {
    let [app] = apps();
    let proxy = Setup::of([&app]).start();
    proxy.connect().upload("PUT /", "u", "warm");
    let before = proxy.metric("process_resident_memory_bytes");
    let mut wires = [(); 25].map(|()| proxy.connect());
    let head = "PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 501\r\n\r\n";
    for piece in std::iter::once(head).chain(["x"; 500]) {
        wires.iter_mut().for_each(|wire| _ = wire.send(piece));
        let_pass(2);
    }
    let grown = proxy.metric("process_resident_memory_bytes") - before;
    assert!(grown < 20e6, "it grew by {grown} bytes");
    assert!(wires.iter_mut().all(|wire| wire.ask("x").body.len() == 501));
}
