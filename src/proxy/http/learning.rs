//! `learn_after`: binds the id in a response's body before the client has its last byte.

use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::CONTENT_ENCODING;
use http_body::Frame;
use percent_encoding::percent_decode;

use super::context::RequestContext;
use super::forward::UpstreamResponse;
use super::streaming::StreamingBody;
use crate::balance::Pool;
use crate::balance::key::marker::MarkerSearch;
use crate::config::{self, KeySource};
use crate::proxy::context::Worker;
use crate::proxy::message::FramePoll;
use crate::proxy::routing::select;
use crate::proxy::upstream::BackendConnections;

type Wait = Pin<Box<dyn Future<Output = ()>>>;

/// Searches one body. It holds no snapshot, since a stream can stay silent for long.
pub(super) struct Learner {
    settings: Arc<config::Pool>,
    /// One for each of the settings' sources that has a marker.
    searches: Vec<MarkerSearch>,
    issuer: Rc<BackendConnections>,
    worker: Rc<Worker>,
}

impl Learner {
    /// `None` if the body cannot be read.
    pub(super) fn of(
        response: &UpstreamResponse,
        pool: &Pool,
        context: &RequestContext,
    ) -> Option<Self> {
        let encoding = response.head.headers.get(CONTENT_ENCODING);
        if encoding.is_some_and(|it| !it.as_bytes().eq_ignore_ascii_case(b"identity")) {
            if pool.state.log_throttle.allows(context.stats.started) {
                tracing::warn!(
                    pool = pool.state.name,
                    backend = response.connections.backend.name(),
                    "learn_after learned nothing from a compressed response; if it held an id, turn compression off for it"
                );
            }
            return None;
        }
        let markers = pool.settings.key.iter().filter_map(KeySource::learn_after);
        Some(Self {
            searches: markers.map(|_| MarkerSearch::default()).collect(),
            settings: pool.settings.clone(),
            issuer: response.connections.clone(),
            worker: context.connection.worker.clone(),
        })
    }

    /// Binds any id that ends in this piece. If it must reach the store first, gives what to wait on.
    pub(super) fn feed(&mut self, piece: &[u8], is_last: bool) -> Option<Wait> {
        let mut ids: Vec<Vec<u8>> = Vec::new();
        let sources =
            self.settings.key.iter().filter_map(|source| Some((source, source.learn_after()?)));
        for ((source, marker), search) in sources.zip(&mut self.searches) {
            let Some(id) = search.feed(marker.as_bytes(), piece, is_last) else { continue };
            ids.push(id.into());
            // The body may hold a URL that the client uses as it is, or a value that the client encodes.
            if matches!(source, KeySource::Query(_)) && id.contains(&b'%') {
                ids.push(percent_decode(id).collect());
            }
        }
        let (snapshot, issuer) =
            ((!ids.is_empty()).then(|| self.worker.snapshot())?, &self.issuer.backend);
        let pool = snapshot.pool_with_serial(issuer.pool.serial)?;
        Some(Box::pin(select::learn_ids(pool, &ids, issuer, self.worker.id)?))
    }
}

/// A body that is searched as it passes.
pub(super) struct LearningBody {
    body: StreamingBody,
    /// `None` once the search is over.
    learner: Option<Learner>,
    /// The last byte so far of an id. Only what follows shows whether it is the id's last.
    held: Bytes,
    /// They go out when `wait` is over.
    queued: VecDeque<Frame<Bytes>>,
    wait: Option<Wait>,
}

impl LearningBody {
    pub(super) fn new(body: StreamingBody, learner: Learner) -> Box<Self> {
        Box::new(Self {
            body,
            learner: Some(learner),
            held: Bytes::new(),
            queued: VecDeque::new(),
            wait: None,
        })
    }

    pub(super) fn is_complete(&self) -> bool {
        self.body.is_complete() && self.queued.is_empty() && self.held.is_empty()
    }

    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> FramePoll {
        loop {
            if let Some(wait) = &mut self.wait {
                ready!(wait.as_mut().poll(cx));
                self.wait = None;
            }
            if let Some(frame) = self.queued.pop_front() {
                return Poll::Ready(Some(Ok(frame)));
            }
            let Some(learner) = &mut self.learner else { return self.body.poll_frame(cx) };
            let (mut piece, trailers, is_last) =
                match ready!(self.body.poll_frame(cx)?).map(Frame::into_data) {
                    Some(Ok(piece)) if piece.is_empty() => continue,
                    Some(Ok(piece)) => (piece, None, self.body.is_complete()),
                    end => (Bytes::new(), end.and_then(Result::err), true),
                };
            self.wait = learner.feed(&piece, is_last);
            let is_in_id = learner.searches.iter().any(MarkerSearch::is_in_id);
            let last_byte = if is_in_id { piece.split_off(piece.len() - 1) } else { Bytes::new() };
            let pieces = [std::mem::replace(&mut self.held, last_byte), piece];
            self.queued.extend(
                pieces.into_iter().filter(|it| !it.is_empty()).map(Frame::data).chain(trailers),
            );
            self.learner.take_if(|learner| learner.searches.iter().all(MarkerSearch::is_over));
        }
    }
}
