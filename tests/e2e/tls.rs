//! TLS toward clients and toward backends.

use std::io::{Read, Write};

use crate::harness::http2::{Client, block_on};
use crate::harness::*;

fn served(authority: &Authority, proxy: &Proxy, name: &str) -> Vec<u8> {
    let stream = Authority::handshake(authority.client(&[]), proxy.address, name).unwrap();
    stream.conn.peer_certificates().unwrap()[0].to_vec()
}

fn site(authority: &Authority, app: &App) -> Setup {
    Setup::of([app]).listener(format!("tls: {}", authority.issue("site", &["site.test"])))
}

#[test]
fn the_certificate_is_chosen_by_server_name() {
    let (authority, apps) = (Authority::new(), apps::<1>());
    let pairs = [("first", "127.0.0.1"), ("wild", "*.site.test"), ("exact", "api.site.test")];
    let pairs = pairs.map(|(stem, name)| authority.issue(stem, &[name])).join(", ");
    let proxy = Setup::of(&apps).listener(format!("tls: [{pairs}]")).start();
    for (name, stem) in
        [("127.0.0.1", "first"), ("www.site.test", "wild"), ("API.site.test", "exact")]
    {
        assert!(served(&authority, &proxy, name) == *authority.certificate(stem), "{name}");
    }
    assert_eq!(proxy.metric("tls_certificate_expiry_timestamp_seconds"), 3.0 * 4_102_444_800.0);
}

#[test]
fn requests_upgrades_and_cookies_know_that_they_came_over_tls() {
    let (authority, [app]) = (Authority::new(), apps());
    let proxy = site(&authority, &app).pool("key: {issued_cookie: lb}").start();
    let (mut wire, body) = (authority.connect(proxy.address, "site.test"), "x".repeat(2 << 20));
    let response = wire.upload("POST /", "u", &body);
    assert!(response.text() == body && response.field("set-cookie").unwrap().ends_with("; Secure"));
    assert_eq!(app.last().field("x-forwarded-proto"), Some("https"));
    wire.upgrade("u");
    assert!(wire.echoes());
}

#[test]
fn alpn_gives_http2() {
    let (authority, [app]) = (Authority::new(), apps());
    let proxy = site(&authority, &app).start();
    block_on(async {
        let tcp = tokio::net::TcpStream::connect(proxy.address).await.unwrap();
        let connector = tokio_rustls::TlsConnector::from(authority.client(&["http/1.1", "h2"]));
        let stream = connector.connect("site.test".try_into().unwrap(), tcp).await.unwrap();
        assert_eq!(stream.get_ref().1.alpn_protocol(), Some(&b"h2"[..]));
        assert_eq!(Client::over(stream).await.get("/", &[]).await.app(), "a");
    });
}

#[test]
fn sessions_resume_across_a_reload() {
    let (authority, [app]) = (Authority::new(), apps());
    let (setup, config) = (site(&authority, &app), authority.client(&[]));
    let proxy = setup.start();
    let visit = || {
        let mut stream = Authority::handshake(config.clone(), proxy.address, "site.test").unwrap();
        stream.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_end(&mut Vec::new()).unwrap();
        stream.conn.handshake_kind().unwrap()
    };
    assert_eq!(visit(), rustls::HandshakeKind::Full);
    proxy.reload(setup.pool("retries: 1"));
    assert_eq!(visit(), rustls::HandshakeKind::Resumed);
}

#[test]
fn a_renewed_pair_is_picked_up_and_a_mismatched_one_is_not() {
    let (authority, [app]) = (Authority::new(), apps());
    let proxy = site(&authority, &app).start();
    let old = served(&authority, &proxy, "site.test");
    authority.issue("new", &["site.test"]);
    std::fs::rename(authority.path("new.pem"), authority.path("site.pem")).unwrap();
    assert_has(proxy.line("keeping the old certificate"), "site.key: this key does not match");
    assert!(served(&authority, &proxy, "site.test") == old);
    std::fs::rename(authority.path("new.key"), authority.path("site.key")).unwrap();
    proxy.line("certificate renewed");
    assert!(served(&authority, &proxy, "site.test") == *authority.certificate("site"));
}

#[test]
fn plain_http_and_a_stalled_handshake_end_only_their_connection() {
    let (authority, [app]) = (Authority::new(), apps());
    let proxy = site(&authority, &app).listener("timeouts: {request_head: 1s}").start();
    assert_eq!(proxy.visit("u").text(), "this port expects HTTPS\n");
    assert!(proxy.connect().send(b"\x16\x03\x01").ends());
    proxy.await_metric("client_errors_total error=tls_handshake", 1);
    proxy.await_metric("client_errors_total error=timeout", 1);
}

#[test]
fn a_tcp_listener_ends_tls_too() {
    let (authority, app) = (Authority::new(), App::greeting("a"));
    let proxy = site(&authority, &app).listener("protocol: tcp").start();
    let mut wire = authority.connect(proxy.address, "site.test");
    assert!(wire.line().unwrap() == "a" && wire.echoes());
}

#[test]
fn the_plain_port_redirects() {
    for (setting, port) in [("true", ""), ("8443", ":8443")] {
        let proxy = Proxy::start(format!(
            "admin: {{address: '127.0.0.1:0'}}\npools: {{}}\nlisteners: {{address: '127.0.0.1:0', redirect_to_https: {setting}}}"
        ));
        let response = proxy.connect().ask("POST /a?b=%20 HTTP/1.1\r\nHost: site.test:80\r\n\r\n");
        assert_eq!(
            (response.status(), response.field("location")),
            (308, Some(&*format!("https://site.test{port}/a?b=%20")))
        );
    }
}

#[test]
fn what_came_to_a_trusted_proxy_by_https_is_served_and_not_redirected() {
    let [app] = apps();
    let setup = Setup::of([&app]).listener("redirect_to_https: true");
    let trusting = setup.clone().listener("trusted_proxies: 127.0.0.1");
    for (setup, statuses) in [
        (setup, [308, 308]),
        (trusting.clone(), [200, 308]),
        (trusting.listener("pool: web"), [200, 308]),
    ] {
        let proxy = setup.start();
        let status =
            |scheme| proxy.connect().get("/", &format!("X-Forwarded-Proto: {scheme}")).status();
        assert_eq!(["https", "http"].map(status), statuses);
    }
}

#[test]
fn backends_are_always_verified() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    let app = App::over_tls("a", authority.server("app.internal"));
    let refused = (502, "tls_certificate_error");
    for (trusted, name, outcome) in [
        (&authority, "app.internal", (200, "")),
        (&authority, "other.internal", refused),
        (&stranger, "app.internal", refused),
    ] {
        let tls = format!("backend_tls: {{ca: {:?}, server_name: {name}}}", trusted.path("ca.pem"));
        let proxy = Setup::of([&app]).pool(tls).start();
        assert_eq!(proxy.visit("u").failure(), outcome);
        if outcome == refused {
            assert_has(proxy.line("TLS to the backend failed"), "invalid peer certificate");
        }
    }
}
