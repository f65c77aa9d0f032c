//! The demo, on the shipped config with its ports changed.

use crate::harness::*;

/// The shipped config after these replacements, running as the demo.
fn demo(replacements: &[(&str, &str)]) -> (Proxy, String, [Port; 4]) {
    let ports = [(); 4].map(|()| Port::reserve());
    let usual = [(":8080", ":0"), (":9190", ":0"), ("idle: 10s", "idle: 5m")];
    let shipped = String::from(include_str!("../../config.yaml"));
    let mut config =
        usual.iter().chain(replacements).fold(shipped, |text, (old, new)| text.replace(old, new));
    for (number, port) in (9001..).zip(&ports) {
        config = config.replace(&format!("127.0.0.1:{number}"), &port.to_string());
    }
    let proxy =
        Proxy::launch(&config, |file| Process::start(command().args(["demo", "-c"]).arg(file)));
    (proxy, config, ports)
}

/// Adds the fourth backend as the demo says to, and gives the demo's report.
fn scale_up(proxy: &Proxy, config: &str) -> String {
    wait_until("every user to have come twice", || proxy.counted("requests_total") > 2010.0);
    proxy.reload(config.replace("# - { name: d", "- { name: d"));
    proxy.line("users moved")
}

fn broken(report: &str) -> f64 {
    report.split(", ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap()
}

#[test]
fn adding_a_backend_breaks_no_session() {
    for key in ["cookie: session", "issued_cookie: {name: lb, pin: true}"] {
        let (proxy, config, _ports) = demo(&[("cookie: session", key)]);
        assert_has(
            proxy.line("curl"),
            format!("-b cookies.txt -c cookies.txt 'http://{}/'", proxy.address),
        );
        let first = proxy.connect().get("/", "");
        let jar: Vec<&str> =
            first.all("set-cookie").iter().filter_map(|line| line.split(';').next()).collect();
        let second = proxy.connect().get("/", &format!("Cookie: {}", jar.join("; ")));
        assert_eq!(
            second.text(),
            format!("backend: {}\nvisits: 2\n", first.field("x-backend").unwrap())
        );
        let report = scale_up(&proxy, &config);
        assert_eq!(
            report,
            "demo: 0 of 1000 users moved (0.0%), 0 sessions broken, 0 requests failed"
        );
        proxy.line("users stay on their old backend");
    }
}

#[test]
fn without_keep_most_of_the_apps_own_sessions_break() {
    let (proxy, config, _ports) = demo(&[("keep: true", "keep: false")]);
    assert!(broken(&scale_up(&proxy, &config)) > 500.0);
}

#[test]
fn without_keep_about_a_quarter_of_hashed_users_break() {
    let (proxy, config, _ports) =
        demo(&[("keep: true", "keep: false"), ("cookie: session", "header: X-User-Id")]);
    assert_has(proxy.line("curl"), format!("-H 'x-user-id: alice' 'http://{}/'", proxy.address));
    assert_near(broken(&scale_up(&proxy, &config)), 250.0, 80.0);
}
