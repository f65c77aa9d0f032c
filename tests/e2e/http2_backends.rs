//! Many users on the connections to one HTTP/2 backend.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use h2::Reason;
use h2::server::SendResponse;
use http::{HeaderMap, Request, Response};

use crate::harness::http2::*;
use crate::harness::*;

fn setup(app: &App) -> Setup {
    Setup::of([app]).top("workers: 1").pool("backend_protocol: http2").without_probes()
}

/// Echoes, except on `/special`.
fn with_special<F: Future<Output: Send> + Send + 'static>(
    special: fn(Request<h2::RecvStream>, SendResponse<Bytes>) -> F,
) -> App {
    backend("a", move |mut connection| async move {
        while let Some(Ok((request, reply))) = connection.accept().await {
            match request.uri().path() {
                "/special" => drop(tokio::spawn(special(request, reply))),
                _ => drop(tokio::spawn(echo("a", request, reply))),
            }
        }
    })
}

async fn echoed(client: &Client, user: &str, size: usize) -> usize {
    let (response, mut upload) = client.call("/", user).await;
    upload.send_data(vec![0; size].into(), true).unwrap();
    whole(response).await.unwrap().body.len()
}

#[test]
fn uploads_that_the_backend_leaves_unread_stall_no_other_user() {
    let app = with_special(|request, mut reply| async move {
        let _open = (request, reply.send_response(Response::new(()), false));
        std::future::pending::<()>().await
    });
    let proxy = setup(&app).start();
    block_on(async {
        let (client, mut stalled) = (Client::to(proxy.address).await, Vec::new());
        for user in users(5) {
            let (response, mut upload) = client.call("/special", &user).await;
            upload.send_data(vec![0; 1 << 20].into(), false).unwrap();
            stalled.push((response.await.unwrap(), upload));
        }
        for size in [5, 1 << 20, 5, 1 << 20] {
            assert_eq!(echoed(&client, "other", size).await, size);
        }
    });
    assert_eq!(app.accepted(), 6, "the other user's calls reuse one connection");

    block_on(async {
        let (client, mut stalled) = (Client::to(proxy.address).await, Vec::new());
        for user in users(20) {
            let (response, mut upload) = client.call("/special", &user).await;
            upload.send_data(vec![0; 15_000].into(), true).unwrap();
            stalled.push(response.await.unwrap());
            assert_eq!(echoed(&client, "other", 10_000).await, 10_000);
        }
    });
}

#[test]
fn tiny_messages_that_a_client_leaves_unread_cut_nobody_and_arrive_later() {
    const COUNT: usize = 250_000;
    let app = with_special(|_, mut reply| async move {
        let mut body = reply.send_response(Response::new(()), false).unwrap();
        for number in 1..=COUNT {
            body.send_data("x".into(), number == COUNT).unwrap();
        }
    });
    let proxy = setup(&app).start();
    block_on(async {
        let (slow, other) =
            (Client::with_window(proxy.address, 10_000).await, Client::to(proxy.address).await);
        let (unread, _) = slow.open("GET", "/special", &[]).await;
        for _ in 0..20 {
            assert_eq!(other.get("/", &[]).await.field("trailer:grpc-status"), Some("0"));
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        assert_eq!(whole(unread).await.unwrap().body.len(), COUNT);
    });
    assert_eq!(app.accepted(), 1);
}

#[test]
fn a_connection_that_goes_silent_is_replaced_and_then_closed() {
    let forgotten = Arc::new(AtomicUsize::new(0));
    let epoch = forgotten.clone();
    let app = backend("a", move |mut connection| {
        let (epoch, born) = (epoch.clone(), epoch.load(SeqCst));
        async move {
            while let Some(Ok((request, reply))) = connection.accept().await {
                if epoch.load(SeqCst) != born {
                    std::thread::sleep(TIMEOUT);
                }
                tokio::spawn(echo("a", request, reply));
            }
        }
    });
    let proxy = setup(&app).pool("timeouts: {response: 4s, connect: 1s}").start();
    block_on(async {
        let client = Client::to(proxy.address).await;
        let (response, _upload) = client.call("/", "u").await;
        let mut long_call = response.await.unwrap().into_body();
        forgotten.store(1, SeqCst);
        let impatient =
            || tokio::time::timeout(Duration::from_millis(500), echoed(&client, "u", 20_000));
        assert!(impatient().await.is_err());
        while impatient().await.is_err() {}
        assert_eq!(long_call.trailers().await.unwrap().unwrap()["grpc-status"], "14");
    });
    proxy.line("does not answer PING");
}

#[test]
fn a_reset_keeps_its_meaning_before_and_after_the_head() {
    let app = with_special(|request, mut reply| async move {
        let field = |name| request.headers()[name].to_str().unwrap().parse::<u32>().unwrap();
        if field("x-head") == 1 {
            reply.send_response(Response::new(()), false).unwrap();
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        reply.send_reset(Reason::from(field("x-code")));
    });
    let proxy = setup(&app).start();
    block_on(async {
        let client = Client::to(proxy.address).await;
        for (code, status) in [("2", "13"), ("7", "14"), ("8", "1"), ("11", "8"), ("12", "7")] {
            for (head, name) in [("0", "grpc-status"), ("1", "trailer:grpc-status")] {
                let fields =
                    [("content-type", "application/grpc"), ("x-code", code), ("x-head", head)];
                let response =
                    whole(client.open("POST", "/special", &fields).await.0).await.unwrap();
                assert_eq!(response.field(name), Some(status), "{code} {response:?}");
            }
        }
    });
}

#[test]
fn padded_values_are_trimmed_and_a_body_that_may_not_be_is_dropped() {
    let app = with_special(|request, mut reply| async move {
        let padded = HeaderMap::from_iter([("x-note".parse().unwrap(), " a \t".parse().unwrap())]);
        let mut head = Response::new(());
        *head.status_mut() = request.uri().query().unwrap().parse().unwrap();
        *head.headers_mut() = padded.clone();
        let mut body = reply.send_response(head, false).unwrap();
        body.send_data("hi".into(), false).and_then(|()| body.send_trailers(padded))
    });
    let proxy = setup(&app).start();
    block_on(async {
        let client = Client::to(proxy.address).await;
        let response = client.get("/special?200", &[]).await;
        assert_eq!([response.field("x-note"), response.field("trailer:x-note")], [Some("a"); 2]);
        assert_eq!(client.get("/special?204", &[]).await.text(), "");
    });
}
