//! What to tell an operator whose config, or change to it, does not do what they may think.

use std::collections::{BTreeSet, HashMap, HashSet};

use crate::config::{self, BackendAddress, Config, Host, KeySource, Source};
use crate::placement::{Algorithm, Diff, Placement};

pub(crate) fn on(old: &Placement, new: &Placement, diff: &Diff) -> Option<String> {
    // The margin keeps the unevenness of a ring with few points from counting as a mistake.
    if diff.moved() <= 1.5 * diff.ideal() + 0.02 {
        return None;
    }
    let remedy = match new.algorithm() {
        changed if changed != old.algorithm() => {
            "the algorithm or its settings changed, which deals the keys out anew; sessions.keep spares live sessions"
        }
        Algorithm::Jump(_) | Algorithm::Gaps(_) => {
            "this algorithm places by line order; add and remove backends only at the end of the list, or use arcs"
        }
        Algorithm::Modulo(_) => "modulo moves most keys on any change; use arcs",
        Algorithm::Haproxy => {
            "haproxy numbers backends by line order; give each backend a fixed id"
        }
        Algorithm::Nginx | Algorithm::Envoy | Algorithm::Maglev => {
            "this algorithm places by address, and may move keys between untouched backends; keep addresses and line order, or use arcs"
        }
        Algorithm::Ring(..) => "this ring is uneven; raise placement.vnodes, or use arcs",
        _ => return None,
    };
    Some(format!("this moves far more than the ideal: {remedy}"))
}

/// Changes that no diff of two placements shows, each with the pool whose clients it touches.
pub(crate) fn beyond_placement<'a>(old: &'a Config, new: &Config) -> Vec<(&'a str, String)> {
    let mut warnings = Vec::new();
    for (name, was) in &old.pools {
        let Some(is) = new.pools.get(name) else { continue };
        warnings.extend(
            on_keys(was, is).into_iter().chain(on_names(was, is)).map(|text| (&**name, text)),
        );
    }
    for was in &old.listeners {
        let Some(is) = new.listeners.iter().find(|is| is.address == was.address) else { continue };
        let (address, default_pool) = (&was.address, old.default_pool(was));
        let rerouted = was.routes != is.routes || default_pool != new.default_pool(is);
        let readdressed =
            (&was.trusted_proxies, was.proxy_protocol) != (&is.trusted_proxies, is.proxy_protocol);
        for pool in pools_of(old, was) {
            if rerouted {
                warnings.push((pool, format!("the pool or routes of the listener {address} change: clients may leave this pool, {UNCOUNTED}")));
            }
            if readdressed && old.pools[pool].key.contains(&KeySource::ClientIp) {
                warnings.push((pool, format!("the listener {address} finds client_ip in another way: a client can land anywhere, {UNCOUNTED}")));
            }
        }
    }
    warnings
}

fn pools_of<'a>(config: &'a Config, listener: &'a config::Listener) -> BTreeSet<&'a str> {
    listener.routes.iter().map(|route| &*route.pool).chain(config.default_pool(listener)).collect()
}

/// Settings that are valid and most likely a slip, each with its pool.
pub(crate) fn on_config(config: &Config) -> Vec<(&str, String)> {
    let unreachable = config.pools.iter().filter_map(|(name, pool)| {
        let next = pool.key.iter().skip_while(|source| **source != KeySource::ClientIp).nth(1)?;
        let text = format!("the key source \"{next}\" is never used, since client_ip comes first and always has a value");
        Some((&**name, text))
    });
    let loops = config.listeners.iter().flat_map(|listener| {
        let address = &listener.address;
        let leads_back = |pool: &&str| config.pools[*pool].backends.iter().any(|line| is_at(line, address));
        pools_of(config, listener).into_iter().filter(leads_back).map(move |pool| {
            (pool, format!("a backend is the listener {address} itself, so its traffic goes round in a loop"))
        })
    });
    let learning = config
        .pools
        .iter()
        .flat_map(|(name, pool)| on_learning(pool).map(move |text| (&**name, text)));
    unreachable.chain(loops).chain(learning).collect()
}

fn on_learning(pool: &config::Pool) -> impl Iterator<Item = String> {
    pool.key.iter().enumerate().filter_map(|(index, source)| {
        let always_has_key = |it: &KeySource| matches!(it, KeySource::ClientIp | KeySource::Path | KeySource::Host);
        if let Some(other) = source.learn_after().and_then(|_| pool.key.iter().find(|it| always_has_key(it))) {
            return Some(format!(
                "learn_after reads only the responses to requests with no key, and \"{other}\" gives every request one; remove that source"
            ));
        }
        let KeySource::Cookie(cookie) = source else { return None };
        let name = &*cookie.name;
        if cookie.learn.is_none() && !pool.sessions.keep {
            return Some(format!(
                "if the app sets the cookie {name:?} itself, most sessions will break, since the id that one backend issues hashes to another; \
                 add \"sessions: {{keep: true}}\" so that ids are learned, or write \"cookie: {{name: {name}, learn: false}}\" if any backend can serve any id"
            ));
        }
        (source.learns(pool.sessions.keep) && pool.key[index..].contains(&KeySource::ClientIp)).then(|| {
            format!(
                "client_ip after the cookie {name:?} sends all new sessions from one address to one backend, even while that drains, \
                 so a drain can last until sessions.deadline; remove client_ip, since requests without the cookie need no key"
            )
        })
    })
}

fn is_at(backend: &config::Backend, listener: &config::ListenAddress) -> bool {
    let Source::Address(BackendAddress::Tcp(backend)) = &backend.source else { return false };
    let is_local = match &backend.host {
        Host::Ip(ip) => ip.is_loopback(),
        Host::Name(name) => name == "localhost",
    };
    backend.port == listener.port
        && match &listener.host {
            None => is_local,
            Some(Host::Ip(ip)) if ip.is_unspecified() => is_local,
            Some(host) => *host == backend.host,
        }
}

const UNCOUNTED: &str = "and that is not in the figures";

fn on_keys(was: &config::Pool, is: &config::Pool) -> Option<String> {
    let [was, is] = [was, is]
        .map(|pool| pool.key.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "));
    let effect = "a client whose key becomes another value can land anywhere";
    (was != is)
        .then(|| format!("the key source changes from [{was}] to [{is}]: {effect}, {UNCOUNTED}"))
}

fn on_names(was: &config::Pool, is: &config::Pool) -> Option<String> {
    fn lines(pool: &config::Pool) -> impl Iterator<Item = (&str, &str)> {
        pool.backends.iter().filter_map(|line| {
            let Source::Address(address) = &line.source else { return None };
            Some((address.authority(), line.name.as_deref().unwrap_or(address.as_written())))
        })
    }
    let [before, after] =
        [was, is].map(|pool| lines(pool).map(|(_, name)| name).collect::<HashSet<_>>());
    let gone: HashMap<&str, &str> = lines(was).filter(|(_, name)| !after.contains(name)).collect();
    let (old, new) = lines(is)
        .filter(|(_, name)| !before.contains(name))
        .find_map(|(address, name)| Some((gone.get(address)?, name)))?;
    let algorithm = is.placement.to_algorithm();
    let effect = match algorithm {
        Algorithm::Arcs(_) | Algorithm::Ring(..) => {
            "keys follow names, so its keys are dealt out anew; keep the old name, or let sessions.keep spare live sessions"
        }
        _ => "the figures go by name and count its keys as moved, though they stay on that server",
    };
    Some(format!("the backend {old:?} is renamed {new:?}: {effect}"))
}
