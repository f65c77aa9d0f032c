//! A `tcp` listener's connection: choose a backend, connect, and hand both ends to a tunnel.

use super::context::{AccessLogEntry, Client, ClientStream, RequestStats};
use super::failure::{Failure, Retry};
use super::net::{Stream, socket};
use super::routing::{ClientError, select};
use super::tunnel::Tunnel;
use super::upstream::{DialOptions, dial, proxy_header};
use crate::balance::key::{self, Sources};
use crate::balance::{Attempt, HoldKind, Pool, Selection};
use crate::clock::Time;

pub(super) async fn connect(opened: Box<ClientStream>) -> Option<Box<Tunnel>> {
    let ClientStream { stream, client, .. } = *opened;
    let (snapshot, now) = (client.worker.snapshot(), Time::now());
    let mut stats = RequestStats::of_connection(
        client.id,
        now,
        snapshot.access_log.then(|| AccessLogEntry::of_connection(&client)),
    );
    let server_name = client.server_name.as_deref();
    let Some(pool) =
        snapshot.listener(&client.drain.listener)?.route(server_name.unwrap_or_default(), "")
    else {
        client.report_error(ClientError::NoRoute, Failure::NoRoute);
        stats.fail(Failure::NoRoute);
        return None;
    };
    let pool = &snapshot.pools[pool];
    stats.entry.iter_mut().for_each(|entry| entry.pool = Some(pool.state.name.clone()));

    let sources = Sources { client: client.address.ip(), server_name, http: None };
    let found = key::find(&pool.settings.key, pool.placement.algorithm(), sources);
    let selection = select::backend(pool, found.as_ref(), None, client.worker.id, now).await;
    let dialled =
        match selection.inspect_err(|&failure| stats.refuse(pool, client.worker.id, failure)) {
            Ok(selection) => dial_in_order(selection, pool, &stream, &client, &mut stats).await,
            Err(failure) => Err(failure),
        };
    let backend = dialled.inspect_err(|&failure| stats.fail(failure)).ok()?;
    Some(Tunnel::new(stream, backend, stats, *pool.settings.timeouts.idle))
}

async fn dial_in_order(
    mut selection: Selection<'_>,
    pool: &Pool,
    stream: &Stream,
    client: &Client,
    stats: &mut RequestStats,
) -> Result<Stream, Failure> {
    let settings = &pool.settings;
    let preamble = settings.send_proxy_protocol.map(|version| {
        let destination = client
            .destination
            .as_deref()
            .copied()
            .or_else(|| stream.socket().local_addr().ok().map(socket::canonical));
        proxy_header(version, destination.map(|destination| (client.address, destination)))
    });
    loop {
        let connections = client.worker.connections_to(selection.backend());
        stats.assign(&connections, &selection);
        stats.hold(&selection, HoldKind::Tunnel);
        // Only failures to connect count on TCP. No user causes those, so none is named.
        let attempt =
            Attempt { worker: connections.worker, began: stats.started, user: 0, target: 0 };
        let options = DialOptions::for_traffic(&connections.backend, *settings.timeouts.connect);
        let options = DialOptions { preamble: preamble.as_deref(), ..options };
        match dial(&connections.backend, options).await {
            Ok(backend) => {
                connections.backend.note_answer(attempt, settings, Time::now);
                selection.served(Time::now);
                return Ok(backend);
            }
            Err(failure) => {
                let now = Time::now();
                connections.note_failure(failure, attempt, settings, now);
                if failure.rule().retry == Retry::Never || !selection.retry(now) {
                    return Err(failure);
                }
                stats.log_retry(failure);
            }
        }
    }
}
