//! Chains as people join them, client certificates both ways, and the renewal of each file.

use std::fs;

use crate::harness::*;

const SUBJECT: &str = "x-forwarded-client-subject";

fn with_client_ca(app: &App, site: &Authority, clients: &Authority) -> Setup {
    Setup::of([app])
        .listener(format!("tls: {}", site.issue("site", &["site.test"])))
        .listener(format!("client_ca: {:?}", clients.path("ca.pem")))
        .listener("trusted_proxies: 127.0.0.1")
}

#[test]
fn a_chain_is_served_whole_however_it_was_joined_or_else_refused_by_name() {
    let (authority, [app]) = (Authority::new(), apps());
    let setup =
        Setup::of([&app]).listener(format!("tls: {}", authority.issue("site", &["site.test"])));
    let [leaf, issuer] =
        ["site.pem", "ca.pem"].map(|it| fs::read_to_string(authority.path(it)).unwrap());
    for joined in [
        leaf.trim_end().to_owned() + &issuer,
        format!("\u{feff}{leaf}\u{feff}{issuer}").replace('\n', "\r\n"),
        format!("{leaf}subject=x\n  {}", issuer.replace('\n', " \n  ")),
    ] {
        fs::write(authority.path("site.pem"), &joined).unwrap();
        let proxy = setup.start();
        let stream =
            Authority::handshake(authority.client(&[]), proxy.address, "site.test").unwrap();
        assert_eq!(stream.conn.peer_certificates().unwrap().len(), 2, "{joined}");
    }
    let second_line = issuer.lines().nth(2).unwrap();
    for (damaged, cause) in [
        (issuer.replacen("-----BEGIN", "----BEGIN", 1), "BEGIN or END line"),
        (issuer.replace("CERTIFICATE", "TRUSTED CERTIFICATE"), "labelled TRUSTED CERTIFICATE"),
        (issuer.replace(second_line, ""), "certificate 2 is damaged"),
        (issuer[..200].into(), "cut short"),
    ] {
        fs::write(authority.path("site.pem"), format!("{leaf}{damaged}")).unwrap();
        fs::write(authority.path("c.yaml"), setup.to_string()).unwrap();
        let refusal = run(command().arg("check").arg(authority.path("c.yaml")), "").err;
        assert!(refusal.contains("site.pem: ") && refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn only_a_client_of_the_authority_is_served_and_its_subject_cannot_be_forged() {
    let (site, clients, [app]) = (Authority::new(), Authority::new(), apps());
    let proxy = with_client_ca(&app, &site, &clients).start();
    let request = format!(
        "GET / HTTP/1.1\r\nHost: a\r\n{SUBJECT}: CN=root\r\n{}: x\r\n\r\n",
        SUBJECT.replace('-', "_")
    );
    let ask = |config| {
        Authority::connect_with(config, proxy.address, "site.test").send(&request).message()
    };
    assert!(ask(site.client(&[])).is_none() && ask(site.client_of(&site, "eve")).is_none());
    proxy.await_metric("client_errors_total error=tls_handshake", 2);

    let known = site.client_of(&clients, "Zoë, \r\n ");
    for _full_then_resumed in 0..2 {
        assert_eq!(ask(known.clone()).unwrap().status(), 200);
        let fields = app.last().fields;
        let subjects: Vec<_> =
            fields.iter().filter(|it| it.0.ends_with("ubject")).map(|it| &it.1).collect();
        assert_eq!(subjects, [r"CN=Zo\C3\AB\, \0d\0a\20"]);
    }
    Setup::of([&app]).listener("trusted_proxies: 127.0.0.1").start().connect().ask(&request);
    assert_eq!(app.last().field(SUBJECT), None);
}

#[test]
fn the_verified_subject_can_be_the_key() {
    let (site, clients, apps) = (Authority::new(), Authority::new(), apps::<3>());
    let setup = with_client_ca(&apps[0], &site, &clients).backends(&apps);
    let proxy = setup.pool(format!("key: {{header: {SUBJECT}}}")).start();
    for name in users(8) {
        let mut wire =
            Authority::connect_with(site.client_of(&clients, &name), proxy.address, "site.test");
        assert_eq!(
            wire.get("/", &format!("{SUBJECT}: x")).app(),
            proxy.home_of(&format!("CN={name}"))
        );
    }
}

#[test]
fn a_new_client_ca_takes_effect_and_no_old_session_resumes() {
    let (site, old, new, [app]) = (Authority::new(), Authority::new(), Authority::new(), apps());
    let proxy = with_client_ca(&app, &site, &old).start();
    let clients = [site.client_of(&old, "ann"), site.client_of(&new, "bob")];
    let served = || {
        clients.clone().map(|config| {
            let mut wire = Authority::connect_with(config, proxy.address, "site.test");
            wire.send("GET / HTTP/1.0\r\n\r\n").message().is_some()
        })
    };
    assert_eq!(served(), [true, false]);
    fs::rename(new.path("ca.pem"), old.path("ca.pem")).unwrap();
    wait_until("the new authority", || served() == [false, true]);
}

#[test]
fn a_backend_gets_a_certificate_and_each_file_toward_it_is_renewed() {
    let (servers, clients, stranger) = (Authority::new(), Authority::new(), Authority::new());
    let app = App::over_tls("a", servers.server_for("app.test", &clients));
    let pair = stranger.issue("proxy", &["proxy.test"]).replace('}', "");
    let tls =
        format!("backend_tls: {pair}, ca: {:?}, server_name: app.test}}", stranger.path("ca.pem"));
    let proxy = Setup::of([&app]).pool(tls).pool("health: {path: /, interval: 50ms}").start();
    assert_eq!(proxy.visit("u").failure(), (502, "tls_certificate_error"));

    fs::copy(servers.path("ca.pem"), stranger.path("ca.pem")).unwrap();
    wait_until("the authority", || proxy.visit("u").failure().1 != "tls_certificate_error");
    wait_until("the alert", || proxy.visit("u").failure() == (502, "tls_alert_received"));

    clients.issue("proxy", &["proxy.test"]);
    for file in ["proxy.pem", "proxy.key"] {
        fs::copy(clients.path(file), stranger.path(file)).unwrap();
    }
    proxy.await_metric("backend_up", 1);
    assert_eq!(proxy.visit("u").app(), "a");
}
