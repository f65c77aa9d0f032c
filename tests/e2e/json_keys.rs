//! `json`: keys in a request's body.

use crate::harness::http2::{Client, block_on, whole};
use crate::harness::*;

fn setup(apps: &[App]) -> Setup {
    Setup::of(apps).pool("key: [{query: id}, {json: id}, {header: X-User}]")
}

fn document(id: &str, padding: usize) -> String {
    format!(r#"{{"data":"{}","id":"{id}"}}"#, "x".repeat(padding))
}

fn head(fields: &str) -> String {
    format!("POST / HTTP/1.1\r\nHost: a\r\nX-User: fallback\r\n{fields}\r\n\r\n")
}

fn chunked(body: &str, size: usize) -> String {
    let chunk =
        |piece: &[u8]| format!("{:x}\r\n{}\r\n", piece.len(), str::from_utf8(piece).unwrap());
    head("Transfer-Encoding: chunked")
        + &body.as_bytes().chunks(size).map(chunk).collect::<String>()
        + "0\r\n\r\n"
}

#[test]
fn the_field_is_the_key_with_a_length_in_chunks_after_expect_and_over_http2() {
    let apps = apps::<3>();
    let proxy = setup(&apps).start();
    for user in users(12) {
        let (mut wire, body) = (proxy.connect(), document(&user, 60_000));
        let expecting = head(&format!("Expect: 100-continue\r\nContent-Length: {}", body.len()));
        assert_eq!(wire.send(expecting).head().unwrap().status(), 100);
        let over_http2 = block_on(async {
            let client = Client::to(proxy.address).await;
            let (response, mut upload) = client
                .open("POST", "/", &[("content-type", "Application/JSON; charset=utf-8")])
                .await;
            upload.send_data(body.clone().into(), true).unwrap();
            whole(response).await.unwrap()
        });
        for response in [
            wire.ask(&body),
            wire.upload("POST /", "", &body),
            wire.upload("POST /", "Content-Type: application/json-rpc", &body),
            wire.upload("POST /", "Content-Type: application/x-amz-json-1.1", &body),
            wire.ask(chunked(&body, 7001)),
            over_http2,
        ] {
            assert!(response.app() == proxy.home_of(&user) && response.text() == body);
        }
    }
}

#[test]
fn a_body_with_no_key_arrives_whole_by_the_next_source_and_is_still_retried() {
    let apps = apps::<3>();
    let proxy = setup(&apps).without_probes().start();
    let fallback = proxy.home_of("fallback");
    let other = proxy.user_of(if fallback == "a" { "b" } else { "a" });
    let deep = format!(r#"{{"id":"{other}","a":{}{}}}"#, "[".repeat(200), "]".repeat(200));
    for body in [
        document(&other, 1 << 16),
        document(&other, 1 << 20),
        deep,
        "id=1".into(),
        r#"{"id":"#.into(),
        String::new(),
    ] {
        for response in [
            proxy.connect().upload("POST /", "fallback", &body),
            proxy.connect().ask(chunked(&body, 5000)),
        ] {
            assert!(response.app() == fallback && response.text() == body);
        }
    }
    apps.iter().filter(|app| app.name() == fallback).for_each(App::stop);
    let proxy = setup(&apps).without_probes().start();
    for body in [document("fallback", 10), "not JSON".repeat(3000)] {
        assert_eq!(proxy.connect().ask(chunked(&body, 5000)).text(), body);
    }
}

#[test]
fn a_slow_body_meets_the_pool_as_it_is_when_it_has_come_and_gets_its_whole_timeout() {
    let apps = apps::<2>();
    let with = |apps| {
        setup(apps).pool("timeouts: {response: 1s}").listener("timeouts: {request_body: 3s}")
    };
    let proxy = with(&apps[..1]).start();
    let (body, mut slow, mut stalled) = (document("u", 0), proxy.connect(), proxy.connect());
    for wire in [&mut slow, &mut stalled] {
        wire.send(head(&format!("Content-Length: {}", body.len()))).send(&body[..5]);
    }
    let_pass(1100);
    proxy.reload(with(&apps[1..]));
    assert_eq!(slow.ask(&body[5..]).app(), "b");
    assert_eq!(stalled.message().unwrap().status(), 408);
}

#[test]
fn uploads_beyond_the_workers_memory_go_on_without_their_key_and_small_ones_keep_theirs() {
    let apps = apps::<3>();
    let proxy = Setup::of(&apps)
        .top("workers: 1")
        .pool("key: {json: {field: id, max_body: 16MiB}}")
        .start();
    let body = document("u", 12 << 20);
    let begin = |_| {
        let mut wire = proxy.connect();
        wire.send(head(&format!("Content-Length: {}", body.len()))).send(&body[..body.len() - 1]);
        wire
    };
    let mut uploads: Vec<Wire> = (0..7).map(begin).collect();
    proxy.line("goes on without its key");
    for user in users(10) {
        assert_eq!(
            proxy.connect().upload("POST /", "", &document(&user, 9000)).app(),
            proxy.home_of(&user)
        );
    }
    assert!(uploads.iter_mut().all(|wire| wire.ask("}").body == body.as_bytes()));
}
