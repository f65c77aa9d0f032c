//! Finds an HTTP request's key, and selects its backend.

use std::hash::BuildHasher;

use bytes::Bytes;
use http::HeaderValue;
use http::request::Parts;
use rustc_hash::FxBuildHasher;

use super::connection::Connection;
use super::cookie::PendingCookie;
use crate::balance::key::{self, Found, HttpSources, Sources, forwarded, json};
use crate::balance::{Pool, Selection};
use crate::clock::Time;
use crate::proxy::context::RequestStats;
use crate::proxy::failure::Failure;
use crate::proxy::message::fields::Hop;
use crate::proxy::message::{ReadAhead, Upload};
use crate::proxy::routing::{Listener, select};

/// The backend for a request, and what its key means for the request and the response.
pub(super) struct Choice<'a> {
    pub selection: Selection<'a>,
    pub issued_cookie: Option<PendingCookie<'a>>,
    /// Tells one user from another: the key's digest, or a hash of the address of a client without one.
    pub user: u64,
    pub brought_key: bool,
    pub former_backend: Option<HeaderValue>,
}

#[inline]
pub(super) async fn choose<'a>(
    pool: &'a Pool,
    (listener, hop): (&Listener, &Hop<'_>),
    (head, host, body): (&Parts, &str, &[u8]),
    (connection, stats): (&Connection, &mut RequestStats),
    now: Time,
) -> Result<Choice<'a>, Failure> {
    let (settings, peer) = (&*pool.settings, connection.address.ip());
    let client = if hop.trusted {
        forwarded::client(peer, &head.headers, |hop| listener.settings.trusts(hop))
    } else {
        peer
    };
    if let Some(entry) = &mut stats.entry {
        (entry.client, entry.pool) = (client, Some(pool.state.name.clone()));
    }
    let http = Some(HttpSources { uri: &head.uri, headers: &head.headers, host, body });
    let sources = Sources { client, server_name: connection.server_name.as_deref(), http };
    let mut found = key::find(&settings.key, pool.placement.algorithm(), sources);
    let affinity = &connection.affinity;
    // A new cookie that is placed by load needs no id that hashes to its connection's backend.
    let is_assigned_cookie =
        settings.assigns() && matches!(&found, Some(Found::Issued(it)) if it.is_new);
    found
        .iter_mut()
        .filter(|_| !is_assigned_cookie)
        .for_each(|found| affinity.steer(pool, found, now));
    let preferred =
        (found.is_none() || is_assigned_cookie).then(|| affinity.backend_in(pool, now)).flatten();
    let selection =
        select::backend(pool, found.as_ref(), preferred, connection.worker.id, now).await;
    let selection =
        selection.inspect_err(|&failure| stats.refuse(pool, connection.worker.id, failure))?;
    if is_assigned_cookie && preferred.is_none() {
        affinity.remember(pool, selection.backend().state.id, now);
    }

    let (issued_cookie, brought_key) = match &found {
        Some(Found::Issued(cookie)) => {
            let own = settings.issued_cookies().find(|own| std::ptr::eq(*own, cookie.settings));
            (
                own.and_then(|own| PendingCookie::of(cookie, own, || hop.is_secure(&head.headers))),
                !cookie.is_new,
            )
        }
        other => (None, other.is_some()),
    };
    let key = found.as_ref().filter(|_| brought_key && settings.migration.header.is_some());
    let former = key.and_then(|key| pool.former_backend(key.key(), &selection, now));
    let former_backend = former.and_then(|address| address.authority().try_into().ok());
    let digest = selection.digest().filter(|_| brought_key);
    let user = digest.map_or_else(|| FxBuildHasher.hash_one(client), |digest| digest.number());
    Ok(Choice { selection, issued_cookie, user, brought_key, former_backend })
}

/// Reads the body if the key may be in it. Gives it if it is whole, and otherwise nothing.
pub(super) async fn read_body(
    pool: &Pool,
    (head, host): (&Parts, &str),
    upload: &mut Upload,
    connection: &Connection,
) -> Result<Bytes, Failure> {
    let http = Some(HttpSources { uri: &head.uri, headers: &head.headers, host, body: &[] });
    let sources = Sources {
        client: connection.address.ip(),
        server_name: connection.server_name.as_deref(),
        http,
    };
    let wanted = key::body_wanted(&pool.settings.key, pool.placement.algorithm(), sources);
    let Some(limit) = wanted.filter(|_| json::may_be_announced_by(&head.headers)) else {
        return Ok(Bytes::new());
    };
    let pause = *connection.timeouts.get().request_body;
    match upload.read_ahead(limit as usize, json::may_start_with, pause).await? {
        ReadAhead::Whole(body) => return Ok(body),
        ReadAhead::NoMemory if pool.state.log_throttle.allows(Time::now()) => {
            tracing::warn!(
                pool = pool.state.name,
                "JSON bodies fill a worker's 64 MiB, so a large one goes on without its key"
            );
        }
        ReadAhead::NoMemory | ReadAhead::Unwanted => {}
    }
    Ok(Bytes::new())
}
