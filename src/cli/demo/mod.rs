//! `stickler demo`: the real proxy, with an app on each loopback backend and users to visit them.

mod app;
mod users;

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::runtime::Runtime;
use tokio::sync::watch;

use crate::config::{self, BackendAddress, Config, Host, KeySource, LogFormat, Protocol, Source};
use crate::control::Observer;
use crate::proxy::Snapshot;
use crate::telemetry::{Line, STDOUT, log};
use app::App;
use users::Stage;

pub(super) struct Demo {
    file: PathBuf,
    /// The apps and users have a thread of their own, as they would have machines of their own.
    runtime: tokio::runtime::Handle,
    apps: HashMap<SocketAddr, Arc<App>>,
    traffic: bool,
    stage: Option<watch::Sender<Option<Stage>>>,
}

/// Prints for the person at the terminal.
fn say(text: &str) {
    let mut lines = String::new();
    match log::format() {
        LogFormat::Json => Line::begin(&mut lines, LogFormat::Json, "info", text.trim()).end(),
        LogFormat::Text => lines = format!("{text}\n"),
    }
    STDOUT.send(lines);
}

fn loopback(source: &Source) -> Option<SocketAddr> {
    let Source::Address(BackendAddress::Tcp(address)) = source else { return None };
    match &address.host {
        Host::Ip(ip) if ip.is_loopback() => Some(SocketAddr::new(*ip, address.port)),
        Host::Name(name) if name == "localhost" => Some((Ipv4Addr::LOCALHOST, address.port).into()),
        _ => None,
    }
}

impl Demo {
    pub(super) fn new(file: &Path, traffic: bool) -> io::Result<Self> {
        let runtime: Runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let handle = runtime.handle().clone();
        std::thread::Builder::new()
            .name("demo".into())
            .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        Ok(Self {
            file: file.to_owned(),
            runtime: handle,
            apps: HashMap::new(),
            traffic,
            stage: None,
        })
    }

    fn greet(&self, stage: Option<&Stage>, admin: &str) {
        let mut text = String::from("\nThe demo is running. Things to try:\n");
        if let Some(stage) = stage {
            let chain = &stage.pool().settings.key;
            let (path, header) = users::carrying(chain, "alice");
            let options = match app::session_cookie(chain) {
                Some(_) => " -b cookies.txt -c cookies.txt".into(),
                None => {
                    header.map(|(name, value)| format!(" -H '{name}: {value}'")).unwrap_or_default()
                }
            };
            text += &format!(
                "\n  Visit as one user, a few times:\n    curl{options} 'http://{}{path}'\n",
                stage.address
            );
        }
        let source = std::fs::read_to_string(&self.file).unwrap_or_default();
        let is_backend = |line: &str| {
            line.trim_start_matches([' ', '#']).starts_with("- ") && line.contains("127.0.0.1:")
        };
        let file = self.file.display();
        text += &match (1..)
            .zip(source.lines())
            .find(|(_, line)| line.trim_start().starts_with('#') && is_backend(line))
        {
            Some((number, line)) => format!(
                "\n  Add a backend: uncomment line {number} of {file} and save.\n    {}\n",
                line.trim()
            ),
            None => {
                format!("\n  Add a backend: put another address on 127.0.0.1 in {file} and save.\n")
            }
        };
        text += &format!(
            "\n  Watch it happen:\n    http://{0}/\n    http://{0}/metrics\n\nCtrl-C stops it.\n",
            reachable(admin)
        );
        say(&text);
    }
}

/// A listener's name as an address that can be dialled.
fn reachable(name: &str) -> String {
    let everywhere = [":", "0.0.0.0:"].iter().find_map(|prefix| name.strip_prefix(prefix));
    everywhere.map_or_else(|| name.replace("[::]", "[::1]"), |port| format!("127.0.0.1:{port}"))
}

impl Observer for Demo {
    const HOLDS_THE_SESSIONS: bool = true;

    fn before(&mut self, config: &Config) {
        for pool in config.pools.values() {
            for (line, address) in
                pool.backends.iter().filter_map(|line| Some((line, loopback(&line.source)?)))
            {
                let name = line.name.clone().unwrap_or_else(|| address.to_string());
                match self.apps.get(&address) {
                    Some(app) => app.configure(name, pool.clone()),
                    None => match App::start(address, name, pool.clone(), &self.runtime) {
                        Ok(app) => drop(self.apps.insert(address, app)),
                        Err(error) => {
                            tracing::warn!(%address, %error, "the demo cannot start its app here")
                        }
                    },
                }
            }
        }
    }

    fn after(&mut self, snapshot: &Arc<Snapshot>, admin: &str) {
        let plain = |settings: &config::Listener| {
            settings.protocol == Protocol::Http
                && settings.tls.is_none()
                && !settings.proxy_protocol
        };
        let mut listeners = snapshot
            .listeners
            .iter()
            .filter(|listener| plain(&listener.settings) && !listener.state.is_draining());
        let stage = listeners.find_map(|listener| {
            Some(Stage {
                snapshot: snapshot.clone(),
                pool: listener.default_pool?,
                address: reachable(&listener.state.name),
            })
        });
        // Simulated users must never reach a server that is not the demo's own.
        let own = |line: &config::Backend| {
            loopback(&line.source).is_some_and(|address| self.apps.contains_key(&address))
        };
        let all_own = snapshot.pools.iter().all(|pool| pool.settings.backends.iter().all(own));
        let tells_apart = |source: &KeySource| {
            users::carrying(std::slice::from_ref(source), "x") != ("/".into(), None)
        };
        let usable = stage
            .clone()
            .filter(|stage| all_own && stage.pool().settings.key.iter().any(tells_apart));

        if let Some(sender) = &self.stage {
            sender.send_replace(usable);
            return;
        }
        self.greet(stage.as_ref(), admin);
        if self.traffic && usable.is_none() {
            say(
                "No users are simulated: that takes a plain HTTP listener, a key other than client_ip, and only the demo's own apps as backends.",
            );
        }
        let (sender, receiver) = watch::channel(usable);
        if self.traffic {
            self.runtime.spawn(users::simulate(receiver));
        }
        self.stage = Some(sender);
    }
}
