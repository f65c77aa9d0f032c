//! Which backend is which: from one snapshot to the next, in the table, and in cookies and the store.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::backend::{Backend, BackendState, Member, Surroundings};
use super::health::Status;
use super::key::issued::Tag;
use super::saved::{SavedDeparted, SavedPool};
use super::table::BackendId;
use crate::clock::{SavedTime, Time, WallClock};
use crate::config::BackendAddress;

/// Bounds the memory of a pool whose names never repeat, and leaves most ids free.
const MAX_DEPARTED: usize = 20_000;
/// They are written out with each change of the pool.
const MAX_DEPARTED_SAVED: usize = 1_000;
const MAX_FORMER_NAMES: usize = 4;

/// Indexes into one snapshot's list of backends. A backend keeps its id for as long as it keeps
/// either its name or its address, and gets it back if it returns under the same name.
#[derive(Default)]
pub(crate) struct Membership {
    by_id: FxHashMap<BackendId, usize>,
    /// By name, and by former name, which the store and other replicas may still use.
    by_name: HashMap<String, usize>,
    by_address: HashMap<String, usize>,
    /// By either half of a [`Tag`].
    by_tag: FxHashMap<u64, usize>,
    /// Newest first.
    former_names: FxHashMap<BackendId, Vec<String>>,
    /// Removed backends that streams or bindings may still refer to.
    departed: FxHashMap<BackendId, Departed>,
    next_id: u32,
}

#[derive(Clone)]
struct Departed {
    name: Arc<str>,
    address: Arc<BackendAddress>,
    state: Arc<BackendState>,
    forget_at: Time,
}

/// How the backends that come and go in one change are treated.
pub(super) struct Terms<'a> {
    pub surroundings: Surroundings<'a>,
    pub workers: usize,
    /// Whether a newcomer must pass a probe before it takes keys.
    pub needs_probe: &'a dyn Fn(&Member) -> bool,
    pub now: Time,
    /// When nothing can refer any more to a backend that is removed now.
    pub forget_at: Time,
}

impl Membership {
    /// The backends for `members`, in order, and their indexes. It changes nothing that is in service.
    pub(super) fn next(
        &self,
        backends: &[Arc<Backend>],
        members: &[Member],
        terms: &Terms<'_>,
    ) -> (Vec<Arc<Backend>>, Self) {
        let mut next = Self { next_id: self.next_id, ..Self::default() };
        let mut present: HashMap<&str, &Arc<Backend>> =
            backends.iter().map(|b| (b.name(), b)).collect();
        let mut absent: HashMap<&str, &Departed> =
            self.departed.values().map(|d| (&*d.name, d)).collect();
        let names: HashSet<&str> = members.iter().map(|member| member.placed.name()).collect();
        let unnamed = backends.iter().filter(|old| !names.contains(old.name()));
        let mut renamed: HashMap<&str, &Arc<Backend>> =
            unnamed.map(|old| (old.address.authority(), old)).collect();

        let mut backend_for = |member: &Member| {
            let name = member.placed.name();
            let state = match present.remove(name) {
                Some(old) if old.still_fits(member, terms.surroundings) => return old.clone(),
                Some(old) => old.state.clone(),
                // A pod that gets the address of one that has gone is another pod.
                None if let Some(old) = renamed.remove(member.address.authority())
                    && !(old.is_pod && member.readiness.is_some()) =>
                {
                    present.remove(old.name());
                    next.former_names.insert(old.state.id, vec![old.name().to_owned()]);
                    old.state.clone()
                }
                None => {
                    let state = Arc::new(match absent.remove(name) {
                        Some(departed) => departed.state.returned(terms.workers),
                        None => BackendState::new(self.free_id(&mut next.next_id), terms.workers),
                    });
                    let status = if (terms.needs_probe)(member) { Status::New } else { Status::Up };
                    state.health.set(status, terms.now);
                    state
                }
            };
            Arc::new(Backend::new(member, state, terms.surroundings))
        };
        let enrolled: Vec<Arc<Backend>> = members.iter().map(&mut backend_for).collect();

        let leaving = present.into_values().map(|backend| Departed {
            name: backend.name().into(),
            address: Arc::new(backend.address.clone()),
            state: backend.state.clone(),
            forget_at: terms.forget_at,
        });
        let remembered = absent.into_values().filter(|old| terms.now < old.forget_at).cloned();
        next.departed =
            leaving.chain(remembered).take(MAX_DEPARTED).map(|d| (d.state.id, d)).collect();
        next.index(&enrolled, self, &names);
        (enrolled, next)
    }

    /// The next id, and the backends that were removed last.
    pub(super) fn save(&self, clock: WallClock) -> (u32, Vec<SavedDeparted>) {
        let mut departed: Vec<&Departed> = self.departed.values().collect();
        departed.sort_unstable_by_key(|it| std::cmp::Reverse(it.forget_at));
        let save = |departed: &Departed| SavedDeparted {
            id: departed.state.id,
            name: departed.name.to_string(),
            address: departed.address.as_written().to_owned(),
            forget_at: SavedTime::of(departed.forget_at, clock),
        };
        (self.next_id, departed.into_iter().take(MAX_DEPARTED_SAVED).map(save).collect())
    }

    /// All of a saved pool's backends count as removed, so [`Self::next`] gives each that is among
    /// `members` its id back. One that has been renamed meanwhile is entered under its new name.
    pub(super) fn restored(saved: &SavedPool, members: &[Member], terms: &Terms<'_>) -> Self {
        let mut restored = Self { next_id: saved.next_id % BackendId::LIMIT, ..Self::default() };
        let mut enter = |id: BackendId, name: &str, address: BackendAddress, forget_at| {
            let state = Arc::new(BackendState::new(id, terms.workers));
            let departed =
                Departed { name: name.into(), address: address.into(), state, forget_at };
            restored.departed.extend((id.0 < BackendId::LIMIT).then_some((id, departed)));
        };
        let names: HashSet<&str> = members.iter().map(|member| member.placed.name()).collect();
        let mut taken: HashSet<&str> = saved.backends.iter().map(|it| &*it.name).collect();
        let mut unnamed: HashMap<&str, &str> = (members.iter())
            .map(|member| (member.address.authority(), member.placed.name()))
            .filter(|(_, name)| !taken.contains(name))
            .collect();
        for backend in &saved.backends {
            let Ok(address) = backend.address.parse::<BackendAddress>() else { continue };
            let is_unnamed = !names.contains(&*backend.name);
            let new_name = is_unnamed.then(|| unnamed.remove(address.authority())).flatten();
            let former = new_name.map(|_| &backend.name).into_iter().chain(&backend.former_names);
            restored.former_names.insert(backend.id, former.cloned().collect());
            taken.extend(new_name);
            enter(backend.id, new_name.unwrap_or(&backend.name), address, terms.forget_at);
        }
        let clock = terms.surroundings.pool.clock.load();
        for departed in saved.departed.iter().filter(|it| !taken.contains(&*it.name)) {
            let Ok(address) = departed.address.parse() else { continue };
            enter(departed.id, &departed.name, address, departed.forget_at.restore(clock));
        }
        restored
    }

    /// Ids go round slowly, so that no binding still names one when it is given out again.
    fn free_id(&self, next_id: &mut u32) -> BackendId {
        loop {
            let id = BackendId(*next_id);
            *next_id = (*next_id + 1) % BackendId::LIMIT;
            if !self.by_id.contains_key(&id) && !self.departed.contains_key(&id) {
                return id;
            }
        }
    }

    fn index(&mut self, backends: &[Arc<Backend>], previous: &Self, names: &HashSet<&str>) {
        for (index, backend) in backends.iter().enumerate() {
            let (id, address) = (backend.state.id, backend.address.authority());
            let mut former = self.former_names.remove(&id).unwrap_or_default();
            former.extend_from_slice(previous.former_names(id));
            former.retain(|name| !names.contains(&**name));
            former.truncate(MAX_FORMER_NAMES);
            for name in former.iter().map(String::as_str).chain([backend.name()]) {
                let tag = Tag::of(name, address);
                self.by_name.insert(name.to_owned(), index);
                self.by_tag.extend([(tag.name, index), (tag.address, index)]);
            }
            self.by_id.insert(id, index);
            self.by_address.insert(address.to_owned(), index);
            self.former_names.extend((!former.is_empty()).then_some((id, former)));
        }
    }

    #[inline]
    pub(super) fn index_of(&self, id: BackendId) -> Option<usize> {
        self.by_id.get(&id).copied()
    }

    pub(super) fn named(&self, name: &str) -> Option<usize> {
        self.by_name.get(name).copied()
    }

    pub(super) fn at_address(&self, address: &str) -> Option<usize> {
        self.by_address.get(address).copied()
    }

    /// The name decides. The address finds a backend that has been renamed.
    #[inline]
    pub(super) fn tagged(&self, tag: Tag) -> Option<usize> {
        self.by_tag.get(&tag.name).or_else(|| self.by_tag.get(&tag.address)).copied()
    }

    pub(super) fn former_names(&self, id: BackendId) -> &[String] {
        self.former_names.get(&id).map_or(&[], Vec::as_slice)
    }

    pub(super) fn address_of_departed(&self, id: BackendId) -> Option<&BackendAddress> {
        self.departed.get(&id).map(|departed| &*departed.address)
    }
}
