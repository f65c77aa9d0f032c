//! The config file as types. A [`Config`] that exists has passed every check that needs no network.
//!
//! The doc comments on fields are also the descriptions in `stickler schema`.

mod address;
mod backend;
mod error;
mod headers;
mod health;
mod key;
mod kubernetes;
mod listener;
mod placement;
mod pool;
pub(crate) mod read;
mod rules;
pub(crate) mod schema;
mod store;
#[cfg(test)]
mod tests;
mod values;

use std::collections::BTreeMap;
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

pub(crate) use address::{BackendAddress, Host, HostPort, ListenAddress, Nameserver};
pub(crate) use backend::{Backend, Source, check_name};
pub(crate) use error::{Error, suggest};
pub(crate) use headers::{WritableName, is_hop_by_hop, own_copy};
pub(crate) use health::ProbeProtocol;
#[cfg(fuzzing)]
pub(crate) use key::{CookieSource, QuerySource};
pub(crate) use key::{IssuedCookie, KeySource, MissingKey};
pub(crate) use kubernetes::{Service, ServicePort};
pub(crate) use listener::{HostPattern, Listener, ListenerTimeouts, Protocol, Route};
pub(crate) use pool::{
    Acks, Assign, BackendProtocol, BackendTls, Pool, PoolTimeouts, ProxyVersion, Sessions,
};
pub(crate) use store::{Sentinels, StoreUrl, Topology};
#[cfg(fuzzing)]
pub(crate) use values::Size;
pub(crate) use values::{Interval, Span};

/// A Stickler config file.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    /// Where clients connect.
    pub listeners: Vec<Arc<Listener>>,
    /// The groups of backends, by name.
    pub pools: BTreeMap<String, Arc<Pool>>,
    /// The listener for metrics, probes and the status page.
    #[serde(default)]
    pub admin: Admin,
    /// Threads that carry traffic. Default: the usable cores. A change needs a restart.
    pub workers: Option<NonZeroU16>,
    /// What happens after SIGTERM, and after an upgrade.
    #[serde(default)]
    pub shutdown: Shutdown,
    /// What is saved on disk, so that sessions outlast a restart.
    #[serde(default)]
    pub state: State,
    /// A file that always holds the id of the process that accepts.
    pub pid_file: Option<PathBuf>,
    /// Diagnostics on stderr and the access log on stdout.
    #[serde(default)]
    pub log: Log,
    /// How backends' names are resolved.
    #[serde(default)]
    pub dns: Dns,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Admin {
    /// Where the admin listener listens. Default: 127.0.0.1:9190.
    pub address: ListenAddress,
}

impl Default for Admin {
    fn default() -> Self {
        Self { address: ListenAddress::loopback(9190) }
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Shutdown {
    /// How long to keep accepting while /readyz says 503. Default: 0s.
    pub delay: Span,
    /// How long requests and tunnels then have to finish. Default: 25s.
    pub grace: Span,
    /// After an upgrade, how long the old process may carry its open streams. Default: 1h.
    pub handover: Span,
}

impl Default for Shutdown {
    fn default() -> Self {
        Self { delay: Span::secs(0), grace: Span::secs(25), handover: Span::secs(60 * 60) }
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct State {
    /// Pools that keep or learn sessions save their keys to disk. Default: true.
    pub enabled: bool,
    /// Where. Default: $STATE_DIRECTORY, else $XDG_STATE_HOME/stickler, else ~/.local/state/stickler.
    pub dir: Option<PathBuf>,
}

impl Default for State {
    fn default() -> Self {
        Self { enabled: true, dir: None }
    }
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Log {
    /// The least severe diagnostics to write. Default: info.
    pub level: LogLevel,
    /// The format of both streams. Default: text.
    pub format: LogFormat,
    /// Write a line for each request and TCP connection. Default: false.
    pub access: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
    Trace,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Dns {
    /// The servers to ask. Default: the system's.
    pub nameservers: Vec<Nameserver>,
    /// How often names are resolved again. Default: 5s.
    pub refresh: Interval,
    /// How long a backend whose record is gone drains before it is removed. Default: 30s.
    pub linger: Span,
}

impl Default for Dns {
    fn default() -> Self {
        Self { nameservers: Vec::new(), refresh: Interval::secs(5), linger: Span::secs(30) }
    }
}

impl Config {
    pub(crate) fn load(file: &Path) -> Result<Self, Error> {
        Self::parse(&read::file(file)?, file)
    }

    /// `file` names the source in errors, and relative paths start at its folder.
    pub(crate) fn parse(bytes: &[u8], file: &Path) -> Result<Self, Error> {
        Self::parse_with(bytes, file, &|name| std::env::var(name).ok())
    }

    fn parse_with(bytes: &[u8], file: &Path, env: read::Env<'_>) -> Result<Self, Error> {
        let parse = || {
            let root = read::document(bytes)?;
            let mut config: Self = read::typed(&root, env)?;
            config.anchor_paths(file.parent().unwrap_or(Path::new("")));
            rules::check(&config).map_err(|broken| broken.place_in(&root))?;
            Ok(config)
        };
        parse().map_err(|problem| Error::new(file, problem))
    }

    fn anchor_paths(&mut self, folder: &Path) {
        let listeners = self.listeners.iter_mut().filter_map(Arc::get_mut);
        let pools = self.pools.values_mut().filter_map(Arc::get_mut);
        // `${NAME:-}` leaves one of these empty, which is no path to the config's own folder.
        let own = [&mut self.state.dir, &mut self.pid_file].into_iter().filter_map(|path| {
            path.take_if(|path| path.as_os_str().is_empty());
            path.as_mut()
        });
        for path in
            listeners.flat_map(Listener::paths).chain(pools.flat_map(Pool::paths)).chain(own)
        {
            *path = folder.join(&path);
        }
    }

    /// The pool that takes what none of the listener's routes does.
    pub(crate) fn default_pool<'a>(&'a self, listener: &'a Listener) -> Option<&'a str> {
        let only = self.pools.iter().next().filter(|_| self.pools.len() == 1);
        let implied = only.filter(|(_, pool)| {
            listener.redirect_to_https.port().is_none() || self.may_skip_redirect(listener, pool)
        });
        listener.pool.as_ref().or(implied.map(|(name, _)| name)).map(String::as_str)
    }

    /// Whether a redirecting listener that names no pool serves what reached a trusted proxy by
    /// HTTPS. It must not open a way round a client certificate, or into a pool for TCP.
    fn may_skip_redirect(&self, listener: &Listener, pool: &Pool) -> bool {
        let is_open = |it: &Arc<Listener>| it.protocol == Protocol::Http && it.client_ca.is_none();
        !listener.trusted_proxies.is_empty()
            && self.listeners.iter().all(is_open)
            && pool.key != [KeySource::Sni]
            && pool.send_proxy_protocol.is_none()
    }
}
