//! Keeps the tables of two processes in step during an upgrade. The old one still finishes
//! requests, so it asks the new one about their keys, and tells it what it has bound.

use std::sync::mpsc;

use tokio::sync::oneshot;

use super::bindings::combine;
use super::pool::Pool;
use super::pool_state::Exchange;
use super::select::Request;
use super::table::{BackendId, Binding, BindingTable, Entry};
use crate::clock::Time;

impl Pool {
    #[inline]
    pub(crate) fn has_successor(&self) -> bool {
        self.bindings.table.has_successor()
    }

    /// From now on requests wait for the receiver of these exchanges.
    pub(crate) fn link_successor(&self, exchanges: Option<mpsc::Sender<Exchange>>) {
        self.state.successor.store(exchanges.map(Into::into));
    }

    /// Gives what to wait on, unless no successor has taken over.
    pub(crate) fn exchange(&self, request: Option<&Request<'_>>) -> Option<oneshot::Receiver<()>> {
        let successor = self.has_successor().then(|| self.state.successor.load_full())??;
        let question =
            request.and_then(Request::digest).map(|key| (self.bindings.table.serial, key));
        let (done, answer) = oneshot::channel();
        successor.send(Exchange { question, _done: done }).ok()?;
        Some(answer)
    }

    /// Takes in the other process's binding, unless this one's is newer. `both_have` tells the
    /// backends that are in both configs: the other process cannot judge a key on any other.
    pub(crate) fn merge_binding(
        &self,
        table: &BindingTable,
        (digest, theirs): Entry,
        both_have: impl Fn(BackendId) -> bool,
        now: Time,
    ) {
        let (at, mut is_news) = (self.lifetimes(now), false);
        let seen = if theirs.is_held() { at.seen(theirs.seen) } else { theirs.seen };
        let theirs = Binding { seen, ..theirs.with_holds_of(None) };
        table.update(digest, at, |own| {
            let own = own.filter(|own| own.is_remembered(at));
            let is_beyond_them =
                |own: &Binding| self.backend(own.backend).is_some() && !both_have(own.backend);
            let merged = combine(
                own,
                Some(theirs).filter(|_| !own.is_some_and(|it| is_beyond_them(&it))),
                at,
            )?;
            is_news = own.is_none_or(|own| own.precedence() != merged.precedence());
            Some(Binding { duplicate: own.is_some_and(|own| own.duplicate), ..merged })
        });
        if let Some(backend) = self.backend(theirs.backend).filter(|_| theirs.is_live(at)) {
            backend.state.note_selected(now);
        }
        if is_news && table.is_shared() {
            self.bindings.links(now).for_each(|link| link.note_change(digest));
        }
    }
}
