//! What a pool shares with its replicas. The local table stays in front: only a key that it does
//! not know waits for the store, and all else is told to the store later, off the request path.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use sha2::{Digest as _, Sha256};
use tokio::sync::{mpsc, oneshot};

use super::backend::Backend;
use super::live::{BackendId, Digest, Entry, Standing};
use super::pool::Pool;
use super::select::Digested;
use crate::clock::Time;
use crate::config;

/// The traffic threads' end of the link to the store. It lasts until the URL or secret changes.
pub(crate) struct Fleet {
    claims: mpsc::UnboundedSender<Claim>,
    moves: mpsc::UnboundedSender<News>,
    /// Until the link takes it. Traffic never touches this lock.
    inbox: Mutex<Option<Inbox>>,
    /// Keys that were live before this may be in the store and not yet in the table.
    pub since: Time,
    pub up: AtomicBool,
    pub failures: AtomicU64,
    pub commands: AtomicU64,
}

/// The link's end.
pub(crate) struct Inbox {
    pub claims: mpsc::UnboundedReceiver<Claim>,
    pub moves: mpsc::UnboundedReceiver<News>,
}

/// "Unless a replica has placed this key, it goes here." Dropping `settled` lets the request go on.
pub(crate) struct Claim {
    pub digest: Digest,
    pub proposal: Whereabouts,
    pub settled: oneshot::Sender<()>,
}

/// What the other replicas must hear of a key.
#[derive(Clone, Copy)]
pub(crate) struct News {
    pub digest: Digest,
    pub backend: BackendId,
    /// It has a tunnel there. The others cannot see that, so their deadline for it starts again.
    pub pinned: bool,
}

/// Where a key is, in words that every replica understands.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Whereabouts {
    /// A name, which means something only if this replica's own config has it.
    pub backend: String,
    /// From when its deadline counts, if it is kept.
    pub since: Option<Time>,
}

/// A live key whose entry in the store is due for renewal.
pub(crate) struct Renewal {
    pub digest: Digest,
    entry: Entry,
}

impl Fleet {
    pub(super) fn new(since: Time) -> Self {
        let ((claims, claimed), (moves, moved)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let inbox = Mutex::new(Some(Inbox { claims: claimed, moves: moved }));
        let (up, failures, commands) = Default::default();
        Self { claims, moves, inbox, since, up, failures, commands }
    }

    /// Gives the inbox to the first who asks.
    pub(crate) fn take_inbox(&self) -> Option<Inbox> {
        self.inbox.lock().unwrap_or_else(PoisonError::into_inner).take()
    }

    pub(crate) fn is_up(&self) -> bool {
        self.up.load(Relaxed)
    }

    pub(super) fn tell(&self, news: News) {
        // The link outlives every pool that is in service.
        let _ = self.moves.send(news);
    }
}

/// The key of the digests that replicas share. It is part of the store's format.
pub(super) fn shared_secret(sessions: &config::Sessions) -> Option<[u8; 16]> {
    sessions.store.as_ref()?;
    let secret = sessions.secret.as_ref().map_or("", |secret| &secret.0);
    Sha256::digest(format!("stickler store 1\n{secret}")).first_chunk().copied()
}

impl Pool {
    /// If the store must be asked before a backend is selected for this key: what to wait on.
    #[inline]
    pub(crate) fn consult(
        &self,
        key: Option<Digested<'_>>,
        now: Time,
    ) -> Option<oneshot::Receiver<()>> {
        let (fleet, Digested { key, digest }) =
            self.fleet.as_ref().filter(|fleet| fleet.is_up()).zip(key)?;
        if self.live.get(digest).is_some_and(|entry| entry.is_live(self.rules(now))) {
            return None;
        }
        let proposal = Whereabouts { backend: self.foresee(key, now)?.name().into(), since: None };
        let (settled, answer) = oneshot::channel();
        fleet.claims.send(Claim { digest, proposal, settled }).ok().map(|()| answer)
    }

    fn named(&self, name: &str) -> Option<BackendId> {
        self.id_of.get(name).copied()
    }

    /// What to write to the store for a key on this backend, unless that has been removed.
    pub(crate) fn whereabouts(&self, id: BackendId, since: Option<Time>) -> Option<Whereabouts> {
        let backend = &self.backends[*self.index_of.get(&id)?];
        Some(Whereabouts { backend: backend.name().into(), since })
    }

    /// Takes the store's answer to a claim.
    pub(crate) fn adopt(&self, claim: &Claim, stored: Option<&Whereabouts>, now: Time) {
        let rules = self.rules(now);
        let Some((stored, backend)) = stored.and_then(|s| Some((s, self.named(&s.backend)?)))
        else {
            // If the store names a backend that this replica lacks, the key can only be served here
            // on another. That is a move, and the others must follow it.
            let ours = self.named(&claim.proposal.backend);
            return ours.into_iter().for_each(|ours| self.tell(claim.digest, ours, false));
        };
        let adopted = Entry { seen: rules.seen(Time::ZERO), ..Entry::on(backend, stored.since) };
        let decide = |known: Option<Entry>| known.filter(|known| known.is_live(rules));
        self.live.update(claim.digest, rules, |known| (decide(known).unwrap_or(adopted), ()));
    }

    fn tell(&self, digest: Digest, backend: BackendId, pinned: bool) {
        self.fleet.iter().for_each(|fleet| fleet.tell(News { digest, backend, pinned }));
    }

    /// Takes in a replica's news, if the key is known here.
    pub(crate) fn follow(&self, digest: Digest, stored: &Whereabouts, now: Time) {
        let Some(backend) = self.named(&stored.backend) else { return };
        self.live.amend(digest, |known| {
            let (standing, moved) = match (known.standing, stored.since) {
                _ if known.backend != backend => {
                    let moved = self.remembers(now, now).then_some(known.leaving(now));
                    (Entry::on(backend, stored.since).standing, moved)
                }
                (_, None) => return None,
                _ if known.tunnels > 0 => return None,
                (Standing::Kept { since }, Some(theirs)) => {
                    (Standing::Kept { since: since.max(theirs) }, None)
                }
                (standing, Some(_)) => (standing, known.moved),
            };
            let seen = known.seen.max(stored.since.unwrap_or_default());
            Some(Entry { backend, standing, moved, seen, ..known })
        });
    }

    /// The live keys in these slots that have been active since `since`.
    pub(crate) fn renewals(&self, slots: Range<usize>, since: Time, now: Time) -> Vec<Renewal> {
        let rules = self.rules(now);
        let due = |entry: &Entry| entry.is_held() || entry.is_live(rules) && entry.seen >= since;
        let entries = self.live.entries_in(slots).filter(|(.., entry)| due(entry));
        entries.map(|(_, word, entry)| Renewal { digest: Digest::of_word(word), entry }).collect()
    }

    /// Tells the others if the key has a tunnel here.
    pub(crate) fn pin(&self, Renewal { digest, entry }: &Renewal) {
        if entry.tunnels > 0 {
            self.tell(*digest, entry.backend, true);
        }
    }

    /// Settles a difference between this replica and the store. Gives what to write, if anything.
    pub(crate) fn reconcile(
        &self,
        Renewal { digest, entry }: &Renewal,
        stored: Option<&Whereabouts>,
        now: Time,
    ) -> Option<Whereabouts> {
        let kept = if let Standing::Kept { since } = entry.standing { Some(since) } else { None };
        let Some(stored) = stored else { return self.whereabouts(entry.backend, kept) };
        match self.named(&stored.backend) {
            None => self.tell(*digest, entry.backend, entry.tunnels > 0),
            Some(backend)
                if backend == entry.backend && kept.is_some() && stored.since.is_none() =>
            {
                return self.whereabouts(backend, kept);
            }
            Some(_) => self.follow(*digest, stored, now),
        }
        None
    }

    /// The backends that take no keys yet, because some replica may not know them.
    pub(crate) fn awaited(&self, now: Time) -> impl Iterator<Item = &Backend> {
        let all = self.backends.iter().map(|backend| &**backend);
        all.filter(move |backend| now < backend.state.joins_at.get())
    }
}
