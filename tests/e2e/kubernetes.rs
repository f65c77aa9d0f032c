//! Members from EndpointSlices.

use rustix::process::Signal;

use crate::harness::*;

fn setup(line: &str) -> Setup {
    Setup::of([format!("kubernetes: {line}")]).pool("sessions: {keep: true, idle: 2s}")
}

fn cluster(apps: &[App]) -> ApiServer {
    let api = ApiServer::start();
    apps.iter().for_each(|app| api.set_pod(&format!("web-{}", app.name()), app, "ready"));
    api
}

#[test]
fn a_terminating_pod_drains_for_as_long_as_it_serves_and_a_late_replica_knows_it() {
    let apps = apps::<2>();
    let api = cluster(&apps);
    let proxy = api.proxy(setup("web"));
    let (user, mut socket) = (proxy.user_of("web-a"), proxy.connect());
    socket.upgrade(&user);
    api.set_pod("web-a", &apps[0], "terminating");
    proxy.line("drained=web-a");
    assert_eq!((proxy.visit(&user).app(), socket.echoes()), ("a".into(), true));
    assert_eq!(proxy.survey(50).iter().filter(|app| *app == "a").count(), 1);
    assert_eq!(
        api.proxy(setup("Shop/web:http")).admin("/api/pools/web/backends/web-a/safe").status(),
        409
    );
    drop(socket);
    proxy.await_metric("backend_safe_to_stop backend=web-a", 1);
    api.set_pod("web-a", &apps[0], "gone");
    wait_until("its removal", || proxy.admin("/api/pools/web/backends/web-a/safe").status() == 404);
}

#[test]
fn a_replica_that_starts_while_the_api_server_is_away_is_not_ready_until_it_has_pods() {
    let apps = apps::<1>();
    let api = cluster(&apps);
    api.app.stop();
    let proxy = api.proxy(setup("web"));
    assert_eq!(proxy.admin("/readyz").status(), 503);
    api.app.start();
    wait_until("it to be ready", || proxy.admin("/readyz").status() == 200);
    assert_eq!(proxy.visit("u").app(), "a");

    api.refuse(Some(403));
    let refused = api.proxy(setup("web"));
    wait_until("it to give up waiting", || refused.admin("/readyz").status() == 200);
}

#[test]
fn an_unready_pod_is_down_whatever_the_probes_say_and_keeps_its_place_at_a_new_address() {
    let (apps, moved) = (apps::<3>(), App::named("moved"));
    let api = cluster(&apps);
    let proxy = api.proxy(Setup::of(["kubernetes: web"]).with_quick_probes());
    let before = proxy.survey(100);
    api.set_pod("web-a", &apps[0], "unready");
    proxy.await_metric("backend_up", 2);
    let_pass(500);
    assert!(before.iter().zip(proxy.survey(100)).all(|(was, is)| (*was == is) == (was != "a")));
    api.set_pod("web-a", &moved, "ready");
    let expected: Vec<String> = before.iter().map(|app| app.replace('a', "moved")).collect();
    wait_until("its keys to return", || proxy.survey(100) == expected);
    assert_eq!(proxy.metric("rebalances_total"), 0.0);
}

#[test]
fn a_burst_makes_one_rebalance_and_an_expired_watch_is_listed_again() {
    let apps = apps::<8>();
    let api = cluster(&apps[..2]);
    let proxy = api.proxy(setup("web"));
    apps[2..].iter().for_each(|app| api.set_pod(&format!("web-{}", app.name()), app, "ready"));
    proxy.await_metric("backend_up", 8);
    assert_eq!(proxy.metric("rebalances_total"), 1.0);
    api.compact(|slices| drop(slices.remove("web-h")));
    proxy.line("removed=web-h");
    assert_eq!((proxy.metric("kubernetes_up pool=web"), proxy.logged("cannot follow")), (1.0, 0));
}

#[test]
fn while_the_api_server_is_away_the_last_pods_stand_through_a_reload_a_crash_and_an_upgrade() {
    let apps = apps::<3>();
    let api = cluster(&apps[..2]);
    let mut proxy = api.proxy(setup("web"));
    let before = proxy.survey(50);
    proxy.await_metric("kubernetes_up", 1);
    api.app.stop();
    proxy.await_metric("kubernetes_up", 0);
    proxy.reload(setup("web").pool("retries: 1"));
    proxy.restart_with(Signal::KILL, |file| api.run(file));
    proxy.upgrade();
    assert_eq!(proxy.survey(50), before);
    api.set_pod("web-c", &apps[2], "ready");
    api.app.start();
    proxy.line("added=web-c");
    assert_eq!(proxy.metric("kubernetes_up"), 1.0);
}

#[test]
fn an_edit_that_would_leave_no_pod_is_refused_and_a_service_without_pods_is_logged() {
    let apps = apps::<1>();
    let api = cluster(&apps);
    let proxy = api.proxy(setup("web:http"));
    assert_has(
        proxy.save(setup("web:htp")),
        "would lose all of its backends: web:htp: the Service has no port",
    );
    api.app.stop();
    assert_has(proxy.save(setup("shop/web:http")), "cannot ask the API server");
    assert_eq!(proxy.visit("u").app(), "a");
    api.app.start();
    api.set_pod("web-a", &apps[0], "gone");
    proxy.line("the Service has no pods");
}

#[test]
fn a_watch_that_has_gone_silent_is_given_up() {
    let apps = apps::<1>();
    let api = cluster(&apps);
    let proxy = api.proxy(setup("web"));
    assert_has(proxy.line("cannot follow"), "does not answer");
    proxy.line("following the Service again");
}

#[test]
fn what_is_missing_is_named_with_its_cure() {
    let apps = apps::<1>();
    let api = cluster(&apps);
    let cause = |line: &str| api.proxy(setup(line)).line("cannot follow");
    assert_has(cause("shop/other"), "the namespace shop has no Service other");
    assert_has(
        cause("web:80"),
        format!(
            "no port 80; give a port's name, or its number on the pods: http ({})",
            apps[0].port.number()
        ),
    );
    api.refuse(Some(403));
    assert_has(
        cause("web"),
        "bind a Role in the namespace shop that allows list and watch on endpointslices",
    );
    assert_has(setup("web").start().line("cannot follow"), "set KUBECONFIG");
}

#[test]
fn check_asks_no_cluster_and_locate_does() {
    let (apps, folder) = (apps::<1>(), tempfile::tempdir().unwrap());
    let (api, file) = (cluster(&apps), folder.path().join("c.yaml"));
    let stickler = |line: &str, words: &[&str]| {
        std::fs::write(&file, setup(line).to_string()).unwrap();
        run(command().args(words).arg("-c").arg(&file).env("KUBECONFIG", api.kubeconfig()), "")
    };
    assert_eq!((stickler("web", &["check"]).status, api.app.accepted()), (0, 0));
    assert_has(stickler("web.shop.svc:80", &["check"]).err, "write NAMESPACE/SERVICE:PORT");
    assert_eq!(stickler("web", &["locate", "u"]).ok(), "u\tweb-a\n");
    let missing = stickler("other", &["locate", "u"]);
    assert!(missing.status == 1 && missing.err.contains("no Service other"));
}

#[test]
fn a_pod_that_gets_anothers_address_inherits_none_of_its_keys() {
    let apps = apps::<2>();
    let api = cluster(&apps);
    let proxy = api.proxy(Setup::of(["kubernetes: web"]).pool("sessions: {keep: true}"));
    proxy.survey(100);
    api.set_pod("web-a", &apps[0], "gone");
    api.set_pod("web-new", &apps[0], "unready");
    proxy.line("added=web-new");
    assert_eq!(
        [proxy.metric("backend_keys backend=web-new"), proxy.metric("backend_up")],
        [0.0, 1.0]
    );
}
