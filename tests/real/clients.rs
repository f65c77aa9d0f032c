//! Real clients and servers of HTTP, WebSocket, TLS and gRPC.

use std::io::Write;
use std::process::Stdio;

use crate::harness::*;
use crate::programs::*;

pub fn python_server(name: &str, port: &Port) -> Process {
    let server = Process::start(&mut script(name, format!("serve {0} {0}", port.number())));
    port.wait_until_open();
    server
}

#[test]
fn curl_reaches_nginx_by_header_cookie_and_in_every_version() {
    let ports = [(); 3].map(|()| Port::reserve());
    let _apps = nginx_apps(&ports);
    let proxy =
        Setup::of(named_by_port(&ports)).pool("key: [{header: X-User}, {cookie: sid}]").start();
    for user in users(6) {
        let (header, cookie) = (format!("-H X-User:{user}"), format!("-b sid={user}"));
        for options in [
            format!("{header} --http1.0"),
            format!("{cookie} --http2"),
            format!("{header} --http2-prior-knowledge"),
            format!("{cookie} -H Expect:100-continue -d x"),
        ] {
            assert_eq!(
                output(format!("curl -sSf {options} http://{}/", proxy.address)),
                proxy.home_of(&user)
            );
        }
    }
}

#[test]
fn a_websocket_outlives_the_removal_of_its_backend() {
    let ports = [(); 2].map(|()| Port::reserve());
    let _servers = ports.each_ref().map(|port| python_server("websocket.py", port));
    let proxy = Setup::of(named_by_port(&ports)).start();
    let user = proxy.user_of(&ports[1].number().to_string());
    let mut client = Process::start(
        script("websocket.py", format!("chat {} {user}", proxy.address)).stdin(Stdio::piped()),
    );
    client.line(&format!("joined {}", ports[1].number()));
    proxy.reload(Setup::of(named_by_port(&ports[..1])));
    client.child.stdin.take().unwrap().write_all(b"after\n").unwrap();
    client.line("echoed after");
    assert_eq!(client.exit_status(), Some(0));
}

#[test]
fn curl_and_h2load_work_over_tls_with_each_form_of_key_that_openssl_writes() {
    let ports = [Port::reserve()];
    let (_apps, folder) = (nginx_apps(&ports), tempfile::tempdir().unwrap());
    let (key, cert) = (folder.path().join("site.key"), folder.path().join("site.pem"));
    for (generate, form) in [
        ("genrsa -traditional 2048", "BEGIN RSA PRIVATE KEY"),
        ("genpkey -algorithm RSA", "BEGIN PRIVATE KEY"),
        ("ecparam -genkey -name prime256v1", "BEGIN EC PARAMETERS"),
        ("genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-384", "BEGIN PRIVATE KEY"),
    ] {
        let pem = output(format!("openssl {generate}"));
        assert_has(&pem, form);
        std::fs::write(&key, pem).unwrap();
        let subject = "-subj /CN=localhost -addext subjectAltName=DNS:localhost";
        std::fs::write(
            &cert,
            output(format!("openssl req -x509 -key {} {subject}", key.display())),
        )
        .unwrap();
        let proxy =
            Setup::of(&ports).listener(format!("tls: {{cert: {cert:?}, key: {key:?}}}")).start();
        let url = format!("https://localhost:{}/", proxy.address.port());
        for (options, version) in [("--http1.1 --tls-max 1.2", "1.1"), ("--http2", "2")] {
            let curl = format!(
                "curl -4sSf {options} --cacert {} -o /dev/null -w %{{http_version}} {url}",
                cert.display()
            );
            assert_eq!(output(curl), version);
        }
        assert_has(
            output(format!("h2load -n2000 -c4 -m20 https://{}/", proxy.address)),
            "status codes: 2000 2xx",
        );
    }
}

#[test]
fn grpc_calls_on_one_channel_follow_their_keys() {
    let ports = [(); 3].map(|()| Port::reserve());
    let servers = ports.each_ref().map(|port| python_server("grpc_peer.py", port));
    let proxy = Setup::of(named_by_port(&ports))
        .pool("backend_protocol: http2")
        .pool("missing_key: reject")
        .start();
    let served = run(
        &mut script("grpc_peer.py", format!("call {} {}", proxy.address, users(30).join(" "))),
        "",
    )
    .ok();
    assert_eq!(served.lines().collect::<Vec<_>>(), proxy.locate(&users(30)));
    wait_until("the cancellation", || {
        servers.iter().any(|server| server.stdout().contains("cancelled"))
    });
    proxy.await_metric("backend_in_flight", 0);
}

#[test]
fn a_backends_self_signed_certificate_can_be_its_own_authority() {
    let (port, folder) = (Port::reserve(), tempfile::tempdir().unwrap());
    let [own, other] = ["own", "other"].map(|stem| {
        let file = folder.path().join(stem).display().to_string();
        let subject = "-subj /CN=app.test -addext subjectAltName=DNS:app.test";
        output(format!(
            "openssl req -x509 -newkey rsa:2048 -nodes {subject} -keyout {file} -out {file}"
        ));
        file
    });
    let _app = nginx(
        format!(
            "server {{ listen {port} ssl; ssl_certificate {own}; ssl_certificate_key {own}; return 204; }}"
        ),
        &port,
    );
    for (ca, name, status) in
        [(&own, "app.test", 204), (&own, "other.test", 502), (&other, "app.test", 502)]
    {
        let proxy = Setup::of([&port])
            .pool(format!("backend_tls: {{ca: {ca}, server_name: {name}}}"))
            .start();
        assert_eq!(proxy.visit("u").status(), status);
    }
}

#[test]
fn a_slow_http2_download_arrives_whole_through_a_drain_and_through_a_shutdown() {
    const SIZE: usize = 4 << 20;
    let (port, folder, [other]) = (Port::reserve(), tempfile::tempdir().unwrap(), apps());
    std::fs::write(folder.path().join("file"), "x".repeat(SIZE)).unwrap();
    let _app = nginx(format!("server {{ listen {port}; root {:?}; }}", folder.path()), &port);
    let setup = Setup::of([&port]);
    let drain = |proxy: &Proxy| {
        let moved = setup.clone().listener("address: 127.0.0.2:0");
        proxy.reload(
            moved.backends([format!("{{address: '{port}', drain: true}}"), other.to_string()]),
        );
    };
    for event in [&drain as &dyn Fn(&Proxy), &|proxy| proxy.signal(rustix::process::Signal::TERM)] {
        let proxy = setup.start();
        let options =
            "-sS --http2-prior-knowledge --limit-rate 1M -o /dev/null -w %{size_download}\\n";
        let mut curl =
            Process::start(&mut program(format!("curl {options} http://{}/file", proxy.address)));
        proxy.await_metric("requests_total", 1);
        event(&proxy);
        assert_eq!(curl.exit_status(), Some(0), "{}", curl.log());
        curl.line(&SIZE.to_string());
    }
}

#[test]
fn grpc_calls_are_answered_while_other_users_streams_stall() {
    let port = Port::reserve();
    let _server = python_server("grpc_stall.py", &port);
    let proxy = Setup::of([&port]).top("workers: 1").pool("backend_protocol: http2").start();
    let report = run(&mut script("grpc_stall.py", format!("measure {}", proxy.address)), "").ok();
    assert_has(&report, "while 4 streams stall");
    print!("{report}");
}
