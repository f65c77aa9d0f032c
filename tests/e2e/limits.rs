//! Past a limit comes a quick refusal, and below it everything works.

use crate::harness::http2::{Client, block_on};
use crate::harness::*;

fn many(count: usize) -> String {
    (0..count).map(|n| format!("X-{n}: 1")).collect::<Vec<_>>().join("\r\n")
}

#[test]
fn a_request_head_may_have_64_kib_and_100_fields() {
    let apps = apps::<1>();
    let proxy = Setup::of(&apps).start();
    for (fields, status) in [
        (many(99), 200),
        (many(100), 431),
        (format!("X: {}", "x".repeat(65_000)), 200),
        (format!("X: {}", "x".repeat(66_000)), 431),
    ] {
        assert_eq!(proxy.connect().get("/", &fields).status(), status);
        let pairs: Vec<_> = fields.lines().map(|line| line.split_once(": ").unwrap()).collect();
        assert_eq!(
            block_on(async { Client::to(proxy.address).await.get("/", &pairs).await }).status(),
            status
        );
    }
}

#[test]
fn a_response_head_may_have_64_kib_and_1000_fields() {
    for (fields, status) in [
        (many(999), 200),
        (many(1000), 502),
        (format!("X: {}", "x".repeat(65_000)), 200),
        (format!("X: {}", "x".repeat(66_000)), 502),
    ] {
        let app =
            App::answering(format!("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n{fields}\r\n\r\n"));
        assert_eq!(Setup::of([&app]).start().visit("u").status(), status);
    }
}

#[test]
fn clients_past_max_connections_wait_in_the_backlog() {
    let apps = apps::<1>();
    let proxy = Setup::of(&apps).listener("max_connections: 2").start();
    let [mut first, mut second, mut third] = [(); 3].map(|()| proxy.connect());
    assert_eq!([first.visit("u").status(), second.visit("u").status()], [200; 2]);
    assert!(third.send("GET / HTTP/1.1\r\nHost: a\r\n\r\n").is_silent_for(300));
    drop(first);
    assert_eq!(third.message().unwrap().status(), 200);
}

#[cfg(target_os = "linux")]
#[test]
fn out_of_descriptors_it_pauses_without_spinning_and_recovers() {
    let apps = apps::<2>();
    let setup =
        Setup::of(&apps).listener("max_connections: 1000").listener("timeouts: {request_head: 1m}");
    let proxy = Proxy::limited(setup.with_quick_probes(), "-n 128");
    let crowd: Vec<Wire> = (0..200).map(|_| proxy.connect()).collect();
    proxy.line("cannot accept");
    let cpu_ticks = || {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", proxy.child.id())).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum::<u64>()
    };
    let before = cpu_ticks();
    let_pass(2000);
    assert!(cpu_ticks() - before < 20, "it used {} of 200 ticks", cpu_ticks() - before);
    assert_eq!((proxy.admin("/healthz").status(), proxy.metric("backend_up")), (200, 2.0));
    drop(crowd);
    wait_until("service", || proxy.visit("u").status() == 200);
    assert_eq!(proxy.logged("backend down"), 0);
}

#[cfg(target_os = "linux")]
#[test]
fn the_soft_descriptor_limit_is_raised() {
    let proxy = Proxy::limited(Setup::without_traffic(), "-S -n 200");
    assert!(proxy.metric("process_max_fds") >= 1024.0);
}

#[cfg(target_os = "linux")]
#[test]
fn connections_spread_evenly_over_the_workers() {
    let proxy =
        Setup::without_traffic().top("workers: 4").listener("timeouts: {request_head: 1m}").start();
    let _clients: Vec<Wire> = (0..400).map(|_| proxy.connect()).collect();
    wait_until("each worker's epoll to hold a hundred", || {
        let descriptors = std::fs::read_dir(format!("/proc/{}/fdinfo", proxy.child.id())).unwrap();
        let infos =
            descriptors.filter_map(|entry| std::fs::read_to_string(entry.ok()?.path()).ok());
        let watched: Vec<usize> =
            infos.map(|info| info.matches("tfd:").count()).filter(|&count| count > 20).collect();
        watched.len() >= 4 && watched.iter().all(|count| (100..105).contains(count))
    });
}
