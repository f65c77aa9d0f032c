//! A bounded chaos soak. `SOAK_RELOADS=1000` makes it the long one.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;

use rustix::process::Signal;

use crate::harness::http2::{Client, block_on, whole};
use crate::harness::*;
use crate::programs::*;

/// Backends 0 and 1 are never touched. 2 is killed, 3 is frozen, and 4 comes and goes in the file.
const KILLED: usize = 2;
const FROZEN: usize = 3;
const LARGE: usize = 1 << 20;

fn read_slowly(wire: &mut Wire, user: &str) {
    let head =
        wire.send(format!("GET /large HTTP/1.1\r\nHost: a\r\nX-User: {user}\r\n\r\n")).head();
    let_pass(200);
    assert_eq!(wire.body(head.unwrap()).unwrap().body.len(), LARGE);
}

/// Of two responses that wait, one is read in the end and the other is abandoned.
async fn read_slowly_over_http2(address: SocketAddr, user: &str) {
    let (client, fields) = (Client::to(address).await, [("x-user", user)]);
    let (read, _abandoned) =
        (client.open("GET", "/large", &fields).await, client.open("GET", "/large", &fields).await);
    tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    assert_eq!(whole(read.0).await.unwrap().body.len(), LARGE);
}

#[test]
fn backends_die_freeze_and_return_while_the_file_is_rewritten() {
    let reloads: usize = std::env::var("SOAK_RELOADS").map_or(120, |count| count.parse().unwrap());
    let (ports, folder) = ([(); 5].map(|()| Port::reserve()), tempfile::tempdir().unwrap());
    let posts = folder.path().join("posts");
    std::fs::write(folder.path().join("large"), vec![0; LARGE]).unwrap();
    let start = |port: &Port| {
        let server = format!(
            "listen {port}; access_log {posts:?} id if=$arg_post; add_header X-App $server_port;
             location / {{ return 200; }} location /large {{ root {:?}; }}",
            folder.path()
        );
        nginx(format!("log_format id $arg_post; server {{ {server} }}"), port)
    };
    let mut apps: Vec<Option<Server>> = ports.iter().map(|port| Some(start(port))).collect();
    let lines = named_by_port(&ports);
    let setup = Setup::of(&lines)
        .listener("pool: web\n  - {address: '127.0.0.1:0', protocol: tcp, pool: raw}");
    let setup = setup
        .pool("health: {interval: 100ms, timeout: 2s, path: /}")
        .pool("timeouts: {response: 3s}")
        .pool("retries: 4");
    let config = |count: usize| {
        format!(
            "{}  raw: {{backends: [{}]}}\n",
            setup.backends(&lines[..count]),
            lines[..3].join(",")
        )
    };
    let proxy = Proxy::start(config(5));
    let (address, raw) = (proxy.address, proxy.addresses()[1]);

    let name = |index: usize| ports[index].number().to_string();
    let keys_of = |owners: &[usize]| -> Arc<Vec<(String, String)>> {
        let mut all = users(600).into_iter().zip(proxy.locate(&users(600)));
        Arc::new(
            all.by_ref()
                .filter(|(_, owner)| owners.iter().any(|&index| name(index) == *owner))
                .collect(),
        )
    };
    let (steady, streams, doomed) = (keys_of(&[0, 1]), keys_of(&[0, 1]), keys_of(&[KILLED]));
    let [reader, uploader] = [0, 1].map(|index| steady[index].0.clone());
    let loads = [
        Load::start(address, 2, move |wire, round| match round % 2 {
            0 => read_slowly(wire, &reader),
            _ => block_on(read_slowly_over_http2(address, &reader)),
        }),
        Load::start(address, 1, move |wire, _| {
            // nginx answers on seeing the head, and then reads the body.
            let head = format!(
                "PUT / HTTP/1.1\r\nHost: a\r\nX-User: {uploader}\r\nContent-Length: {LARGE}"
            );
            let response = wire.ask(head + "\r\n\r\n");
            assert_eq!(response.status(), 200);
            wire.try_send(vec![0; LARGE]).unwrap();
            // nginx ends a connection with its thousandth request, and an early answer passes that on.
            if response.field("connection") == Some("close") {
                *wire = Wire::to(address);
            }
            let_pass(20);
        }),
        Load::start(address, 2, move |wire, round| {
            let (user, owner) = &steady[round % steady.len()];
            assert_eq!(&wire.visit(user).app(), owner, "a key of an untouched backend moved");
        }),
        Load::start(address, 1, move |_, round| {
            let (user, owner) = &streams[round % streams.len()];
            assert_eq!(
                &block_on(async { Client::to(address).await.get("/", &[("x-user", user)]).await })
                    .app(),
                owner
            );
            let_pass(5);
        }),
        Load::start(address, 2, move |wire, round| {
            // Its next in line may be the frozen one, and a timeout is not retried.
            let response = wire.visit(&doomed[round % doomed.len()].0);
            assert!(
                matches!(response.failure(), (200, _) | (504, "http_response_timeout")),
                "{response:?}"
            );
        }),
        Load::start(address, 2, |wire, round| {
            let response = wire.upload(
                &format!("POST /?post={}", round + 1),
                &format!("user-{}", round % 600),
                "",
            );
            assert!(matches!(response.status(), 200 | 502 | 504), "{response:?}");
        }),
        Load::start(address, 1, move |_, round| {
            Wire::from_address([127, 0, 1, 1 + (round % 200) as u8], raw)
                .send("GET / HTTP/1.0\r\n\r\n")
                .ends();
            let_pass(5);
        }),
    ];

    let mut samples = Vec::new();
    for round in 0..reloads {
        match round % 40 {
            3 | 13 => apps[KILLED] = None,
            8 | 18 => apps[KILLED] = Some(start(&ports[KILLED])),
            22 => apps[FROZEN].as_ref().unwrap().process.signal(Signal::STOP),
            36 => apps[FROZEN].as_ref().unwrap().process.signal(Signal::CONT),
            39 => samples.push((
                proxy.metric("process_resident_memory_bytes") / 1e6,
                proxy.metric("process_open_fds"),
            )),
            _ => {}
        }
        proxy.reload(config(4 + round % 2));
    }
    let requests: usize = loads.map(Load::finish).iter().sum();

    let posts = std::fs::read_to_string(posts).unwrap();
    assert_eq!(
        posts.lines().count(),
        posts.lines().collect::<HashSet<_>>().len(),
        "a POST ran twice"
    );
    assert!(posts.lines().count() > reloads && proxy.logged("backend down") > 0);
    proxy.await_metric("backend_in_flight", 0);
    proxy.await_metric("connections_active", 0);
    wait_until("idle connections to close", || proxy.metric("process_open_fds") < 40.0);
    let (first, last) = (samples[0], samples[samples.len() - 1]);
    println!(
        "{reloads} reloads, {requests} requests, {} POSTs; MB and descriptors: {samples:.0?}",
        posts.lines().count()
    );
    // A leaked snapshot would be 2 MB for each reload.
    assert!(last.0 < first.0 + 25.0 && last.1 < first.1 + 30.0);
}
