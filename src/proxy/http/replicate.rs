//! Writes to several backends in the key's order, and reads from the first that has the resource.
//! There is no repair, no ordering of concurrent writes and no rollback.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use http::header::EXPECT;
use http::{Method, StatusCode};
use tokio::sync::mpsc;

use super::forward::{UpstreamRequest, UpstreamResponse, on_backend};
use crate::balance::{Fault, Pool, Selection};
use crate::clock::Time;
use crate::config::{self, Acks};
use crate::proxy::context::{RequestStats, Worker};
use crate::proxy::failure::Failure;
use crate::proxy::message::Upload;
use crate::proxy::message::fields::set_length;
use crate::proxy::upstream::{BackendConnections, InFlightGuard};

fn is_write(method: &Method, settings: &config::Pool) -> bool {
    settings.replication.methods.iter().any(|write| write.0 == method)
}

pub(super) fn applies(request: &UpstreamRequest, settings: &config::Pool) -> bool {
    let method = &request.head.method;
    settings.replication.is_on()
        && !request.may_upgrade
        && (is_write(method, settings) || matches!(*method, Method::GET | Method::HEAD))
}

pub(super) async fn serve(
    pool: &Pool,
    mut request: UpstreamRequest,
    upload: &mut Upload,
    selection: &Selection<'_>,
    worker: &Worker,
    stats: &mut RequestStats,
) -> Result<UpstreamResponse, Failure> {
    let settings = &pool.settings;
    let copies = usize::from(settings.replication.copies.get());
    // The spares stand in for a copy that fails before it is marked down.
    let holders = selection.copy_holders(copies + usize::from(settings.retries));
    let candidates: VecDeque<Rc<BackendConnections>> =
        holders.into_iter().map(|backend| worker.connections_to(backend)).collect();
    let response = if is_write(&request.head.method, settings) {
        let body = collect(upload, &request, settings).await;
        let body = body.inspect_err(|&failure| stats.refuse(pool, worker.id, failure))?;
        set_length(&mut request.head.headers, &request.head.method, Some(body.len() as u64));
        request.head.headers.remove(EXPECT);
        let first = candidates.front().cloned();
        let written = write(
            Write { request, body, settings: settings.clone(), candidates: candidates.into() },
            copies,
        )
        .await;
        first.iter().for_each(|connections| stats.assign(connections, selection));
        written
    } else {
        read(candidates, &request, upload, settings, selection, stats).await
    };
    response.inspect(|response| stats.assign(&response.connections, selection))
}

async fn collect(
    upload: &mut Upload,
    request: &UpstreamRequest,
    settings: &config::Pool,
) -> Result<Bytes, Failure> {
    let limit = settings.replication.max_body.0;
    let mut body = BytesMut::new();
    upload.stop_buffering();
    upload.release();
    while upload.length().unwrap_or(body.len() as u64) <= limit {
        let frame =
            tokio::time::timeout(request.upload_timeout, poll_fn(|cx| upload.poll_frame(cx))).await;
        match frame.map_err(|_| Failure::UploadStalled)?.transpose()? {
            Some(frame) => body.extend(frame.into_data().ok()),
            None => return Ok(body.freeze()),
        }
    }
    Err(Failure::BodyTooLarge)
}

/// Sends the request to one backend, and counts closing early against that backend's health.
async fn ask(
    connections: Rc<BackendConnections>,
    settings: &config::Pool,
    request: &UpstreamRequest,
    upload: &mut Upload,
) -> Result<UpstreamResponse, Failure> {
    let began = Time::now();
    let response = on_backend(connections.clone(), settings, request, upload, began).await;
    if let Err(cause) = &response {
        let (connection, backend) = (request.connection, connections.backend.name());
        tracing::debug!(%connection, backend, %cause, "a copy failed");
    }
    if let Err(failure @ Failure::Closed) = response {
        connections.backend.note_fault(
            (Fault::NoResponse, failure),
            request.attempt(&connections, began),
            settings,
            Time::now(),
        );
    }
    response
}

/// A 404 is believed once `copies` backends have said it, or no other can be asked; but never from
/// spares alone, or an outage would look as if the resource did not exist.
async fn read(
    candidates: VecDeque<Rc<BackendConnections>>,
    request: &UpstreamRequest,
    upload: &mut Upload,
    settings: &config::Pool,
    selection: &Selection<'_>,
    stats: &mut RequestStats,
) -> Result<UpstreamResponse, Failure> {
    let copies = usize::from(settings.replication.copies.get());
    let (mut result, mut misses, mut is_certain) = (Err(Failure::BackendDown), 0, false);
    for connections in candidates {
        if result.is_ok()
            && (misses == copies || !connections.backend.health().is_up() || !upload.rewind())
        {
            break;
        }
        stats.assign(&connections, selection);
        match ask(connections, settings, request, upload).await {
            Ok(response) if response.head.status == StatusCode::NOT_FOUND => {
                misses += 1;
                is_certain |= selection.is_among_first(copies, &response.connections.backend);
                std::mem::replace(&mut result, Ok(response))
                    .into_iter()
                    .for_each(|miss| discard(miss, settings));
            }
            Err(failure) if request.may_repeat(failure, upload) => result = result.or(Err(failure)),
            last => {
                result.into_iter().for_each(|miss| discard(miss, settings));
                return last;
            }
        }
    }
    result.and_then(|miss| if is_certain { Ok(miss) } else { Err(Failure::BackendDown) })
}

/// Keeps the connection of a response that the client will not get, if its body has arrived.
fn discard(
    UpstreamResponse { mut exchange, connections, .. }: UpstreamResponse,
    settings: &config::Pool,
) {
    exchange.take_whole_body();
    exchange.finish(&connections, Time::now(), *settings.timeouts.keep_alive);
}

/// Shared by the tasks that make the copies, so it lasts until the slowest is done.
struct Write {
    request: UpstreamRequest,
    body: Bytes,
    settings: Arc<config::Pool>,
    /// Backends that no copy has taken yet.
    candidates: RefCell<VecDeque<Rc<BackendConnections>>>,
}

impl Write {
    async fn make_copy(&self) -> Result<UpstreamResponse, Failure> {
        let mut failure = Failure::BackendDown;
        let next = || self.candidates.borrow_mut().pop_front();
        while let Some(connections) = next() {
            let _in_flight = InFlightGuard::begin(connections.clone());
            let mut upload = Upload::of_bytes(self.body.clone());
            match ask(connections, &self.settings, &self.request, &mut upload).await {
                Err(this) if self.request.may_repeat(this, &mut upload) => failure = this,
                result => return result,
            }
        }
        Err(failure)
    }

    /// A 404 to a DELETE counts as a success, since the resource is absent either way.
    fn is_ack(&self, status: StatusCode) -> bool {
        status.is_success()
            || status == StatusCode::NOT_FOUND && self.request.head.method == Method::DELETE
    }
}

/// Answers as soon as the outcome is certain. Each copy is a task of its own, so the slower ones
/// are still made, even if the client leaves.
async fn write(write: Write, copies: usize) -> Result<UpstreamResponse, Failure> {
    let needed = match write.settings.replication.acks {
        Acks::All => copies,
        Acks::Majority => copies / 2 + 1,
        Acks::One => 1,
    };
    let write = Rc::new(write);
    let (report, mut results) = mpsc::unbounded_channel();
    for _ in 0..copies {
        let (write, report) = (write.clone(), report.clone());
        tokio::task::spawn_local(async move {
            if let Err(mpsc::error::SendError(Ok(late))) = report.send(write.make_copy().await) {
                discard(late, &write.settings);
            }
        });
    }
    drop(report);

    let (mut acks, mut refusals) = (Vec::new(), Vec::new());
    let found = |response: &UpstreamResponse| response.head.status.is_success();
    while refusals.len() <= copies - needed && !(acks.len() >= needed && acks.iter().any(found)) {
        match results.recv().await {
            Some(Ok(response)) if write.is_ack(response.head.status) => acks.push(response),
            Some(refusal) => refusals.push(refusal),
            None => break,
        }
    }
    // Prefer a backend's response to an error of Stickler's own, and a success to a 404.
    acks.sort_by_key(found);
    refusals.sort_by_key(Result::is_ok);
    let verdict = if acks.len() >= needed { acks.pop().map(Ok) } else { refusals.pop() };
    acks.into_iter()
        .chain(refusals.into_iter().flatten())
        .for_each(|unused| discard(unused, &write.settings));
    verdict.unwrap_or(Err(Failure::BackendDown))
}
