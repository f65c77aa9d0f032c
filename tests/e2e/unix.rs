//! Backends on Unix sockets.

use std::net::{Shutdown, TcpStream};
use std::os::unix::net::UnixListener;
use std::path::Path;

use crate::harness::*;

/// Makes the app reachable at `path`.
fn expose(app: &App, path: &Path) {
    let (listener, address) = (UnixListener::bind(path).unwrap(), app.port.address);
    std::thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let far = TcpStream::connect(address).unwrap();
            let (mut from, mut to) = (near.try_clone().unwrap(), far.try_clone().unwrap());
            std::thread::spawn(move || {
                (std::io::copy(&mut from, &mut to), to.shutdown(Shutdown::Write))
            });
            std::thread::spawn(move || {
                (std::io::copy(&mut &far, &mut &near), near.shutdown(Shutdown::Both))
            });
        }
    });
}

#[test]
fn it_is_probed_and_serves_from_when_its_socket_appears_beside_the_config() {
    let [app] = apps();
    let proxy = Setup::of(["unix:app.sock"]).pool("health: {path: /up, interval: 20ms}").start();
    assert_has(proxy.line("backend down"), "socket does not exist");
    expose(&app, &proxy.folder.path().join("app.sock"));
    proxy.await_metric("backend_up backend=unix:app.sock", 1);
    assert_eq!((app.last().target(), app.last().field("host")), ("/up", Some("localhost")));

    let (mut wire, large) = (proxy.connect(), "x".repeat(3 << 20));
    assert!(wire.upload("PUT /", "u", &large).text() == large);
    assert!(wire.upgrade("u") == "a" && wire.echoes());
}

#[test]
fn it_carries_tcp_and_http2() {
    let folder = tempfile::tempdir().unwrap();
    let (greeting, echoing) = (App::greeting("a"), http2::echoing("b"));
    let [tcp, http2] = [&greeting, &echoing].map(|app| {
        let path = folder.path().join(app.name());
        expose(app, &path);
        [format!("unix://{}", path.display())]
    });
    assert_eq!(Setup::tcp(tcp).start().connect().line().unwrap(), "a");
    assert_eq!(Setup::of(http2).pool("backend_protocol: http2").start().visit("u").app(), "b");
}

#[test]
fn what_cannot_work_with_one_is_refused() {
    let (proxy, long) = (Setup::without_traffic().start(), format!("unix:/{}", "x".repeat(107)));
    for (address, setting, message) in [
        ("/run/a.sock", "retries: 1", "like \"unix:/run/a.sock\""),
        ("'unix:'", "retries: 1", "is no socket's path"),
        ("'unix:/a.sock:'", "retries: 1", "is no socket's path"),
        (&long, "retries: 1", "limit of 107 bytes"),
        ("unix:/a", "health: {port: 80}", "has no port"),
        ("unix:/a", "backend_tls: {}", "set server_name"),
    ] {
        assert_has(proxy.save(Setup::of([address]).pool(setting)), message);
    }
}
