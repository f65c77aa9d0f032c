//! Sentinel and Cluster, on Redis and on Valkey, each with a master killed under traffic.

use std::process::Command;
use std::sync::Arc;

use rustix::process::Signal;

use crate::harness::*;
use crate::programs::*;

/// Redis in the clear, or Valkey over TLS. Every server has the password `secret`.
struct Kind(Option<Authority>);

struct Node {
    port: Port,
    bus: Port,
    server: Server,
}

impl Kind {
    fn valkey_over_tls() -> Self {
        let authority = Authority::new();
        authority.issue("node", &["127.0.0.1"]);
        Self(Some(authority))
    }

    fn program(&self, name: &str) -> String {
        match self.0 {
            Some(_) => {
                in_repository(&format!(".conda/cluster/bin/valkey-{name}")).display().to_string()
            }
            None => format!("redis-{name}"),
        }
    }

    fn start(&self, flags: &str, settings: &str) -> Node {
        let (port, bus) = (Port::reserve(), Port::reserve());
        let listen = match &self.0 {
            None => format!("port {}", port.number()),
            Some(authority) => {
                let [cert, key, ca] =
                    ["node.pem", "node.key", "ca.pem"].map(|it| authority.path(it));
                format!(
                    "port 0\ntls-port {}\ntls-cert-file {cert:?}\ntls-key-file {key:?}\ntls-ca-cert-file {ca:?}\n\
                     tls-auth-clients no\ntls-replication yes\ntls-cluster yes",
                    port.number()
                )
            }
        };
        let settings = settings.replace("BUS", &bus.number().to_string());
        let config = format!("bind 127.0.0.1\n{listen}\nrequirepass secret\n{settings}\n");
        let server =
            Server::start(format!("{} config.yaml {flags}", self.program("server")), config, &port);
        Node { port, bus, server }
    }

    fn data_node(&self, settings: &str) -> Node {
        self.start(
            "",
            &format!("save ''\nmasterauth secret\nrepl-diskless-sync-delay 0\n{settings}"),
        )
    }

    fn client(&self, words: &str) -> Command {
        let tls =
            self.0.as_ref().map(|it| format!("--tls --cacert {}", it.path("ca.pem").display()));
        program(format!(
            "{} -a secret --no-auth-warning {} {words}",
            self.program("cli"),
            tls.unwrap_or_default()
        ))
    }

    fn ask(&self, node: &Node, words: &str) -> String {
        run(&mut self.client(&format!("-h 127.0.0.1 -p {} {words}", node.port.number())), "").out
    }

    fn entries(&self, node: &Node) -> usize {
        self.ask(node, "KEYS *:k:*").split_whitespace().count()
    }

    fn replica(&self, apps: &[App], url: &str) -> Proxy {
        let url = format!("redis{}+{url}", if self.0.is_some() { "s" } else { "" });
        let setup = Setup::of(apps)
            .pool("key: {cookie: sid}")
            .pool(format!("sessions: {{keep: true, store: '{url}'}}"));
        let proxy = Proxy::launch(setup, |file| {
            let mut stickler = command();
            stickler.envs(self.0.iter().map(|it| ("SSL_CERT_FILE", it.path("ca.pem"))));
            Process::start(stickler.env_remove("SSL_CERT_DIR").arg("run").arg(file))
        });
        assert!(!proxy.log().contains("secret"));
        proxy
    }
}

/// Ids, each with the app that issued it.
type Sessions = Vec<(String, String)>;

fn log_in(proxy: &Proxy, prefix: &str, count: usize) -> Sessions {
    let one = |user| {
        let id = format!("{prefix}-{user}");
        let app = proxy.connect().get("/", &format!("X-Reply-With: Set-Cookie: sid={id}")).app();
        (id, app)
    };
    users(count).into_iter().map(one).collect()
}

fn lost(proxy: &Proxy, sessions: &Sessions) -> usize {
    let mut wire = proxy.connect();
    sessions
        .iter()
        .filter(|(id, app)| wire.get("/", &format!("Cookie: sid={id}")).app() != *app)
        .count()
}

/// Users who must all stay where they are, and newcomers who must be served.
fn traffic(proxy: &Proxy, sessions: &Sessions) -> Load {
    let (sessions, port) = (Arc::new(sessions.clone()), proxy.address.port());
    Load::start(proxy.address, 1, move |wire, round| {
        let (id, app) = &sessions[round % sessions.len()];
        assert_eq!(wire.get("/", &format!("Cookie: sid={id}")).app(), *app);
        assert_eq!(
            wire.get("/", &format!("X-Reply-With: Set-Cookie: sid={port}-{round}")).status(),
            200
        );
        let_pass(10);
    })
}

fn sentinel_fails_over(kind: &Kind) {
    let (apps, master) = (["a", "b", "c"].map(App::obliging), kind.data_node(""));
    let standby = kind.data_node(&format!("replicaof 127.0.0.1 {}", master.port.number()));
    wait_until("the standby", || kind.ask(&standby, "INFO replication").contains("link_status:up"));
    let watch = format!(
        "sentinel monitor main 127.0.0.1 {} 2\nsentinel auth-pass main secret\n\
         sentinel down-after-milliseconds main 1500\nsentinel failover-timeout main 3000",
        master.port.number()
    );
    let (sentinels, gone) = ([(); 3].map(|()| kind.start("--sentinel", &watch)), Port::reserve());
    for sentinel in &sentinels {
        let knows = |what: &str| kind.ask(sentinel, "SENTINEL MASTER main").contains(what);
        wait_until("the Sentinels to meet", || {
            knows("num-other-sentinels\n2") && knows("num-slaves\n1")
        });
    }
    let hosts: String = sentinels.iter().map(|it| format!(",{}", it.port)).collect();
    let url = |name: &str| format!("sentinel://:secret@{gone}{hosts}/{name}");
    kind.replica(&apps, &url("other")).line("no Sentinel");

    let [one, other] = [(); 2].map(|()| kind.replica(&apps, &url("main/1")));
    let before = log_in(&one, "before", 100);
    assert_eq!(lost(&other, &before), 0);
    let loads = [traffic(&one, &before), traffic(&other, &before)];
    master.server.process.signal(Signal::KILL);
    one.await_metric("store_up", 0);
    let during = log_in(&one, "during", 100);
    [&one, &other].iter().for_each(|replica| replica.await_metric("store_up", 1));
    let after = log_in(&one, "after", 100);
    assert_eq!(lost(&other, &after), 0);
    loads.into_iter().for_each(|load| _ = load.finish());
    wait_until("all ids to be stored", || {
        kind.ask(&standby, "-n 1 KEYS *:b:*").split_whitespace().count() as f64
            >= one.metric("keys_learned_total")
    });
    let_pass(1000);
    let late = kind.replica(&apps, &url("main/1"));
    assert_eq!([&before, &during, &after].map(|sessions| lost(&late, sessions)), [0; 3]);
    assert_eq!(one.metric("keys_moved_total") + other.metric("keys_moved_total"), 0.0);
}

#[test]
fn sentinel_fails_over_on_redis() {
    sentinel_fails_over(&Kind(None));
}

#[test]
fn sentinel_fails_over_on_valkey_with_tls() {
    sentinel_fails_over(&Kind::valkey_over_tls());
}

fn a_cluster_is_resharded_and_loses_masters(kind: &Kind) {
    let settings = "cluster-enabled yes\ncluster-port BUS\ncluster-node-timeout 2000\ncluster-require-full-coverage no\n\
        cluster-replica-validity-factor 0";
    let (apps, nodes) =
        (["a", "b", "c"].map(App::obliging), [(); 4].map(|()| kind.data_node(settings)));
    let [first, second, third, standby] = &nodes;
    let id = |node| kind.ask(node, "CLUSTER MYID").trim().to_owned();
    let manage =
        |words: String| run(&mut kind.client(&format!("--cluster {words} --cluster-yes")), "").ok();
    manage(format!("create {} {} {}", first.port, second.port, third.port));
    kind.ask(
        standby,
        &format!("CLUSTER MEET 127.0.0.1 {} {}", first.port.number(), first.bus.number()),
    );
    wait_until("the standby to join", || {
        kind.ask(standby, &format!("CLUSTER REPLICATE {}", id(first))).contains("OK")
    });
    for node in &nodes {
        let is_settled = || {
            kind.ask(node, "CLUSTER INFO").contains("state:ok")
                && kind.ask(node, "CLUSTER NODES").contains("slave")
        };
        wait_until("the cluster", is_settled);
    }

    let url = format!("cluster://:secret@{},{}", first.port, second.port);
    let [one, other] = [(); 2].map(|()| kind.replica(&apps, &url));
    [&one, &other].iter().for_each(|replica| replica.await_metric("store_up", 1));
    let before = log_in(&one, "before", 300);
    assert_eq!(lost(&other, &before), 0);
    assert!(nodes[..3].iter().all(|node| (60..140).contains(&kind.entries(node))));
    let loads = [traffic(&one, &before), traffic(&other, &before)];

    let (from, to) = (id(second), id(third));
    std::thread::scope(|scope| {
        let reshard = format!(
            "reshard {} --cluster-from {from} --cluster-to {to} --cluster-slots 600",
            first.port
        );
        let resharding = scope.spawn(|| manage(reshard));
        for round in (0..1000).take_while(|_| !resharding.is_finished()) {
            let missed = lost(&other, &log_in(&one, &format!("moving-{round}"), 10));
            // On a busy machine a master can miss its 250 ms, and then rightly counts as away.
            let has_stalled = || one.logged("timed out") + other.logged("timed out") > 0;
            if missed > 0 {
                wait_until("a stall that explains the missed ids", has_stalled);
                break;
            }
        }
    });

    [&one, &other].iter().for_each(|replica| replica.await_metric("store_up", 1));
    kind.ask(third, "FLUSHALL");
    wait_until("the flushed master to be filled again", || kind.entries(third) > 100);

    first.server.process.signal(Signal::KILL);
    one.await_metric("store_up", 0);
    let during = log_in(&one, "during", 100);
    [&one, &other].iter().for_each(|replica| replica.await_metric("store_up", 1));
    assert_eq!(lost(&other, &log_in(&one, "after", 100)), 0);
    let_pass(2000);
    assert_eq!(
        [&before, &during].map(|sessions| lost(&kind.replica(&apps, &url), sessions)),
        [0; 2]
    );

    // This master has no standby. A third of the ids are its share, and hashing finds a third of those.
    third.server.process.signal(Signal::STOP);
    [&one, &other].iter().for_each(|replica| replica.await_metric("store_up", 0));
    let missed = lost(&other, &log_in(&one, "partly", 300));
    assert!((30..120).contains(&missed), "{missed}");
    loads.into_iter().for_each(|load| _ = load.finish());
    assert_eq!(lost(&one, &before) + lost(&other, &before), 0);
}

#[test]
fn a_redis_cluster_is_resharded_and_loses_masters() {
    a_cluster_is_resharded_and_loses_masters(&Kind(None));
}

#[test]
fn a_valkey_cluster_with_tls_is_resharded_and_loses_masters() {
    a_cluster_is_resharded_and_loses_masters(&Kind::valkey_over_tls());
}
