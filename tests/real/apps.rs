//! Real apps that issue their own session ids, and hold the sessions in each instance's memory.

use std::io::Write;
use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::harness::*;
use crate::programs::*;

const NAMES: [&str; 4] = ["a", "b", "c", "d"];
/// How many users join at each step.
const GROUP: usize = 100;

struct Framework {
    /// The command for one instance, given its name and port.
    instance: fn(&str, u16) -> Command,
    /// The kind of user in `users.js`.
    client: &'static str,
    /// The key source that carries the id, and the id's name there.
    source: &'static str,
    id: &'static str,
    /// What comes before the id in a body. Such a session lasts only as long as its stream.
    marker: Option<&'static str>,
}

#[test]
fn express_session_keeps_its_logins() {
    keeps_its_sessions(&Framework {
        instance: |name, port| node("express.js", format!("{name} {port}")),
        client: "browser",
        source: "cookie",
        id: "connect.sid",
        marker: None,
    });
}

#[test]
fn tomcat_keeps_its_logins() {
    keeps_its_sessions(&Framework {
        instance: tomcat,
        client: "browser",
        source: "cookie",
        id: "JSESSIONID",
        marker: None,
    });
}

#[test]
fn an_mcp_server_keeps_its_sessions() {
    keeps_its_sessions(&Framework {
        instance: |name, port| node("mcp.js", format!("{name} {port}")),
        client: "mcp",
        source: "header",
        id: "Mcp-Session-Id",
        marker: None,
    });
}

#[test]
fn an_mcp_server_over_sse_keeps_its_sessions() {
    keeps_its_sessions(&Framework {
        instance: |name, port| node("mcp.js", format!("{name} {port}")),
        client: "sse",
        source: "query",
        id: "sessionId",
        marker: Some("sessionId="),
    });
}

#[test]
fn socket_io_keeps_its_sessions_from_polling_through_the_upgrade() {
    keeps_its_sessions(&Framework {
        instance: |name, port| node("socketio.js", format!("{name} {port}")),
        client: "socketio",
        source: "query",
        id: "sid",
        marker: Some(r#""sid":""#),
    });
}

fn keeps_its_sessions(framework: &Framework) {
    let (instances, store) = (Instances::start(framework), Port::reserve());
    let Framework { client, source, id, marker, .. } = framework;
    let (learning, hashing) = match marker {
        Some(marker) => (format!("{{name: {id}, learn_after: '{marker}'}}"), id.to_string()),
        None => (id.to_string(), format!("{{name: {id}, learn: false}}")),
    };
    let keyed = Setup::default().pool(format!("key: {{{source}: {learning}}}"));

    let alone = keyed.clone().pool("sessions: {keep: true}");
    change_the_pool(client, &instances, &alone, 1);

    if marker.is_none() {
        outlast_the_proxy(client, &instances, &alone);
    }

    let _redis = redis(&store, "");
    let sharing = keyed.pool(format!("sessions: {{keep: true, store: 'redis://{store}'}}"));
    change_the_pool(client, &instances, &sharing, 2);

    // Without learning, an id hashes to the instance that issued it only one time in three.
    let hashing = Setup::of(instances.backends(3, None))
        .pool(format!("key: {{{source}: {hashing}}}"))
        .pool("sessions: {keep: true}");
    let proxies = [hashing.start()];
    let outcomes = Users::of(client, &proxies).round(GROUP);
    let broken = outcomes.iter().filter(|outcome| outcome.is_err()).count();
    assert!(broken > GROUP / 3, "only {broken} sessions broke without learning");
}

/// Every user's requests go round the replicas, and every user visits after each change.
fn change_the_pool(client: &str, instances: &Instances, setup: &Setup, replicas: usize) {
    let config = |count, drained| setup.backends(instances.backends(count, drained));
    let proxies: Vec<Proxy> = (0..replicas).map(|_| config(3, None).start()).collect();
    let reload = |config: Setup| {
        proxies.iter().for_each(|proxy| proxy.reload(&config));
        proxies.iter().for_each(await_pool);
    };
    proxies.iter().for_each(await_pool);
    let mut users = Users::of(client, &proxies);

    assert_eq!(users.join("the first login"), ["a", "b", "c"]);
    assert_eq!(users.join("no change"), ["a", "b", "c"]);
    reload(config(4, None));
    assert_eq!(users.join("a scale-up"), ["a", "b", "c", "d"]);
    reload(config(4, Some("a")));
    assert_eq!(users.join("a drain"), ["b", "c", "d"]);
    assert_eq!(users.join("a drain's second visit"), ["b", "c", "d"]);
}

fn outlast_the_proxy(client: &str, instances: &Instances, setup: &Setup) {
    let port = Port::reserve();
    let setup = setup.clone().listener(format!("address: {port}")).top("shutdown: {grace: 1s}");
    let mut proxies = [setup.backends(instances.backends(3, None)).start()];
    let (mut users, [proxy]) = (Users::of(client, &proxies), &mut proxies);
    users.join("the first login");
    proxy.reload(setup.backends(instances.backends(4, None)));
    proxy.restart(Signal::TERM, |_| {});
    assert_eq!(users.join("a restart after a scale-up"), ["a", "b", "c", "d"]);
    let_pass(2000);
    proxy.restart(Signal::KILL, |_| {});
    users.join("a crash");
    proxy.upgrade();
    users.join("an upgrade");
}

/// Waits until the store answers, if there is one, and every backend may take new users.
fn await_pool(proxy: &Proxy) {
    wait_until("the pool to be ready", || {
        let state: Value = serde_json::from_str(&proxy.admin("/api/pools").text()).unwrap();
        let pool = &state["pools"]["web"];
        let is_ready = |backend: &Value| backend["health"] == "up" && backend["awaited"] == false;
        pool["store"] != "down" && pool["backends"].as_array().unwrap().iter().all(is_ready)
    });
}

struct Instances {
    ports: [Port; 4],
    _servers: [Server; 4],
}

impl Instances {
    fn start(framework: &Framework) -> Self {
        let ports = NAMES.map(|_| Port::reserve());
        let servers = std::array::from_fn(|index| {
            let folder = TempDir::new().unwrap();
            let mut command = (framework.instance)(NAMES[index], ports[index].number());
            Server { process: Process::start(command.current_dir(&folder)), folder }
        });
        for port in &ports {
            port.wait_until_open();
            assert_eq!(Wire::to(port.address).get("/ready", "").status(), 200);
        }
        Self { ports, _servers: servers }
    }

    fn backends(&self, count: usize, drained: Option<&str>) -> Vec<String> {
        let line = |(name, port)| {
            format!("{{name: {name}, address: '{port}', drain: {}}}", drained == Some(name))
        };
        NAMES.into_iter().zip(&self.ports).take(count).map(line).collect()
    }
}

/// A running `users.js`.
struct Users {
    process: Process,
    rounds: usize,
}

impl Users {
    fn of(client: &str, proxies: &[Proxy]) -> Self {
        let addresses: String = proxies.iter().map(|proxy| format!(" {}", proxy.address)).collect();
        let mut command = node("users.js", format!("{client}{addresses}"));
        Self { process: Process::start(command.stdin(Stdio::piped())), rounds: 0 }
    }

    /// Adds users, and has everyone visit. Gives each user's instance, or what broke its session.
    fn round(&mut self, newcomers: usize) -> Vec<Result<String, String>> {
        writeln!(self.process.child.stdin.as_ref().unwrap(), "{newcomers}").unwrap();
        let answer = wait_for("the users to visit", || {
            self.process.stdout().lines().nth(self.rounds).map(String::from)
        });
        self.rounds += 1;
        serde_json::from_str(&answer).unwrap()
    }

    /// A round in which no session may break. Gives the instances that the newcomers reached.
    #[track_caller]
    fn join(&mut self, step: &str) -> Vec<&'static str> {
        let outcomes = self.round(GROUP);
        let broken: Vec<&String> = outcomes.iter().filter_map(|each| each.as_ref().err()).collect();
        let (count, all) = (broken.len(), outcomes.len());
        assert!(broken.is_empty(), "{count} of {all} broke at {step}; the first: {}", broken[0]);
        let newcomers = &outcomes[all - GROUP..];
        NAMES.into_iter().filter(|name| newcomers.contains(&Ok(name.to_string()))).collect()
    }
}

fn node(script: &str, arguments: String) -> Command {
    let folder = in_repository("tests/real/apps");
    assert!(folder.join("node_modules").exists(), "no node_modules; .ci/install installs them");
    let mut command = program("node");
    command.arg(folder.join(script)).args(arguments.split(' '));
    command
}

/// Starts Java itself, with no script in between, so that killing the process stops Tomcat.
fn tomcat(name: &str, port: u16) -> Command {
    let (home, folder) = ("/usr/share/tomcat10", in_repository("tests/real/apps/tomcat"));
    assert!(std::fs::exists(home).unwrap(), "no {home}; .ci/install installs it");
    let mut command = program(format!(
        "java -Xmx128m -XX:+UseSerialGC -XX:TieredStopAtLevel=1 -XX:-UsePerfData
         -cp {home}/bin/bootstrap.jar:{home}/bin/tomcat-juli.jar
         -Dcatalina.home={home} -Dcatalina.base=. -Dinstance={name} -Dport={port}"
    ));
    command.arg(format!("-Dapp={}", folder.join("app").display()));
    command.args(["org.apache.catalina.startup.Bootstrap", "-config"]);
    command.arg(folder.join("server.xml")).arg("start");
    command
}
