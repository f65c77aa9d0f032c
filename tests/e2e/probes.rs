//! Probes that differ from the pool's traffic in port, TLS, protocol or what passes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

use http::{HeaderMap, Response};

use crate::harness::*;

const BRISK: &str = "interval: 20ms, timeout: 10s, fall: 1, rise: 1";

fn is_passed_by(app: &App, settings: &[String]) -> bool {
    let setup = settings.iter().fold(Setup::of([app]).top("log: {level: debug}"), Setup::pool);
    setup.start().line("debug probe ").contains("probe passed")
}

#[test]
fn only_the_listed_statuses_pass() {
    for (status, passes) in [(200, true), (401, true), (404, true), (302, false), (405, false)] {
        let app = App::answering(format!("HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n"));
        let health = format!("health: {{path: /, statuses: [200, 401 - 404], {BRISK}}}");
        assert_eq!(is_passed_by(&app, &[health]), passes, "{status}");
    }
}

#[test]
fn a_probe_has_its_own_tls_and_protocol_on_its_own_port() {
    let authority = Authority::new();
    let (secure, plain) = (App::over_tls("a", authority.server("app.test")), App::named("b"));
    let trust = format!("{{ca: {:?}, server_name: app.test}}", authority.path("ca.pem"));
    let traffic_tls = format!("backend_tls: {trust}");
    for (traffic, port, own, passes) in [
        (&*traffic_tls, &plain, "tls: false", true),
        (&traffic_tls, &plain, "tls: true", false),
        ("backend_protocol: http2", &plain, "protocol: http1", true),
        ("backend_protocol: http1", &plain, "protocol: http2", false),
        ("backend_protocol: http1", &secure, &format!("tls: {trust}"), true),
    ] {
        let health =
            format!("health: {{path: /, port: {}, {own}, timeout: 2s}}", port.port.number());
        assert_eq!(is_passed_by(&secure, &[traffic.into(), health]), passes, "{traffic}, {own}");
    }
}

#[test]
fn the_grpc_health_service_decides() {
    let serving = Arc::new(AtomicU8::new(1));
    let status = serving.clone();
    let app = http2::backend("a", move |mut connection| {
        let status = status.clone();
        async move {
            while let Some(Ok((request, mut reply))) = connection.accept().await {
                let status = status.load(SeqCst);
                tokio::spawn(async move {
                    assert_eq!(request.uri().path(), "/grpc.health.v1.Health/Check");
                    let is_known =
                        request.into_body().data().await?.ok()?.ends_with(b"\x0a\x04Shop");
                    let mut body = reply.send_response(Response::new(()), false).ok()?;
                    body.send_data(vec![0, 0, 0, 0, 2, 8, status].into(), false).ok()?;
                    let code = if is_known { 0 } else { 5 };
                    body.send_trailers(HeaderMap::from_iter([(
                        "grpc-status".parse().ok()?,
                        code.into(),
                    )]))
                    .ok()
                });
            }
        }
    });
    let asking = |service| {
        Setup::of([&app]).pool(format!("health: {{protocol: grpc, service: {service}, {BRISK}}}"))
    };
    assert_has(asking("Shpo").start().line("backend down"), "does not know health.service");
    let proxy = asking("Shop").start();
    assert_eq!(proxy.metric("backend_up"), 1.0);
    serving.store(2, SeqCst);
    assert_has(proxy.line("backend down"), "NOT_SERVING");
    serving.store(1, SeqCst);
    proxy.await_metric("backend_up", 1);
}
