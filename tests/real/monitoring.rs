//! A real Prometheus reads the metrics, the alert rules and the dashboard's queries.

use serde_json::Value;

use crate::harness::*;
use crate::programs::*;

#[test]
fn prometheus_shows_that_a_quarter_moved_all_to_the_newcomer() {
    let ports = [(); 4].map(|()| Port::reserve());
    let (_apps, lines) = (nginx_apps(&ports), named_by_port(&ports));
    let proxy = Setup::of(&lines[..3]).start();
    let prometheus = Prometheus::scraping(&proxy);
    proxy.survey(2000);
    proxy.reload(Setup::of(&lines));
    let newcomer = ports[3].number().to_string();
    let moved = proxy.survey(2000).iter().filter(|name| **name == newcomer).count() as f64;
    wait_until("a scrape", || prometheus.query("sum(stickler_requests_total)") == [4000.0]);
    assert_near(prometheus.query("stickler_rebalance_moved_ratio")[0], 0.25, 0.002);
    assert_eq!(prometheus.query("sum(stickler_keys_moved_total)"), [moved]);
    assert_eq!(
        prometheus.query(&format!("stickler_backend_keys{{backend='{newcomer}'}}")),
        [moved]
    );
    run(&mut program("promtool check metrics"), proxy.admin("/metrics").body).ok();
}

#[test]
fn the_alert_rules_pass_their_tests_and_each_says_what_to_do() {
    let folder = in_repository("deploy/monitoring");
    assert_has(
        run(program("promtool test rules alerts.test.yaml").current_dir(&folder), "").ok(),
        "SUCCESS",
    );
    let [rules, tests] = ["alerts.yaml", "alerts.test.yaml"]
        .map(|name| std::fs::read_to_string(folder.join(name)).unwrap());
    for rule in rules.split("- alert: ").skip(1) {
        assert_has(rule, "action: ");
        assert_has(&tests, rule.lines().next().unwrap());
    }
}

#[test]
fn every_query_of_the_dashboard_finds_data_in_the_demo() {
    let ports = [(); 3].map(|()| Port::reserve());
    let setup = Setup::of(&ports[..1]);
    let demo =
        Proxy::launch(&setup, |file| Process::start(command().args(["demo", "-c"]).arg(file)));
    let prometheus = Prometheus::scraping(&demo);
    wait_until("a scrape", || prometheus.query("up") == [1.0]);
    let draining = format!("{{address: '{}', drain: true}}", ports[2]);
    demo.reload(setup.backends([ports[0].to_string(), ports[1].to_string(), draining]));

    let dashboard: Value =
        serde_json::from_str(include_str!("../../deploy/monitoring/dashboard.json")).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries: Vec<&str> = targets
        .chain([&dashboard["annotations"]["list"][0]])
        .map(|target| target["expr"].as_str().unwrap())
        .collect();
    assert!(queries.len() > 15);
    for query in
        queries.iter().map(|query| query.replace("$pool", "web").replace("$__rate_interval", "1m"))
    {
        wait_until(&query, || prometheus.query(&query).iter().any(|value| value.is_finite()));
    }
}
