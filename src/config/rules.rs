//! The checks that span several settings. Each says what cannot work, and why.

use super::Config;
use super::address::{BackendAddress, Host, HostPort};
use super::backend::{Source, check_name};
use super::error::{Problem, suggest};
use super::health::ProbeProtocol;
use super::key::KeySource;
use super::listener::{Listener, Protocol};
use super::pool::Pool;
use super::read::{Node, Step, Trail};
use crate::placement::Algorithm;

const MAX_WORKERS: u16 = 1024;
const MAX_MARKER_BYTES: usize = 256;
const MAX_JSON_BYTES: u64 = 16 << 20;
const MAX_CAPACITY: u32 = 1_000_000_000;
/// What Linux has room for. Other systems have a little less, and refuse the connection.
const MAX_SOCKET_PATH: usize = 107;
const MAX_HEADER_EDITS: usize = 100;

/// A broken rule, and the setting to point at.
pub(super) struct Broken {
    /// From the setting up to the root.
    path: Vec<OwnedStep>,
    message: String,
}

enum OwnedStep {
    Key(String),
    Index(usize),
}

impl Broken {
    fn new(trail: Trail<'_>, message: impl std::fmt::Display) -> Self {
        let mut path = Vec::new();
        let mut rest = &trail;
        while let Trail::Below(parent, step) = rest {
            path.push(match *step {
                Step::Key(key) => OwnedStep::Key(key.to_owned()),
                Step::Index(index) => OwnedStep::Index(index),
            });
            rest = parent;
        }
        Self { path, message: format!("{trail}: {message}") }
    }

    /// Points at the setting, or at the nearest thing above it that the file spells out.
    pub(super) fn place_in(self, root: &Node) -> Problem {
        let steps = self.path.iter().rev().map(|step| match step {
            OwnedStep::Key(key) => Step::Key(key),
            OwnedStep::Index(index) => Step::Index(*index),
        });
        let nodes = steps.scan(root, |node, step| node.child(step).inspect(|child| *node = child));
        Problem::at(nodes.last().unwrap_or(root).mark, self.message)
    }
}

fn refuse(broken: bool, at: Trail<'_>, message: impl std::fmt::Display) -> Result<(), Broken> {
    if broken { Err(Broken::new(at, message)) } else { Ok(()) }
}

pub(super) fn check(config: &Config) -> Result<(), Broken> {
    let root = Trail::Root;
    let (listeners, pools) = (root.key("listeners"), root.key("pools"));
    refuse(config.listeners.is_empty(), listeners, "there must be at least one listener")?;
    let too_many = config.workers.is_some_and(|workers| workers.get() > MAX_WORKERS);
    refuse(too_many, root.key("workers"), "this passes the limit of 1,024")?;
    for (name, pool) in &config.pools {
        let at = pools.key(name);
        check_name(name).map_err(|message| Broken::new(at, message))?;
        check_backends(pool, at)?;
        check_keys(pool, at)?;
        check_pool(pool, at)?;
        check_probes(pool, at.key("health"))?;
        check_transport(pool, at)?;
    }
    for (index, listener) in config.listeners.iter().enumerate() {
        let at = listeners.index(index);
        let address = &listener.address;
        let mut earlier = config.listeners[..index].iter();
        if let Some(other) = earlier.position(|other| other.address.overlaps(address)) {
            refuse(true, at.key("address"), format!("listeners[{other}] already takes {address}"))?;
        }
        let message = format!("the admin listener already takes {address}; set admin.address");
        refuse(config.admin.address.overlaps(address), at.key("address"), message)?;
        check_listener(config, listener, at)?;
    }
    Ok(())
}

fn check_listener(config: &Config, listener: &Listener, at: Trail<'_>) -> Result<(), Broken> {
    let tcp = listener.protocol == Protocol::Tcp;
    refuse(
        listener.tls.as_ref().is_some_and(Vec::is_empty),
        at.key("tls"),
        "give a cert and a key",
    )?;
    let is_plain = listener.tls.is_none();
    refuse(listener.client_ca.is_some() && is_plain, at.key("client_ca"), "this needs tls")?;
    if listener.redirect_to_https.port().is_some() {
        let at = at.key("redirect_to_https");
        refuse(tcp, at, "a tcp listener cannot redirect")?;
        refuse(listener.tls.is_some(), at, "this listener has tls, so it would redirect for ever")?;
        let routed = listener.pool.is_some() || !listener.routes.is_empty();
        let message = "everything is redirected, so remove \"pool\" and \"routes\", or name the \
                       proxy that ends HTTPS in trusted_proxies";
        refuse(routed && listener.trusted_proxies.is_empty(), at, message)?;
        if !routed {
            return Ok(());
        }
    }
    let routes = at.key("routes");
    for (index, route) in listener.routes.iter().enumerate() {
        let at = routes.index(index);
        let message = "a tcp listener sees no path; route by host, which is the TLS server name";
        refuse(tcp && route.path_prefix.is_some(), at.key("path_prefix"), message)?;
        check_pairing(config, listener, &route.pool, at.key("pool"))?;
    }
    match config.default_pool(listener) {
        Some(pool) => check_pairing(config, listener, pool, at.key("pool")),
        None if config.pools.is_empty() => {
            refuse(true, at, "there is no pool to send its traffic to")
        }
        None => refuse(
            listener.routes.is_empty(),
            at,
            "there are several pools, so set \"pool\" or \"routes\"",
        ),
    }
}

/// Whether the pool's settings mean anything for this listener's traffic.
fn check_pairing(
    config: &Config,
    listener: &Listener,
    name: &str,
    at: Trail<'_>,
) -> Result<(), Broken> {
    let Some(pool) = config.pools.get(name) else {
        let advice = suggest(name, config.pools.keys().map(String::as_str));
        return refuse(true, at, format!("unknown pool {name:?}; {advice}"));
    };
    let pools = Trail::Root.key("pools");
    let (at, address) = (pools.key(name), &listener.address);
    if listener.protocol == Protocol::Http {
        let message = format!("the listener {address} has no tls, so it can never yield sni");
        refuse(listener.tls.is_none() && pool.key == [KeySource::Sni], at.key("key"), message)?;
        let message = format!(
            "a backend connection carries many clients of the http listener {address}, so it cannot \
             start with one's address; X-Forwarded-For has it"
        );
        return refuse(pool.send_proxy_protocol.is_some(), at.key("send_proxy_protocol"), message);
    }
    if let Some(index) = pool.key.iter().position(KeySource::needs_http) {
        let source = &pool.key[index];
        let message = format!(
            "the tcp listener {address} can never yield \"{source}\"; use client_ip or sni"
        );
        return refuse(true, at.key("key").index(index), message);
    }
    let http_only = [
        ("backend_header", pool.backend_header.is_some()),
        ("request_headers", !pool.request_headers.is_empty()),
        ("response_headers", !pool.response_headers.is_empty()),
        ("migration", pool.migration.header.is_some()),
        ("replication", pool.replication.is_on()),
    ];
    http_only.into_iter().try_for_each(|(setting, set)| {
        refuse(
            set,
            at.key(setting),
            format!("this needs HTTP, but the tcp listener {address} uses the pool"),
        )
    })
}

fn check_backends(pool: &Pool, at: Trail<'_>) -> Result<(), Broken> {
    let (list, placement) = (at.key("backends"), at.key("placement"));
    refuse(pool.backends.is_empty(), list, "a pool needs at least one backend")?;
    let algorithm = pool.placement.to_algorithm();
    let name = algorithm.name();
    let unhashed = pool.placement.hash.is_some() && algorithm.hash().is_none();
    refuse(unhashed, placement.key("hash"), format!("{name} has no choice of hash; remove this"))?;
    let no_vnodes = pool.placement.vnodes.is_some() && !matches!(algorithm, Algorithm::Ring(..));
    refuse(no_vnodes, placement.key("vnodes"), format!("only ring takes vnodes, not {name}"))?;

    let mut placed = Vec::new();
    for (index, backend) in pool.backends.iter().enumerate() {
        let at = list.index(index);
        let ranges = algorithm == Algorithm::Ranges;
        refuse(
            backend.from.is_some() && !ranges,
            at.key("from"),
            format!("only ranges reads this, not {name}"),
        )?;
        let message =
            "ranges needs a \"from\" for each backend, which DNS and Kubernetes cannot give";
        refuse(ranges && !matches!(backend.source, Source::Address(_)), at, message)?;
        // A line for many is checked as one backend; its real members are checked when they are known.
        let address = match &backend.source {
            Source::Address(address) => address.clone(),
            Source::Dns(address) => BackendAddress::Tcp(address.clone()),
            Source::Srv(name) => BackendAddress::Tcp(HostPort::new(Host::Name(name.clone()), 0)),
            Source::Kubernetes(it) => {
                BackendAddress::Tcp(HostPort::new(Host::Name(it.to_string()), 0))
            }
        };
        placed.push(backend.placed_at(&address, 1));
    }
    algorithm.validate(&placed).map_err(|error| match error.culprit {
        Some((index, property)) => Broken::new(list.index(index).key(property), error),
        None => Broken::new(list, error),
    })?;

    let fixed = pool.backends.iter().all(|backend| matches!(backend.source, Source::Address(_)));
    let active = placed.iter().filter(|backend| backend.weight() > 0).count();
    let copies = pool.replication.copies;
    let message =
        format!("{copies} copies need {copies} backends that are not drained; there are {active}");
    refuse(
        fixed && usize::from(copies.get()) > active,
        at.key("replication").key("copies"),
        message,
    )
}

fn check_keys(pool: &Pool, at: Trail<'_>) -> Result<(), Broken> {
    let list = at.key("key");
    refuse(pool.key.is_empty(), list, "name at least one source, such as client_ip")?;
    pool.key.iter().enumerate().try_for_each(|(index, source)| match source {
        _ if source
            .learn_after()
            .is_some_and(|text| !(1..=MAX_MARKER_BYTES).contains(&text.len())) =>
        {
            refuse(true, list.index(index), "learn_after must be 1 to 256 bytes")
        }
        KeySource::Header(source) => refuse(
            source.learn == Some(false) && source.learn_after.is_some(),
            list.index(index),
            "learn_after cannot go with \"learn: false\"",
        ),
        KeySource::Query(source) => {
            refuse(source.name.is_empty(), list.index(index), "the name is empty")
        }
        KeySource::Json(source) => {
            refuse(source.field.is_empty(), list.index(index), "the field's name is empty")?;
            let is_in_range = (1..=MAX_JSON_BYTES).contains(&source.max_body.0);
            refuse(!is_in_range, list.index(index), "max_body must be from 1 byte to 16MiB")
        }
        KeySource::IssuedCookie(cookie) => refuse(
            cookie.secure == Some(false) && cookie.must_be_secure(),
            list.index(index),
            "browsers drop this cookie unless it is secure; remove \"secure: false\"",
        ),
        _ => Ok(()),
    })
}

fn check_pool(pool: &Pool, at: Trail<'_>) -> Result<(), Broken> {
    let sessions = at.key("sessions");
    let edits =
        [("request_headers", &pool.request_headers), ("response_headers", &pool.response_headers)];
    for (setting, edits) in edits {
        refuse(
            edits.len() > MAX_HEADER_EDITS,
            at.key(setting),
            "this passes the limit of 100 fields",
        )?;
    }
    let hostless = pool.request_headers.removes(&http::header::HOST);
    refuse(
        hostless,
        at.key("request_headers"),
        "a request needs a Host; set it rather than remove it",
    )?;
    let capacity = pool.sessions.capacity.get();
    refuse(
        capacity > MAX_CAPACITY,
        sessions.key("capacity"),
        "this passes the limit of one billion",
    )?;
    let (has_store, has_secret) = (pool.sessions.store.is_some(), pool.sessions.secret.is_some());
    let message = "the store shares kept keys, so it needs \"keep: true\"";
    refuse(has_store && !pool.sessions.keep, sessions.key("store"), message)?;
    refuse(has_secret && !has_store, sessions.key("secret"), "this needs sessions.store")?;
    let message = "an assigned key must stay where it was put, so this needs \"keep: true\"";
    refuse(pool.assigns() && !pool.sessions.keep, sessions.key("assign"), message)?;
    let below_fair = pool.load_bound.is_some_and(|bound| bound < 1.0);
    refuse(below_fair, at.key("load_bound"), "below 1 every backend would be full; try 1.25")?;

    let strays =
        [("load_bound", pool.load_bound.is_some()), ("slow_start", !pool.slow_start.is_zero())];
    for (setting, set) in strays {
        let message =
            "this sends keys to other backends than their owner, which failover: false forbids";
        refuse(set && !pool.failover, at.key(setting), message)?;
    }
    if pool.replication.is_on() {
        let message = "this serves a key away from the backends that hold its copies, so it cannot go with replication";
        strays.into_iter().try_for_each(|(setting, set)| refuse(set, at.key(setting), message))?;
        refuse(pool.sessions.keep, sessions.key("keep"), message)?;
        refuse(pool.holds_sessions(), at.key("key"), format!("with learn or pin, {message}"))?;
        refuse(
            !pool.failover,
            at.key("failover"),
            "replication reads from other backends, so it needs failover",
        )?;
        let methods = at.key("replication");
        refuse(
            pool.replication.methods.is_empty(),
            methods.key("methods"),
            "name at least one method",
        )?;
    }
    Ok(())
}

fn check_probes(pool: &Pool, at: Trail<'_>) -> Result<(), Broken> {
    let health = &pool.health;
    let (is_grpc, has_path) = (health.protocol == Some(ProbeProtocol::Grpc), health.path.is_some());
    let (has_statuses, needs_path) = (health.statuses.is_some(), "this needs health.path");
    let not_for_grpc = "a grpc probe calls the health service, so remove this";
    let has_tls_settings = health
        .tls
        .as_ref()
        .is_some_and(|tls| !tls.enabled && (tls.ca.is_some() || tls.server_name.is_some()));
    let rules = [
        ("path", is_grpc && has_path, not_for_grpc),
        ("statuses", is_grpc && has_statuses, not_for_grpc),
        ("statuses", has_statuses && !has_path, needs_path),
        ("statuses", health.statuses.as_ref().is_some_and(Vec::is_empty), "name at least one"),
        ("host", health.host.is_some() && !health.sends_request(), needs_path),
        ("protocol", health.protocol.is_some() && !health.sends_request(), needs_path),
        ("service", health.service.is_some() && !is_grpc, "this needs \"protocol: grpc\""),
        ("tls", has_tls_settings, "TLS is off, so remove \"ca\" and \"server_name\""),
    ];
    rules.into_iter().try_for_each(|(setting, broken, why)| refuse(broken, at.key(setting), why))
}

fn check_transport(pool: &Pool, at: Trail<'_>) -> Result<(), Broken> {
    let is_half = pool.backend_tls.as_ref().is_some_and(|it| it.cert.is_some() != it.key.is_some());
    refuse(is_half, at.key("backend_tls"), "give both \"cert\" and \"key\", or neither")?;
    let (list, health) = (at.key("backends"), at.key("health"));
    for (index, line) in pool.backends.iter().enumerate() {
        let Source::Address(BackendAddress::Unix { path, .. }) = &line.source else { continue };
        let message = format!("the path {path:?} passes the limit of {MAX_SOCKET_PATH} bytes");
        refuse(path.as_os_str().len() > MAX_SOCKET_PATH, list.index(index), message)?;
        refuse(pool.health.port.is_some(), health.key("port"), "a Unix socket has no port")?;
        let uses =
            [(&pool.backend_tls, at.key("backend_tls")), (&pool.probe_tls(), health.key("tls"))];
        for (tls, at) in uses {
            let is_nameless = tls.as_ref().is_some_and(|tls| tls.server_name.is_none());
            refuse(is_nameless, at, "a Unix socket has no name to verify; set server_name")?;
        }
    }
    Ok(())
}
