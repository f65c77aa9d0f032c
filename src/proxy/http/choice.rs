//! Finds an HTTP request's key, and selects its backend.

use std::hash::BuildHasher;

use http::HeaderValue;
use http::request::Parts;
use rustc_hash::FxBuildHasher;

use super::connection::Connection;
use super::cookie::PendingCookie;
use crate::balance::key::{self, Found, HttpSources, Sources, forwarded};
use crate::balance::{Pool, Selection};
use crate::proxy::context::RequestStats;
use crate::proxy::failure::Failure;
use crate::proxy::message::fields::Hop;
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
    head: &Parts,
    host: &str,
    (connection, stats): (&Connection, &mut RequestStats),
) -> Result<Choice<'a>, Failure> {
    let (settings, now, peer) = (&*pool.settings, stats.started, connection.address.ip());
    let client = if hop.trusted {
        forwarded::client(peer, &head.headers, |hop| listener.settings.trusts(hop))
    } else {
        peer
    };
    if let Some(entry) = &mut stats.entry {
        (entry.client, entry.pool) = (client, Some(pool.state.name.clone()));
    }
    let http = Some(HttpSources { uri: &head.uri, headers: &head.headers, host });
    let sources = Sources { client, server_name: connection.server_name.as_deref(), http };
    let mut found = key::find(&settings.key, pool.placement.algorithm(), sources);
    let affinity = &connection.affinity;
    found.iter_mut().for_each(|found| affinity.steer(pool, found, now));
    let preferred = found.is_none().then(|| affinity.backend_in(pool, now)).flatten();
    let selection =
        select::backend(pool, found.as_ref(), preferred, connection.worker.id, now).await;
    let selection =
        selection.inspect_err(|&failure| stats.refuse(pool, connection.worker.id, failure))?;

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
