//! The demo, on the shipped config with its ports changed.

use crate::harness::*;

/// Adds the fourth backend as the demo says to, and gives the demo's report.
fn scale_up(keep: &str) -> (Proxy, String) {
    let ports = [(); 4].map(|()| Port::reserve());
    let mut config = include_str!("../../config.yaml")
        .replace(":8080", ":0")
        .replace(":9190", ":0")
        .replace("idle: 10s", "idle: 5m")
        .replace("keep: true", keep);
    for (number, port) in (9001..).zip(&ports) {
        config = config.replace(&format!("127.0.0.1:{number}"), &port.to_string());
    }
    let proxy =
        Proxy::launch(&config, |file| Process::start(command().args(["demo", "-c"]).arg(file)));
    assert_has(proxy.line("curl"), format!("-H 'x-user-id: alice' 'http://{}/'", proxy.address));
    for visits in 1..3 {
        let response = proxy.connect().get("/", "X-User-Id: alice");
        assert_eq!(
            response.text(),
            format!("backend: {}\nvisits: {visits}\n", response.field("x-backend").unwrap())
        );
    }
    proxy.await_metric("keys_live", 1001);
    proxy.reload(config.replace("# - { name: d", "- { name: d"));
    let report = proxy.line("users moved");
    (proxy, report)
}

#[test]
fn adding_a_backend_breaks_no_session() {
    let (proxy, report) = scale_up("keep: true");
    assert_eq!(report, "demo: 0 of 1000 users moved (0.0%), 0 sessions broken, 0 requests failed");
    proxy.line("users are kept on their old backend");
}

#[test]
fn without_keep_about_a_quarter_break() {
    let (_, report) = scale_up("keep: false");
    assert_near(
        report.split(", ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap(),
        250.0,
        80.0,
    );
}
