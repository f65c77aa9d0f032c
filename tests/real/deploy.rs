//! The files under `deploy/`: validated by their own tools, and socket activation for real.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;

use crate::harness::*;
use crate::programs::*;

fn in_deploy(line: &str) -> Output {
    run(program(line).current_dir(in_repository("deploy")), "")
}

#[test]
fn the_manifests_fit_the_kubernetes_schemas() {
    let output =
        in_deploy("kubernetes-validate --strict kubernetes/stickler.yaml kubernetes/web.yaml");
    assert_eq!((output.out + &output.err).matches("passed for resource").count(), 10);
    assert_eq!(output.status, 0);
}

#[test]
fn systemd_accepts_the_units() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["stickler.service", "stickler.socket"] {
        let unit = std::fs::read_to_string(in_repository("deploy/systemd").join(name)).unwrap();
        std::fs::write(
            folder.path().join(name),
            unit.replace("/usr/local/bin/stickler", env!("CARGO_BIN_EXE_stickler")),
        )
        .unwrap();
    }
    let output = run(
        program("systemd-analyze verify ./stickler.service ./stickler.socket").current_dir(&folder),
        "",
    );
    assert_eq!((output.status, &*output.err), (0, ""));
}

#[test]
fn prometheus_accepts_the_scrape_configs() {
    in_deploy("promtool check config compose/prometheus.yaml monitoring/kubernetes-scrape.yaml")
        .ok();
}

#[test]
fn with_socket_activation_a_restart_refuses_no_connection() {
    let (apps, held) = (apps::<1>(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let (address, folder) = (held.local_addr().unwrap(), tempfile::tempdir().unwrap());
    let notifications = UnixDatagram::bind(folder.path().join("notify")).unwrap();
    notifications.set_read_timeout(Some(TIMEOUT)).unwrap();
    let heard = || {
        let mut message = [0; 64];
        let length = notifications.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).trim().to_owned()
    };
    let load =
        Load::start(address, 2, move |_, _| assert_eq!(Wire::to(address).visit("u").status(), 200));
    let start = || {
        let proxy =
            Proxy::launch(Setup::of(&apps).listener(format!("address: {address}")), |file| {
                let mut activate = script("activate.py", "");
                activate
                    .arg(command().get_program())
                    .args(["run", "-c"])
                    .arg(file)
                    .env("NOTIFY_SOCKET", folder.path().join("notify"));
                Process::start(activate.stdin(OwnedFd::from(held.try_clone().unwrap())))
            });
        assert_eq!(heard(), "READY=1");
        load.await_rounds(100);
        proxy
    };
    for _ in 0..3 {
        let mut proxy = start();
        proxy.signal(rustix::process::Signal::TERM);
        assert_eq!((&*heard(), proxy.exit_status()), ("STOPPING=1", Some(0)));
    }
    let _last = start();
    load.finish();
}

#[test]
fn an_editors_validator_takes_the_documented_configs_and_finds_a_slip() {
    let schema = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&schema, run(command().arg("schema"), "").ok()).unwrap();
    let is_valid =
        |config: &str| run(script("validate.py", "").arg(schema.path()), config).status == 0;
    let shown = include_str!("../../docs/protocols.md")
        .split("```yaml\n")
        .skip(1)
        .map(|block| block.split("```").next().unwrap());
    let shipped = include_str!("../../config.yaml");
    shown.chain([shipped]).for_each(|config| assert!(is_valid(config), "{config}"));
    assert!(
        !is_valid(&shipped.replace("keep: true", "kepe: true"))
            && !is_valid(&shipped.replace("- cookie:", "- cokie:"))
    );
}
