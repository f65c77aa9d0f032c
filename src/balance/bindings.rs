//! Where a pool's bindings are held: nearly always one table, and at most one link to a store.
//!
//! A digest cannot be turned into another without its key. So when the secret changes, the former
//! table stays for a while: keys cross over as they come back, and each change is copied to it, for
//! the replicas that still have that secret. Likewise a renamed pool stays linked under its former name.

use std::sync::Arc;
use std::time::Duration;

use sha2::{Digest as _, Sha256};

use super::link::StoreLink;
use super::saved::RestoredPool;
use super::table::{Binding, BindingTable, Digest, Kind, Lifetimes, Standing, Update, Version};
use crate::clock::{SavedTime, Time, WallClock};
use crate::config;

/// Each costs a round trip to the store for each new key.
const MAX_FORMER: usize = 8;
/// How long the replicas may take to all get a new secret or name.
const ROLLOUT: Duration = Duration::from_secs(60 * 60);

/// Of a key's copies in these tables, all but one are marked as duplicates.
pub(crate) struct Bindings {
    pub table: Arc<BindingTable>,
    /// Oldest first.
    former_tables: Vec<Arc<BindingTable>>,
    /// Oldest first, so the one under the pool's own name is last.
    links: Vec<Arc<StoreLink>>,
}

/// One key's digest in each table.
#[derive(Clone)]
pub(super) struct Digests {
    pub current: Digest,
    former: Vec<Digest>,
}

/// The key of the digests that replicas share. It is part of the store's format.
fn shared_secret(sessions: &config::Sessions) -> Option<[u8; 16]> {
    sessions.store.as_ref()?;
    let secret = sessions.secret.as_ref().map_or("", |secret| &secret.0);
    Sha256::digest(format!("stickler store 1\n{secret}")).first_chunk().copied()
}

/// Puts the one that `is_current` picks last, or else a new one.
fn with_current<T>(
    mut all: Vec<Arc<T>>,
    is_current: impl Fn(&T) -> bool,
    new: impl FnOnce() -> T,
) -> (Vec<Arc<T>>, Arc<T>) {
    let current = all.iter().rposition(|known| is_current(known)).map(|at| all.remove(at));
    all.drain(..all.len().saturating_sub(MAX_FORMER));
    (all, current.unwrap_or_else(|| Arc::new(new())))
}

impl Bindings {
    /// Changes nothing of `previous`.
    pub(super) fn new(
        name: &str,
        sessions: &config::Sessions,
        previous: Option<&Self>,
        now: Time,
    ) -> Self {
        let secret = shared_secret(sessions);
        let (former_tables, table) = with_current(
            previous.iter().flat_map(|old| old.tables(now)).cloned().collect(),
            |table| secret.is_none_or(|secret| table.secret() == secret),
            || BindingTable::new(sessions.capacity.get() as usize, secret),
        );
        let links = sessions.store.as_ref().map_or_else(Vec::new, |url| {
            let at_url = |link: &Arc<StoreLink>| match link.url == *url {
                true => link.clone(),
                false => Arc::new(StoreLink::new(&link.pool_name, url)),
            };
            let (mut links, own) = with_current(
                previous.iter().flat_map(|old| old.links(now)).map(at_url).collect(),
                |link| link.pool_name == name,
                || StoreLink::new(name, url),
            );
            links.push(own);
            links
        });
        Self { table, former_tables, links }
    }

    /// What another process had, to be given to [`Self::new`]. `None` if it had no table.
    pub(super) fn restored(
        restored: &RestoredPool,
        sessions: &config::Sessions,
        clock: WallClock,
    ) -> Option<Self> {
        let link = |(name, retires_at): &(String, SavedTime)| {
            let link = StoreLink::new(name, sessions.store.as_ref()?);
            link.retires_at.set(retires_at.restore(clock));
            Some(Arc::new(link))
        };
        let (table, former) = restored.tables.split_last()?;
        let links = restored.saved.stored_as.iter().filter_map(link).collect();
        Some(Self { table: table.clone(), former_tables: former.to_vec(), links })
    }

    /// Applies the capacity, and starts the clocks of what has just become former.
    pub(super) fn take_over(&self, sessions: &config::Sessions, at: Lifetimes) {
        let retires_at = at.now + at.remember + ROLLOUT;
        let former_links = self.links.iter().rev().skip(1).map(|link| &link.retires_at);
        for clock in self.former_tables.iter().map(|table| &table.retires_at).chain(former_links) {
            clock.replace(Time::NEVER, retires_at);
        }
        self.table.retires_at.set(Time::NEVER);
        self.link().iter().for_each(|link| link.retires_at.set(Time::NEVER));
        self.tables(at.now)
            .for_each(|table| table.set_capacity(sessions.capacity.get() as usize, at));
    }

    /// Frees the memory that is no longer needed. Not for traffic threads.
    pub(super) fn compact(&self, at: Lifetimes) {
        for table in &self.former_tables {
            table.retire_if_due(at);
        }
        self.tables(at.now).for_each(|table| table.compact(at));
    }

    /// Oldest first, so the current one is last.
    pub(crate) fn tables(&self, now: Time) -> impl Iterator<Item = &Arc<BindingTable>> {
        let former = self.former_tables.iter().filter(move |table| now < table.retires_at.get());
        former.chain([&self.table])
    }

    pub(crate) fn links(&self, now: Time) -> impl Iterator<Item = &Arc<StoreLink>> {
        self.links.iter().filter(move |link| now < link.retires_at.get())
    }

    /// The link under the pool's own name.
    #[inline]
    pub(crate) fn link(&self) -> Option<&Arc<StoreLink>> {
        self.links.last()
    }

    #[inline]
    pub(super) fn digests(&self, key: &[u8]) -> Digests {
        let former = self.former_tables.iter().map(|table| table.digest(key)).collect();
        Digests { current: self.table.digest(key), former }
    }

    fn former_copies<'a>(
        &'a self,
        key: &'a Digests,
        now: Time,
    ) -> impl Iterator<Item = (&'a Arc<BindingTable>, Digest)> {
        let all = self.former_tables.iter().zip(key.former.iter().copied());
        all.filter(move |(table, _)| now < table.retires_at.get())
    }

    /// Each place where the store may hold this key, oldest first.
    pub(super) fn stored_copies<'a>(
        &'a self,
        key: &'a Digests,
        now: Time,
    ) -> impl Iterator<Item = (&'a StoreLink, (&'a Arc<BindingTable>, Digest))> {
        self.links(now).flat_map(move |link| {
            let copies = self.former_copies(key, now).chain([(&self.table, key.current)]);
            copies.filter(|(table, _)| table.is_shared()).map(move |copy| (&**link, copy))
        })
    }

    /// Has the store hear of the key's binding soon.
    pub(super) fn note_change(&self, key: &Digests, now: Time) {
        self.stored_copies(key, now).for_each(|(link, (_, digest))| link.note_change(digest));
    }

    /// The key's binding, even if that has expired. Changes nothing.
    pub(super) fn get(&self, key: &Digests, at: Lifetimes) -> Option<Binding> {
        combine(self.table.get(key.current), self.inherited(key, at), at)
    }

    /// As [`BindingTable::update`], on the best of the key's copies.
    #[inline]
    pub(super) fn update(
        &self,
        key: &Digests,
        at: Lifetimes,
        mut decide: impl FnMut(Option<Binding>) -> Option<Binding>,
    ) -> Update {
        if key.former.is_empty() {
            let counted = |binding| Binding { duplicate: false, ..binding };
            return self.table.update(key.current, at, |known| decide(known).map(counted));
        }
        self.update_copies(key, at, &mut decide)
    }

    #[cold]
    fn update_copies(
        &self,
        key: &Digests,
        at: Lifetimes,
        decide: &mut dyn FnMut(Option<Binding>) -> Option<Binding>,
    ) -> Update {
        let inherited = self.inherited(key, at);
        // A copy with an open stream outlives the others, so that is the one to count.
        let mut copies = self.former_copies(key, at.now);
        let counted =
            copies.position(|(table, digest)| table.get(digest).is_some_and(|copy| copy.is_held()));
        let (mut result, mut has_changed) = (None, false);
        let mut store = |old: Option<Binding>, new: Binding, duplicate| {
            has_changed |= old.is_none_or(|old| old.precedence() != new.precedence());
            Binding { duplicate, ..new.with_holds_of(old) }
        };
        let update = self.table.update(key.current, at, |own| {
            let known = combine(own, inherited, at);
            result = decide(known).or(known).filter(|binding| binding.is_remembered(at));
            Some(store(own, result?, counted.is_some()))
        });
        let Some(result) = result else { return update };
        for (number, (table, digest)) in self.former_copies(key, at.now).enumerate() {
            let is_wanted = |copy: &Option<Binding>| copy.is_some() || table.is_shared();
            let duplicate = counted != Some(number) && update != Update::NoRoom;
            table.update(digest, at, |copy| {
                is_wanted(&copy).then(|| store(copy, result, duplicate))
            });
        }
        if has_changed && result.kind != Kind::Pinned {
            self.note_change(key, at.now);
        }
        update
    }

    /// The best of the key's copies in former tables, with their streams turned into times.
    fn inherited(&self, key: &Digests, at: Lifetimes) -> Option<Binding> {
        let copies =
            self.former_copies(key, at.now).filter_map(|(table, digest)| table.get(digest));
        let without_streams = |copy: Binding| Binding {
            seen: if copy.is_held() { at.seen(copy.seen) } else { copy.seen },
            standing: if copy.tunnels > 0 {
                Standing::Kept { since: at.now }
            } else {
                copy.standing
            },
            ..copy.with_holds_of(None)
        };
        copies.map(without_streams).fold(None, |older, newer| combine(Some(newer), older, at))
    }
}

/// One binding from two copies of a key. It has the streams of `newer`.
pub(super) fn combine(
    newer: Option<Binding>,
    older: Option<Binding>,
    at: Lifetimes,
) -> Option<Binding> {
    let Some(older) = older.filter(|older| older.is_remembered(at)) else { return newer };
    let Some(newer) = newer.filter(|newer| newer.is_remembered(at)) else { return Some(older) };
    let mut best = if older.precedence() > newer.precedence() { older } else { newer };
    if older.backend == newer.backend {
        let since = older.kept_since().max(newer.kept_since());
        best.standing = since.map_or(best.standing, |since| Standing::Kept { since });
    } else if older.precedence() == newer.precedence() {
        best = best.changed(Version::UNKNOWN);
    }
    let (seen, reused) = (older.seen.max(newer.seen), older.reused || newer.reused);
    Some(Binding { seen, reused, ..best.with_holds_of(Some(newer)) })
}
