//! SIGUSR2 hands the sockets and the sessions to a new process, and the old one carries its streams.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::sync::{Arc, Barrier};

use rustix::process::Signal;

use crate::harness::http2::{Client, block_on, whole};
use crate::harness::*;
use crate::restart::{KEEP, come_back, learning, log_in, scaled_up};

type Visit = Box<dyn Fn(&mut Wire, &str) -> String + Send + Sync>;

fn descriptors(proxy: &Proxy) -> usize {
    fs::read_dir(format!("/proc/{}/fd", proxy.pid().as_raw_nonzero())).unwrap().count()
}

fn safe(proxy: &Proxy, backend: &str) -> Message {
    proxy.admin(&format!("/api/pools/web/backends/{backend}/safe"))
}

fn visit_over_http2(address: std::net::SocketAddr, user: &str) -> String {
    block_on(async {
        let client = Client::to(address).await;
        whole(client.open("GET", "/", &[("x-user", user)]).await.0).await.unwrap().app()
    })
}

#[test]
fn twenty_upgrades_under_load_fail_nothing_move_nothing_and_leave_nothing() {
    let (apps, echo) = (apps::<4>(), App::greeting("echo"));
    let config = |apps: &[App]| {
        let web = Setup::of(apps).pool(KEEP).top("pid_file: pid").listener("pool: web").to_string();
        let tcp = "  - {address: '127.0.0.1:0', protocol: tcp, pool: raw}\npools:\n";
        web.replace("pools:\n", &format!("{tcp}  raw: {{backends: [{echo}]}}\n"))
    };
    let proxy = Proxy::start(config(&apps[..3]));
    let (address, raw, at_start) = (proxy.address, proxy.addresses()[1], descriptors(&proxy));
    let homes = Arc::new(proxy.survey(300));
    proxy.reload(config(&apps));

    let load = |visit: Visit| {
        let homes = homes.clone();
        Load::start(address, 2, move |wire, round| {
            assert_eq!(visit(wire, &format!("user-{}", round % 300)), homes[round % 300]);
        })
    };
    let loads = [
        load(Box::new(move |wire, user| {
            let response = wire.visit(user);
            if response.field("connection") == Some("close") {
                *wire = Wire::to(address);
            }
            response.app()
        })),
        load(Box::new(move |_, user| visit_over_http2(address, user))),
        Load::start(raw, 1, move |_, _| assert_eq!(Wire::to(raw).line().unwrap(), "echo")),
        Load::start(proxy.admin, 1, {
            let admin = proxy.admin;
            move |_, _| assert_eq!(Wire::to(admin).get("/readyz", "").status(), 200)
        }),
    ];
    let mut tunnels = Vec::new();
    for user in users(20) {
        let (mut socket, mut stream) = (proxy.connect(), Wire::to(raw));
        socket.upgrade(&user);
        stream.line().unwrap();
        tunnels.extend([socket, stream]);
        proxy.upgrade();
        let pid = fs::read_to_string(proxy.folder.path().join("pid")).unwrap();
        assert_eq!(pid, format!("{}\n", proxy.pid().as_raw_nonzero()));
        loads.iter().for_each(|load| load.await_rounds(10));
        assert!(tunnels.iter_mut().all(Wire::echoes));
    }
    loads.into_iter().for_each(|load| _ = load.finish());
    assert_eq!((proxy.survey(300), proxy.metric("keys_moved_total")), (homes.to_vec(), 0.0));
    proxy.await_metric("backend_in_flight", 40);
    assert_eq!(proxy.running().len(), 21);

    drop(tunnels);
    wait_until("the old processes to end", || proxy.running() == [proxy.pid()]);
    proxy.await_metric("backend_in_flight", 0);
    wait_until("their descriptors to close", || descriptors(&proxy) <= at_start);
    assert_eq!(
        (proxy.metric("state_up"), proxy.logged("cannot"), proxy.logged(" error ")),
        (1.0, 0, 0)
    );
}

#[test]
fn an_old_tunnel_keeps_its_key_live_and_its_backend_needed_past_a_process_that_has_ended() {
    let ([a, b], setup) = (apps(), Setup::default().pool("sessions: {keep: true, idle: 1s}"));
    let proxy = setup.backends([&a, &b]).start();
    let (user, mut socket) = (proxy.user_of("a"), proxy.connect());
    socket.upgrade(&user);
    proxy.reload(setup.backends([a.with("drain: true"), b.with("")]));
    for _ in 0..2 {
        proxy.upgrade();
        assert_has(safe(&proxy, "a").text(), "in flight");
    }
    wait_until("the middle process to end", || proxy.running().len() == 2);
    let_pass(2000);
    assert_eq!((proxy.metric("keys_live"), safe(&proxy, "a").status()), (1.0, 409));
    assert_eq!(proxy.visit(&user).app(), "a");
    assert!(socket.echoes());
    drop(socket);
    proxy.await_metric("backend_safe_to_stop backend=a", 1);
}

#[test]
fn old_streams_end_with_the_handover_with_their_backend_and_with_the_service() {
    let apps = apps::<2>();
    let setup = Setup::of(&apps).pool("timeouts: {removed: 1s}").top("pid_file: pid");
    let with =
        |handover| setup.clone().top(format!("shutdown: {{handover: {handover}, grace: 1s}}"));
    let proxy = with("1s").start();
    let tunnel_to = |backend| {
        let mut socket = proxy.connect();
        assert_eq!(socket.upgrade(&proxy.user_of(backend)), backend);
        socket
    };
    let mut brief = tunnel_to("a");
    proxy.upgrade();
    assert!(brief.ends());

    proxy.reload(with("1h"));
    let (mut to_a, mut to_b) = (tunnel_to("a"), tunnel_to("b"));
    proxy.upgrade();
    proxy.reload(with("1h").backends(&apps[..1]));
    assert!(to_b.ends() && to_a.echoes());

    proxy.upgrade();
    proxy.signal(Signal::TERM);
    assert!(to_a.ends());
    wait_until("all to end", || proxy.running().is_empty());
    assert!(!proxy.folder.path().join("pid").exists());
}

#[test]
fn old_streams_end_with_their_listener() {
    let (apps, other) = (apps::<1>(), Port::reserve());
    let setup = Setup::of(&apps).top("shutdown: {grace: 1s}");
    let proxy = setup.start();
    let mut socket = proxy.connect();
    socket.upgrade("u");
    proxy.upgrade();
    proxy.reload(setup.listener(format!("address: {other}")));
    assert!(socket.ends());
}

#[test]
fn ids_cross_in_both_directions_while_the_old_process_still_answers() {
    let gate = Arc::new(Barrier::new(2));
    let slow = |name: &'static str| {
        let gate = gate.clone();
        App::scripted(name, move |request, wire| {
            if request.target() == "/slow" {
                gate.wait();
                gate.wait();
            }
            let cookie = request.field("x-reply-with").unwrap_or("X-No: cookie");
            wire.try_send(format!(
                "HTTP/1.1 200 OK\r\nX-App: {name}\r\n{cookie}\r\nContent-Length: 0\r\n\r\n"
            ))
            .is_ok()
        })
    };
    let apps = ["a", "b", "c", "d"].map(slow);
    let mut proxy = learning(&apps, "").start();
    let mut known = Vec::new();
    for id in users(8) {
        let (mut login, mut waiting, late) =
            (proxy.connect(), proxy.connect(), format!("late-{id}"));
        login.send(format!(
            "GET /slow HTTP/1.1\r\nHost: x\r\nX-Reply-With: Set-Cookie: sid={id}\r\n\r\n"
        ));
        gate.wait();
        proxy.upgrade();
        gate.wait();
        let issuer = login.message().unwrap().app();
        assert_eq!(come_back(&proxy, std::slice::from_ref(&id)), [&*issuer]);
        let late_issuer = log_in(&mut proxy.connect(), &late);
        assert_eq!(waiting.get("/", &format!("Cookie: sid={late}")).app(), late_issuer);
        known.extend([(id, issuer), (late, late_issuer)]);
    }
    let (ids, issuers): (Vec<_>, Vec<_>) = known.into_iter().unzip();
    wait_until("the old processes to end", || proxy.running().len() == 1);
    let_pass(2000);
    proxy.restart(Signal::KILL, |_| {});
    assert_eq!(come_back(&proxy, &ids), issuers);
}

#[test]
fn health_goes_over_and_so_do_the_keys_of_a_pool_that_saves_none() {
    let apps = apps::<4>();
    let setup = Setup::default().pool(KEEP).top("state: {enabled: false}");
    let (proxy, before) = scaled_up(&apps, &setup.clone().with_quick_probes());
    apps[3].stop();
    proxy.await_metric("backend_up", 3);
    proxy.reload(setup.backends(&apps).pool("health: {interval: 1h}"));
    proxy.upgrade();
    assert_eq!((proxy.metric("backend_up"), proxy.survey(300)), (3.0, before));
}

#[test]
fn a_bad_binary_or_config_changes_nothing_and_the_log_says_why() {
    let (apps, folder, taken) = (apps::<1>(), tempfile::TempDir::new().unwrap(), App::named("x"));
    let (path, real) = (folder.path().join("stickler"), command().get_program().to_owned());
    symlink(&real, &path).unwrap();
    let setup = Setup::of(&apps).pool(KEEP).top("pid_file: pid");
    let proxy =
        Proxy::launch(&setup, |file| Process::start(Command::new(&path).arg("run").arg(file)));
    let (load, mut socket) = (Load::of_visits(proxy.address), proxy.connect());
    socket.upgrade("u");

    proxy.save("pools: 3");
    assert_has(proxy.try_upgrade(), "c.yaml:1");
    proxy.save(setup.clone().listener(format!("address: {}", taken.port)));
    assert_has(proxy.try_upgrade(), "cannot listen on");
    proxy.reload(&setup);
    fs::remove_file(&path).unwrap();
    assert_has(proxy.try_upgrade(), "No such file");
    symlink("/bin/false", &path).unwrap();
    assert_has(proxy.try_upgrade(), "exit status: 1");
    fs::remove_file(&path).unwrap();
    fs::write(&path, "").unwrap();
    fs::set_permissions(&path, PermissionsExt::from_mode(0o644)).unwrap();
    assert_has(proxy.try_upgrade(), "Permission denied");

    load.await_rounds(50);
    load.finish();
    let pid = fs::read_to_string(proxy.folder.path().join("pid")).unwrap();
    assert_eq!((pid, proxy.metric("state_up")), (format!("{}\n", proxy.child.id()), 1.0));
    fs::remove_file(&path).unwrap();
    symlink(&real, &path).unwrap();
    proxy.upgrade();
    assert!(socket.echoes());
}

#[test]
fn an_old_process_outlives_a_crash_of_the_new_one_and_blocks_no_start() {
    let (apps, port) = (apps::<1>(), Port::reserve());
    let proxy = Setup::of(&apps).pool(KEEP).listener(format!("address: {port}")).start();
    let mut socket = proxy.connect();
    socket.upgrade("u");
    proxy.upgrade();
    proxy.signal(Signal::KILL);
    proxy.line("carries on alone");
    let fresh = Process::start(command().arg("run").arg(&proxy.file));
    fresh.line("workers");
    assert!(socket.echoes() && proxy.visit("u").status() == 200);
    assert_eq!(fresh.logged("cannot save"), 0);
}

#[test]
fn systemd_is_told_of_the_new_main_process_which_is_not_the_old_ones_child() {
    let (apps, folder) = (apps::<1>(), tempfile::TempDir::new().unwrap());
    let path = folder.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(TIMEOUT)).unwrap();
    let proxy = Proxy::launch(Setup::of(&apps), |file| {
        Process::start(command().arg("run").arg(file).env("NOTIFY_SOCKET", &path))
    });
    let mut socket = proxy.connect();
    socket.upgrade("u");
    proxy.upgrade();
    let pid = proxy.pid().as_raw_nonzero();
    for expected in ["READY=1".into(), format!("MAINPID={pid}")] {
        let mut message = [0; 64];
        let length = systemd.recv(&mut message).unwrap();
        assert_eq!(str::from_utf8(&message[..length]).unwrap().trim(), expected);
    }
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    assert!(!status.contains(&format!("PPid:\t{}\n", proxy.child.id())) && socket.echoes());
}
