//! `learn_after`: ids that a response gives in its body.

use std::sync::{Arc, Barrier};

use crate::harness::http2::{Client, block_on};
use crate::harness::*;

const CHUNKED: &str = "Transfer-Encoding: chunked";

fn setup(apps: &[App]) -> Setup {
    Setup::of(apps).pool("key: [{query: {name: sid, learn_after: 'sid='}}, {header: {name: X-Id, learn_after: 'id:'}}]")
}

/// Answers with the pieces that the request asks for in `X-Say`, with a pause between them.
fn speaking(name: &'static str) -> App {
    App::scripted(name, move |request, wire| {
        let (pieces, field) = (request.all("x-say"), request.field("x-with"));
        let length = format!("Content-Length: {}", pieces.concat().len());
        let framing = if field == Some(CHUNKED) { String::new() } else { length + "\r\n" };
        let mut out = format!(
            "HTTP/1.1 200 OK\r\nX-App: {name}\r\n{framing}{}\r\n\r\n",
            field.unwrap_or("X: y")
        );
        for piece in pieces {
            out += &if field == Some(CHUNKED) {
                format!("{:x}\r\n{piece}\r\n", piece.len())
            } else {
                piece.into()
            };
            wire.send(std::mem::take(&mut out));
            let_pass(3);
        }
        wire.try_send(out + if field == Some(CHUNKED) { "0\r\n\r\n" } else { "" }).is_ok()
    })
}

#[test]
fn an_id_is_learned_however_its_body_is_split_and_framed() {
    let apps = ["a", "b", "c"].map(speaking);
    let proxy = setup(&apps).start();
    let (mut wire, mut learned) = (proxy.connect(), 0);
    for (end, framing) in [("&x", CHUNKED), ("&x", "X: y"), ("", CHUNKED), ("", "X: y")] {
        for cut in 1..=11 {
            learned += 1;
            let body = format!("/?sid=s{learned:04}{end}");
            let pieces = [&body[..cut], &body[cut..]]
                .map(|it| if it.is_empty() { String::new() } else { format!("X-Say: {it}\r\n") });
            let response = wire.get("/", &format!("{}X-With: {framing}", pieces.concat()));
            assert_eq!(response.text(), body);
            assert_eq!(wire.get(&body, "").app(), response.app(), "{body} cut at {cut}");
        }
    }
    assert_eq!(
        [proxy.metric("keys_learned_total"), proxy.metric("selections_total outcome=learned")],
        [44.0; 2]
    );
}

#[test]
fn encoded_ids_headers_and_http2_work_and_a_request_with_a_key_teaches_nothing() {
    let apps = ["a", "b", "c"].map(speaking);
    let proxy = setup(&apps).start();
    for user in users(9) {
        let issuer = proxy.connect().get("/", &format!("X-Say: sid=%2B{user}&id:h{user};")).app();
        let mut wire = proxy.connect();
        let again = [
            wire.get(&format!("/?sid=%2B{user}"), ""),
            wire.get(&format!("/?sid=%252B{user}"), ""),
            wire.get("/", &format!("X-Id: h{user}")),
        ];
        assert_eq!(again.map(|response| response.app()), [&*issuer; 3]);
        let response = block_on(async {
            Client::to(proxy.address)
                .await
                .get("/", &[("x-say", "sid=two"), ("x-say", &user)])
                .await
        });
        assert_eq!(wire.get(&format!("/?{}", response.text()), "").app(), response.app());
    }
    proxy.connect().get("/?sid=known", "X-Say: sid=other&");
    let compressed =
        proxy.connect().get("/", "X-Say: sid=zipped&\r\nX-With: Content-Encoding: gzip");
    assert_eq!(
        (compressed.text(), proxy.metric("keys_learned_total")),
        ("sid=zipped&".into(), 36.0)
    );
    proxy.line("learned nothing from a compressed response");
}

#[test]
fn a_stream_passes_at_once_but_for_what_may_be_an_ids_last_byte() {
    let turn = Arc::new(Barrier::new(2));
    let app_turn = turn.clone();
    let apps = [App::scripted("a", move |_, wire| {
        wire.send(format!("HTTP/1.1 200 OK\r\n{CHUNKED}\r\n\r\n"));
        for piece in ["hello si", "d=abc", "\n\n"] {
            app_turn.wait();
            wire.send(format!("{:x}\r\n{piece}\r\n", piece.len()));
        }
        !wire.ends()
    })];
    let proxy = setup(&apps).start();
    let mut wire = proxy.connect();
    assert_eq!(wire.send("GET / HTTP/1.1\r\nHost: a\r\n\r\n").head().unwrap().status(), 200);
    for (chunks, learned) in [(&["hello si"][..], 0.0), (&["d=ab"], 0.0), (&["c", "\n\n"], 1.0)] {
        turn.wait();
        chunks.iter().for_each(|chunk| assert_eq!(wire.chunk().unwrap(), chunk.as_bytes()));
        assert_eq!(proxy.metric("keys_learned_total"), learned);
    }
}
