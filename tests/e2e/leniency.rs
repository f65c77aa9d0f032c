//! What real clients and old servers send against the rules, and what Stickler sends in its place.

use std::io::ErrorKind;

use rustix::process::Signal;

use crate::harness::http2::{self, Client, block_on};
use crate::harness::*;

const WEBSOCKET: &str = "Connection: Upgrade\r\nUpgrade: websocket";

fn over_http2(proxy: &Proxy, method: &str) -> Message {
    block_on(async {
        let client = Client::to(proxy.address).await;
        let (response, mut upload) = client.open(method, "/", &[("te", "trailers")]).await;
        let _ = upload.send_data("".into(), true);
        http2::whole(response).await.unwrap()
    })
}

#[test]
fn raw_bytes_in_a_target_are_escaped_and_those_in_a_body_are_not() {
    let [app] = apps();
    let proxy = Setup::of([&app]).start();
    let raw = "GET /s?q={\"a\":\"<b>\"} HTTP/1.1\r\nHost: a\r\n\r\n";
    let sized =
        format!("PUT /<a> HTTP/1.1\r\nHost: a\r\nContent-Length: {}\r\n\r\n{raw}", raw.len());
    let chunked = "PUT / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n";
    let chunked = format!("{chunked}{:x}\r\n{raw}\r\n0\r\n\r\n", raw.len());
    let mut wire = proxy.connect();
    wire.send([raw, &sized, raw, &chunked, raw].concat());
    assert_eq!([(); 5].map(|()| wire.message().unwrap().text()), ["", raw, "", raw, ""]);
    let escaped = "/s?q={%22a%22:%22%3Cb%3E%22}";
    let targets: Vec<_> = app.seen().iter().map(|request| request.target().to_owned()).collect();
    assert_eq!(targets, [escaped, "/%3Ca%3E", escaped, "/", escaped]);

    raw.bytes().for_each(|byte| _ = wire.send([byte]));
    assert_eq!(wire.message().unwrap().status(), 200);
    wire.send(format!("GET / HTTP/1.1\r\nHost: a\r\n{WEBSOCKET}\r\n\r\n{raw}")).head();
    assert_eq!(wire.bytes(raw.len()).unwrap(), raw.as_bytes());
}

#[test]
fn all_of_1000_fields_reach_the_client() {
    let head = format!("HTTP/1.1 204 OK\r\n{}\r\n", "Set-Cookie: a=1\r\n".repeat(1000));
    let app = App::answering(head);
    let proxy = Setup::of([&app]).start();
    for response in [proxy.visit("u"), over_http2(&proxy, "GET")] {
        assert_eq!(response.all("set-cookie").len(), 1000);
    }
}

#[test]
fn the_slips_of_old_servers_are_mended_for_clients_and_for_probes() {
    for head in [
        "HTTP/1.1 200 OK\r\nContent-Length : 2\r\nX-Note\t: a b",
        "HTTP/1.1  200  OK\r\nContent-Length: 2\r\nX-Note: a b",
        "HTTP/1.1 200 OK\r\nContent-Length: 2\r\nX-Note: a\r\n\t b",
        "HTTP/1.1 200 OK\r\nContent-Length: 2\r\nTransfer-Encoding: identity\r\nX-Note: a b",
    ] {
        let app = App::answering(format!("{head}\r\n\r\nhi"));
        let proxy = Setup::of([&app]).pool("health: {path: /, timeout: 20s}");
        let proxy = proxy.top("log: {level: debug}").start();
        for response in [proxy.visit("u"), over_http2(&proxy, "GET")] {
            assert_eq!(
                (response.field("x-note"), &*response.text()),
                (Some("a b"), "hi"),
                "{head}"
            );
        }
        proxy.line("probe passed");
    }
}

#[test]
fn a_204_loses_its_framing_and_what_follows_it_reaches_no_later_request() {
    for framing in ["Content-Length: 5", "Transfer-Encoding: chunked"] {
        let app = App::raw("a", move |wire| {
            if wire.head().is_some() {
                wire.send(format!("HTTP/1.1 204 No Content\r\n{framing}\r\n\r\n"));
                let _ = wire.head().map(|_| wire.send("0\r\n\r\n"));
            }
        });
        let proxy = Setup::of([&app]).top("workers: 1").start();
        for response in [over_http2(&proxy, "GET"), proxy.connect().upload("POST /", "u", "")] {
            let framing = [response.field("content-length"), response.field("transfer-encoding")];
            assert_eq!((response.status(), framing), (204, [None; 2]));
        }
    }
}

#[test]
fn no_answer_to_head_has_a_body() {
    let response =
        over_http2(&Setup::without_traffic().pool("missing_key: reject").start(), "HEAD");
    assert_eq!((response.status(), &*response.text()), (400, ""));
    assert_eq!(response.field("content-length"), Some("40"));
}

#[test]
fn trailers_lose_the_fields_of_the_hop_both_ways() {
    let end = "2\r\nhi\r\n0\r\nSum: 1\r\nKeep-Alive: 5\r\nHop: 1\r\nContent-Length: 2\r\n\r\n";
    let chunked = "Connection: Hop\r\nTransfer-Encoding: chunked";
    let app = App::answering(format!("HTTP/1.1 200 OK\r\n{chunked}\r\n\r\n{end}"));
    let proxy = Setup::of([&app]).start();
    let response = over_http2(&proxy, "GET");
    let trailers: Vec<_> =
        response.fields.iter().filter(|it| it.0.starts_with("trailer:")).collect();
    assert_eq!(trailers, [&("trailer:sum".into(), "1".into())]);
    assert_eq!(
        [app.last().field("te"), app.last().field("connection")],
        [Some("trailers"), Some("TE")]
    );

    proxy.connect().ask(format!("PUT / HTTP/1.1\r\nHost: a\r\n{chunked}\r\n\r\n{end}"));
    let request = app.last();
    let kept = ["sum", "keep-alive", "hop", "content-length"].map(|name| request.field(name));
    assert_eq!(kept, [Some("1"), None, None, None]);
}

#[test]
fn a_backend_may_switch_only_to_what_was_offered() {
    for (chosen, status) in [("WebSocket", 101), ("h2c", 502), ("websocket, h2c", 502), ("", 502)] {
        let app = App::answering(format!("HTTP/1.1 101 OK\r\nUpgrade: {chosen}\r\n\r\n"));
        assert_eq!(Setup::of([&app]).start().connect().get("/", WEBSOCKET).status(), status);
    }
}

#[test]
fn the_websocket_handshake_keeps_its_spelling() {
    let names =
        ["Sec-WebSocket-Accept", "Sec-WebSocket-Protocol", "Sec-WebSocket-Version", "X-App"];
    let fields = names.map(|name| format!("{}: 1\r\n", name.to_lowercase())).concat();
    for status in [101, 426] {
        let head = format!("HTTP/1.1 {status} X\r\nUpgrade: websocket\r\nContent-Length: 0");
        let app = App::answering(format!("{head}\r\n{fields}\r\n"));
        let response = Setup::of([&app]).start().connect().get("/", WEBSOCKET);
        let is_spelt = |name: &&str| response.fields.iter().any(|field| field.0 == *name);
        assert!(response.status() == status && names.iter().all(is_spelt), "{response:?}");
    }
}

#[test]
fn an_http10_client_gets_a_close_for_a_whole_body_and_a_reset_for_any_other() {
    let app = App::scripted("a", |request, wire| {
        wire.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n6\r\nfirst\n\r\n");
        wire.send(if request.target() == "/whole" { "0\r\n\r\n" } else { "" });
        true
    });
    for signal in [Signal::TERM, Signal::KILL] {
        let proxy = Setup::of([&app]).top("shutdown: {grace: 100ms}").start();
        let whole = proxy.connect().ask("GET /whole HTTP/1.0\r\nConnection: keep-alive\r\n\r\n");
        assert_eq!((whole.field("connection"), &*whole.text()), (Some("close"), "first\n"));
        let mut wire = proxy.connect();
        wire.send("GET / HTTP/1.0\r\n\r\n").head();
        assert_eq!(wire.line().unwrap(), "first");
        proxy.signal(signal);
        assert_eq!(wire.rest(), Err(ErrorKind::ConnectionReset));
    }
}

#[test]
fn a_last_response_that_is_read_late_arrives_whole() {
    let (authority, body) = (Authority::new(), "x".repeat(20_000));
    let response = format!("HTTP/1.1 200 OK\r\nContent-Length: 20000\r\n\r\n{body}");
    let app = App::answering(response);
    let proxy = Setup::of([&app]).listener(format!("tls: {}", authority.issue("s", &["s.test"])));
    let proxy = proxy.start();
    // One of these counts makes the last response the one that fills the socket.
    let get = "GET / HTTP/1.1\r\nHost: a\r\n";
    let mut wires = Vec::from_iter((100..260).step_by(4).map(|count| {
        let mut wire = authority.connect(proxy.address, "s.test");
        wire.send(format!("{get}\r\n").repeat(count) + get + "Connection: close\r\n\r\n");
        (wire, count)
    }));
    let_pass(1000);
    for (wire, count) in &mut wires {
        assert!((0..=*count).all(|_| wire.message().is_some_and(|it| it.body.len() == 20_000)));
    }
}
