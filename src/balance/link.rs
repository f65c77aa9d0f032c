//! The workers' end of a pool's link to its store. The other end is `control::store`.
//!
//! The table stays in front: a request waits for the store only if its key is new to this replica,
//! or its response issues an id. All else reaches the store later, off the request path.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwap;
use crossbeam_utils::atomic::AtomicCell;
use tokio::sync::{mpsc, oneshot};

use super::fleet::Fleet;
use super::table::{Binding, BindingTable, Digest};
use crate::clock::{AtomicTime, Time};
use crate::config::StoreUrl;

/// It lasts until the store's URL changes, or until some time after the pool is renamed.
pub(crate) struct StoreLink {
    /// The name under which the entries are stored, which may be a former name of the pool.
    pub pool_name: String,
    pub url: StoreUrl,
    claims: mpsc::UnboundedSender<Claim>,
    changes: mpsc::UnboundedSender<Digest>,
    /// Until the other end takes it. Workers never touch this lock.
    inbox: Mutex<Option<Inbox>>,
    pub up: AtomicBool,
    /// Some masters of a Cluster are away, or have only just come back.
    pub has_gaps: AtomicBool,
    pub fleet: ArcSwap<Fleet>,
    /// Until then the store may hold live keys that no running replica counts.
    pub uncounted_until: AtomicTime,
    /// How long the store may go on holding a key after its last replica has stopped counting it.
    pub overhang: AtomicCell<Duration>,
    /// [`Time::NEVER`] unless the pool has been renamed.
    pub retires_at: AtomicTime,
    pub failures: AtomicU64,
    pub commands: AtomicU64,
}

pub(crate) struct Inbox {
    pub claims: mpsc::UnboundedReceiver<Claim>,
    /// Keys whose binding has changed here.
    pub changes: mpsc::UnboundedReceiver<Digest>,
}

/// Binds a key as proposed, unless a replica has bound it already. The outcome goes into `table`.
pub(crate) struct Claim {
    pub table: Arc<BindingTable>,
    pub digest: Digest,
    pub proposal: Binding,
    pub purpose: Purpose,
    /// Dropping this lets the request go on.
    pub done: oneshot::Sender<()>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// Only to find out. Nothing is bound if the store has no entry.
    Lookup,
    Proposal,
    /// A backend has just issued the key, and its binding is in the table already.
    Issued,
}

impl StoreLink {
    pub(super) fn new(pool_name: &str, url: &StoreUrl) -> Self {
        let (claims, claimed) = mpsc::unbounded_channel();
        let (changes, changed) = mpsc::unbounded_channel();
        Self {
            pool_name: pool_name.to_owned(),
            url: url.clone(),
            claims,
            changes,
            inbox: Mutex::new(Some(Inbox { claims: claimed, changes: changed })),
            up: AtomicBool::new(false),
            has_gaps: AtomicBool::new(false),
            fleet: ArcSwap::default(),
            uncounted_until: AtomicTime::default(),
            overhang: AtomicCell::default(),
            retires_at: AtomicTime::new(Time::NEVER),
            failures: AtomicU64::new(0),
            commands: AtomicU64::new(0),
        }
    }

    /// Gives the inbox to the first who asks.
    pub(crate) fn take_inbox(&self) -> Option<Inbox> {
        self.inbox.lock().unwrap_or_else(PoisonError::into_inner).take()
    }

    #[inline]
    pub(crate) fn is_up(&self) -> bool {
        self.up.load(Relaxed)
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.is_up() && !self.has_gaps.load(Relaxed)
    }

    /// Gives what to wait on, unless the store is down.
    pub(super) fn claim(
        &self,
        (table, digest): (&Arc<BindingTable>, Digest),
        proposal: Binding,
        purpose: Purpose,
    ) -> Option<oneshot::Receiver<()>> {
        let (done, answer) = oneshot::channel();
        let claim = Claim { table: table.clone(), digest, proposal, purpose, done };
        (self.is_up() && self.claims.send(claim).is_ok()).then_some(answer)
    }

    /// While the store is down nothing is queued, since the whole table is compared when it is back.
    pub(crate) fn note_change(&self, digest: Digest) {
        if self.is_up() {
            // This fails only once the link has been retired.
            let _ = self.changes.send(digest);
        }
    }
}
