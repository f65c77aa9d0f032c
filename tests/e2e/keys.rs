//! Where the key comes from.

use std::collections::HashSet;

use crate::harness::*;

#[test]
fn one_value_lands_on_one_backend_whichever_source_carries_it() {
    let apps = apps::<4>();
    let proxy = Setup::of(&apps)
        .pool("key: [{header: X-User}, {cookie: sid}, {query: u}, {path_segment: 2}, host]")
        .start();
    let mut wire = proxy.connect();
    for user in users(30) {
        let owner = proxy.home_of(&user);
        assert_eq!(
            wire.get("/", &format!("x-user:  {user} \r\nX-User: other\r\nCookie: sid=no")).app(),
            owner
        );
        assert_eq!(wire.get("/?u=no", &format!("X-User:\r\nCookie: sid=\"{user}\"")).app(), owner);
        assert_eq!(
            wire.get(&format!("/a/no?xu=1&u={}", user.replace('-', "%2D")), "Cookie: sid=").app(),
            owner
        );
        assert_eq!(wire.get(&format!("/rooms/{user}/log"), "").app(), owner);
        assert_eq!(
            wire.ask(format!("GET / HTTP/1.1\r\nHost: {}:80\r\n\r\n", user.to_uppercase())).app(),
            owner
        );
    }
    assert_eq!(proxy.metric("keys_live"), 30.0);
}

#[test]
fn the_path_is_a_key_without_its_query() {
    let apps = apps::<4>();
    let proxy = Setup::of(&apps).pool("key: path").start();
    for user in users(20) {
        assert_eq!(
            proxy.connect().get(&format!("/{user}?v=2"), "").app(),
            proxy.home_of(&format!("/{user}"))
        );
    }
}

#[test]
fn an_odd_neighbour_never_hides_a_cookie() {
    let apps = apps::<3>();
    let proxy = Setup::of(&apps).pool("key: {cookie: sid}").pool("missing_key: reject").start();
    let mut wire = proxy.connect();
    for line in [
        &br#"xsid=1; p={"a":1,"b":2}; sid=YQ=="#[..],
        b"n=\xe9\";;flag; sid=YQ==;sid=2",
        b"sid=; sid=YQ==",
    ] {
        let response =
            wire.ask([b"GET / HTTP/1.1\r\nHost: a\r\nCookie: ", line, b"\r\n\r\n"].concat());
        assert_eq!(response.app(), proxy.home_of("YQ=="));
    }
    assert_eq!(proxy.metric("keys_live"), 1.0);
    assert_eq!(wire.get("/", "Cookie: xsid=1; sid=").failure(), (400, "http_request_error"));
}

#[test]
fn requests_with_no_key_spread_by_weight() {
    let [a, b] = apps();
    let proxy = Setup::of([a.with("weight: 3"), b.to_string()]).start();
    let mut wire = proxy.connect();
    (0..100).for_each(|_| _ = wire.get("/", "X-User:"));
    assert_eq!((a.seen().len(), b.seen().len()), (75, 25));
    assert_eq!(proxy.metric("selections_total outcome=no_key"), 100.0);
}

#[test]
fn the_first_request_goes_where_its_issued_cookie_will() {
    let apps = apps::<4>();
    let proxy = Setup::of(&apps).pool("key: {issued_cookie: lb}").start();
    let (mut wire, mut issued) = (proxy.connect(), HashSet::new());
    for _ in 0..30 {
        let first = wire.get("/", "");
        let (cookie, attributes) = first.field("set-cookie").unwrap().split_once("; ").unwrap();
        assert_eq!(attributes, "Path=/; HttpOnly; SameSite=Lax");
        let second = wire.get("/", &format!("Cookie: {cookie}"));
        assert_eq!((second.app(), second.field("set-cookie")), (first.app(), None));
        assert!(issued.insert(cookie.to_owned()));
    }
}

#[test]
fn an_issued_cookie_takes_its_attributes_from_the_long_form() {
    let app = App::answering("HTTP/1.1 204 No Content\r\nSet-Cookie: own=1\r\n\r\n");
    let key = "key: {issued_cookie: {name: lb, max_age: 1h, path: /x, domain: site.test, secure: true, same_site: strict}}";
    let response = Setup::of([&app]).pool(key).start().connect().get("/x", "");
    let [own, issued] = response.all("set-cookie")[..] else { panic!("{response:?}") };
    assert_eq!(own, "own=1");
    assert_has(
        issued,
        "; Path=/x; HttpOnly; SameSite=Strict; Domain=site.test; Max-Age=3600; Secure",
    );
}

#[test]
fn an_ipv4_client_is_the_same_on_a_dual_stack_listener() {
    let apps = apps::<3>();
    let proxy = Setup::of(&apps).listener("address: ':0'").pool("key: client_ip").start();
    let app = |name: String| apps.iter().find(|app| app.name() == name).unwrap();
    assert_eq!(proxy.visit("").app(), proxy.home_of("127.0.0.1"));
    assert_eq!(app(proxy.home_of("127.0.0.1")).last().field("x-forwarded-for"), Some("127.0.0.1"));
    let over_ipv6 =
        Wire::to((std::net::Ipv6Addr::LOCALHOST, proxy.address.port()).into()).visit("").app();
    assert_eq!(over_ipv6, proxy.home_of("::1"));
    assert_eq!(app(over_ipv6).last().field("x-forwarded-for"), Some("::1"));
}

#[test]
fn a_trusted_peers_chain_is_walked_from_the_right() {
    let apps = apps::<4>();
    let proxy = Setup::of(&apps)
        .listener("trusted_proxies: [127.0.0.1, 10.0.0.0/8]")
        .pool("key: client_ip")
        .start();
    let mut wire = proxy.connect();
    for client in (1..20).map(|n| format!("192.0.2.{n}")) {
        let fields = format!(
            "X-Forwarded-For: 198.51.100.1, {client}:4711\r\nX-Forwarded-For: 10.1.1.1:80\r\nX-Forwarded-Proto: https"
        );
        let name = wire.get("/", &fields).app();
        assert_eq!(name, proxy.home_of(&client));
        let seen = apps.iter().find(|app| app.name() == name).unwrap().last();
        assert_eq!(
            seen.all("x-forwarded-for"),
            [format!("198.51.100.1, {client}:4711, 10.1.1.1:80, 127.0.0.1")]
        );
        assert_eq!(seen.field("x-forwarded-proto"), Some("https"));
    }
}

#[test]
fn an_untrusted_peers_claims_are_replaced() {
    let [app] = apps();
    let proxy =
        Setup::of([&app]).pool("key: client_ip").pool("migration: {header: X-Previous}").start();
    for n in 1..5 {
        let claims = "X-Forwarded-Proto: https\r\nX-Forwarded-Host: evil\r\nX-Forwarded-Port: 1\r\nForwarded: for=x\r\n\
                      X-Previous: evil:1\r\nX_Previous: evil:1\r\nX_Forwarded_For: x";
        proxy.connect().get("/", &format!("X-Forwarded-For: 192.0.2.{n}\r\n{claims}"));
    }
    let mut fields: Vec<String> =
        app.last().fields.iter().map(|(name, value)| format!("{name}: {value}")).collect();
    fields.sort();
    assert_eq!(
        fields,
        [
            "Host: site.test",
            "X-Forwarded-For: 127.0.0.1",
            "X-Forwarded-Host: site.test",
            "X-Forwarded-Proto: http"
        ]
    );
    assert_eq!(proxy.metric("keys_live"), 1.0);
}

#[test]
fn a_host_with_a_final_dot_is_the_same_key() {
    let apps = apps::<3>();
    let proxy = Setup::of(&apps).pool("key: host").start();
    for host in (0..12).map(|n| format!("t{n}.app.test")) {
        let served =
            proxy.connect().ask(format!("GET / HTTP/1.1\r\nHost: {host}.:80\r\n\r\n")).app();
        assert_eq!(
            [served, proxy.home_of(&format!("{host}."))],
            [(); 2].map(|()| proxy.home_of(&host))
        );
    }
}
