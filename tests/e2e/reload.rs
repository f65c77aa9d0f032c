//! What a reload changes, and what it leaves alone.

use hickory_resolver::proto::rr::RecordType;
use rustix::process::Signal;

use crate::harness::*;

#[test]
fn adding_a_backend_moves_only_its_share() {
    let apps = apps::<4>();
    let proxy = Setup::of(&apps[..3]).start();
    let before = proxy.survey(2000);
    proxy.reload(Setup::of(&apps));
    let after = proxy.survey(2000);

    let moved: Vec<_> = before.iter().zip(&after).filter(|(was, is)| was != is).collect();
    assert!(moved.iter().all(|(_, is)| *is == "d"));
    assert_near(moved.len() as f64, 500.0, 60.0);
    assert_eq!(proxy.metric("keys_moved_total reason=rebalance"), moved.len() as f64);
    assert_eq!(proxy.metric("backend_keys backend=d"), moved.len() as f64);
    assert_eq!((proxy.metric("backend_keys"), proxy.metric("rebalances_total")), (2000.0, 1.0));
    assert_near(proxy.metric("rebalance_moved_ratio"), 0.25, 0.002);
    assert_near(proxy.metric("rebalance_ideal_ratio"), 0.25, 1e-9);
    assert_has(proxy.line("rebalanced"), "pool=web added=d moved=25.0% ideal=25.0%");
}

#[test]
fn fifteen_reloads_under_load_fail_no_request_and_close_no_connection() {
    let apps = apps::<5>();
    let proxy = Setup::of(&apps[..3]).start();
    let mut socket = proxy.connect();
    socket.upgrade(&proxy.user_of("c"));
    let load = Load::of_visits(proxy.address);
    for round in 0..15 {
        load.await_rounds(50);
        proxy.reload(Setup::of(&apps[..[4, 5, 2][round % 3]]));
    }
    let requests = load.finish();
    assert!(socket.echoes());
    assert_eq!(
        (proxy.metric("connections_total"), proxy.metric("config_reloads_total result=success")),
        (5.0, 15.0)
    );
    assert!(requests >= 750 && proxy.counted("errors_total") == 0.0);
}

#[test]
fn line_order_and_history_change_nothing() {
    let [a, b, c, d] = apps();
    let proxy = Setup::of([&a, &b, &c]).start();
    let (before, fingerprint) = (proxy.survey(200), proxy.fingerprint());
    proxy.reload(Setup::of([&c, &a, &b]));
    assert_eq!(proxy.metric("rebalances_total"), 0.0);
    proxy.reload(Setup::of([&d, &b]));
    assert_ne!(proxy.fingerprint(), fingerprint);
    proxy.reload(Setup::of([&b, &c, &a]));
    assert_eq!((proxy.survey(200), proxy.fingerprint()), (before, fingerprint));
}

#[test]
fn a_named_backend_that_changes_address_keeps_its_keys() {
    let ([a, b], moved) = (apps(), App::named("b"));
    let setup = Setup::of([&a, &b]).pool("timeouts: {keep_alive: 1h}");
    let proxy = setup.start();
    let before = proxy.survey(100);
    proxy.reload(setup.backends([&a, &moved]));
    assert_eq!(proxy.survey(100), before);
    assert_eq!((moved.seen().len(), proxy.metric("keys_moved_total")), (b.seen().len(), 0.0));
    wait_until("idle connections to the old address to close", || b.open() == 0);
}

#[test]
fn a_bad_file_changes_nothing_and_says_why() {
    let [a, b] = apps();
    let proxy = Setup::of([&a]).start();
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap();
    let mut wire = proxy.connect();
    for (config, cause) in [
        (String::new(), "the file is empty".to_owned()),
        (Setup::of([b.with("wieght: 2")]).to_string(), r#"did you mean "weight"?"#.into()),
        (
            Setup::of([&b]).listener(format!("address: {taken}")).to_string(),
            format!("cannot listen on {taken}"),
        ),
        (Setup::of([&b]).listener("tls: {cert: no.pem, key: no.key}").to_string(), "no.pem".into()),
    ] {
        assert_has(proxy.save(config), cause);
        assert_eq!([wire.visit("u").app(), proxy.visit("u").app()], ["a", "a"]);
        assert_eq!(proxy.metric("config_last_reload_successful"), 0.0);
    }
    assert_eq!(proxy.metric("config_reloads_total result=failure"), 4.0);
    proxy.reload(Setup::of([&b]));
    assert_eq!(
        (&*wire.visit("u").app(), proxy.metric("config_last_reload_successful")),
        ("b", 1.0)
    );
}

#[test]
fn a_listener_moves_while_its_open_streams_carry_on() {
    let ([app], port) = (apps(), Port::reserve());
    let proxy = Setup::of([&app]).start();
    let (mut socket, mut idle) = (proxy.connect(), proxy.connect());
    socket.upgrade("u");
    idle.visit("u");
    proxy.reload(Setup::of([&app]).listener(format!("address: {port}")));
    assert_eq!(Wire::to(port.address).visit("u").app(), "a");
    assert!(idle.ends() && socket.echoes());
}

#[test]
fn the_key_source_reloads_on_open_connections() {
    let apps = apps::<3>();
    let proxy = Setup::of(&apps).start();
    let mut wire = proxy.connect();
    let (path, fields) =
        (format!("/?u={}", proxy.user_of("b")), format!("X-User: {}", proxy.user_of("a")));
    assert_eq!(wire.get(&path, &fields).app(), "a");
    proxy.reload(Setup::of(&apps).pool("key: {query: u}").top("workers: 3"));
    assert_eq!(wire.get(&path, &fields).app(), "b");
    proxy.line("a change of workers needs a restart");
}

#[test]
fn sighup_reloads() {
    let proxy = Setup::without_traffic().start();
    assert_has(proxy.after_reload(|| proxy.signal(Signal::HUP)), "config reloaded");
}

#[test]
fn a_second_copy_exits_1_and_names_the_port() {
    let proxy = Setup::without_traffic().start();
    let file = proxy.folder.path().join("second.yaml");
    std::fs::write(
        &file,
        Setup::without_traffic().listener(format!("address: {}", proxy.address)).to_string(),
    )
    .unwrap();
    let second = run(command().args(["run", "-c"]).arg(file), "");
    assert_eq!(second.status, 1);
    assert_has(second.err, format!("cannot listen on {}", proxy.address));
}

#[test]
fn a_listener_can_be_spelled_another_way() {
    let (apps, port) = (apps::<1>(), Port::reserve());
    let on = |host: &str| Setup::of(&apps).listener(format!("address: '{host}:{}'", port.number()));
    let proxy = on("127.0.0.1").start();
    for host in ["localhost", "", "127.0.0.1"] {
        proxy.reload(on(host));
        assert_eq!(proxy.visit("u").status(), 200);
    }
}

#[test]
fn a_refused_file_leaves_no_trace_in_dns_metrics_health_or_the_log() {
    let ([a, b], moved, dns) = (apps(), App::named("b"), NameServer::start());
    let proxy = Setup::of([&a, &b]).with_quick_probes().top(dns.settings("0s")).start();
    b.stop();
    proxy.await_metric("backend_up", 1);
    proxy.line("backend down");
    dns.set("app.test", RecordType::A, DnsReply::addresses(&["127.0.2.1"]));
    let lines = [&*a.to_string(), &moved.to_string(), "dns: app.test:1", "dns: absent.test:1"];
    let next = Setup::of(lines).with_quick_probes().top(dns.settings("1h"));
    let next = next.top("workers: 3").pool("key: [client_ip, path]");
    let noisy = next.clone().top("log: {level: error, format: json}");
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let before = (proxy.log(), proxy.fingerprint());
    for fault in
        [format!("address: {}", taken.local_addr().unwrap()), "tls: {cert: no, key: no}".into()]
    {
        let log = proxy.log();
        let verdict = proxy.save(noisy.clone().listener(fault));
        assert_has(&verdict, "reload failed");
        assert_eq!(proxy.log(), format!("{log}{verdict}\n"));
    }
    assert!(!proxy.log()[before.0.len()..].contains(r#""level""#));
    assert!(!proxy.admin("/metrics").text().contains("stickler_dns_"));
    assert_eq!((proxy.fingerprint(), proxy.metric("backend_up")), (before.1, 1.0));
    assert_eq!(moved.accepted(), 0);

    dns.set("app.test", RecordType::A, DnsReply::addresses(&["127.0.2.2"]));
    proxy.reload(next);
    assert_has(proxy.line("rebalanced"), "added=127.0.2.2:1 moved");
    assert_has(proxy.line("cannot resolve"), "name=absent.test");
}

#[test]
fn a_refused_file_takes_no_client_from_a_listener_that_it_overlaps() {
    let ([app], port, dns) = (apps(), Port::reserve(), NameServer::start());
    let proxy = Setup::of([&app]).listener(format!("address: {port}")).start();
    dns.set("slow.test", RecordType::A, DnsReply::Silence);
    let next = Setup::of(["dns: slow.test.:1"]).top(dns.settings("0s"));
    let next = next.listener(format!("address: localhost:{}", port.number()));
    std::fs::write(&proxy.file, next.listener("tls: {cert: no, key: no}").to_string()).unwrap();
    wait_until("the file to be refused", || {
        assert_eq!(proxy.visit("u").app(), "a");
        proxy.logged("reload failed") == 1
    });
}

#[test]
fn a_refused_file_starts_no_app_of_the_demo() {
    let ports = [(); 2].map(|()| Port::reserve());
    let proxy = Proxy::launch(Setup::of(&ports[..1]), |file| {
        Process::start(command().args(["demo", "--no-traffic"]).arg(file))
    });
    assert_has(proxy.save(Setup::of(&ports).listener("tls: {cert: no, key: no}")), "reload failed");
    assert!(std::net::TcpStream::connect(ports[1].address).is_err());
}
