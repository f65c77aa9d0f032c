//! `arcs`: the ring cut into 2^20 equal arcs, each won by weighted rendezvous.
//!
//! Every backend visits all the arcs in an order of its own, at a speed set by its weight. An arc's
//! order of backends is their order of arrival, ties by name. No backend's walk depends on
//! another's, so a change to one moves no key between two others. Walking forward fills the owner
//! table in about `2^20 × ln N` steps; walking backward ranks the backends for one arc.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::iter::{once, once_with};
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use super::backend::{Backend, Index, active_by_name};
use super::hash::{Hash, murmur3_128};
use super::layout::{Indices, Key, Layout, Position, Space, table_space};
use super::order::earliest_first;

const ARC_BITS: u32 = 20;
const ARCS: u32 = 1 << ARC_BITS;
const HALF_BITS: u32 = ARC_BITS / 2;
const HALF_MASK: u32 = (1 << HALF_BITS) - 1;
const UNOWNED: Index = Index::MAX;
/// Fewer backends are ranked in less time than a read of a second table takes.
const LARGE_POOL: usize = 32;

pub(super) struct Arcs {
    hash: Hash,
    classes: Vec<WeightClass>,
    owners: Vec<Index>,
    /// In a large pool: each arc's second backend, from when it is first asked for.
    seconds: Vec<AtomicU16>,
}

/// Backends of one weight take each step at the same time, so one logarithm serves them all.
struct WeightClass {
    weight: f64,
    /// In order of name.
    walkers: Vec<Walker>,
}

#[derive(Clone, Copy)]
struct Walker {
    walk: Walk,
    name_rank: u16,
    index: Index,
}

/// A permutation of the arcs: a four-round Feistel network keyed by a backend's name.
#[derive(Clone, Copy)]
struct Walk([u32; 4]);

impl Walk {
    fn of(name: &str) -> Self {
        let hash = murmur3_128(name.as_bytes());
        Self([0, 32, 64, 96].map(|shift| (hash >> shift) as u32))
    }

    fn round(half: u32, key: u32) -> u32 {
        let mixed = (half ^ key).wrapping_mul(0x9e37_79b1);
        (mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b) >> (32 - HALF_BITS)
    }

    fn arc_at(self, step: u32) -> u32 {
        let (mut left, mut right) = (step >> HALF_BITS, step & HALF_MASK);
        for key in self.0 {
            (left, right) = (right, left ^ Self::round(right, key));
        }
        left << HALF_BITS | right
    }

    fn step_at(self, arc: u32) -> u32 {
        let (mut left, mut right) = (arc >> HALF_BITS, arc & HALF_MASK);
        for key in self.0.into_iter().rev() {
            (left, right) = (right ^ Self::round(left, key), left);
        }
        left << HALF_BITS | right
    }
}

impl WeightClass {
    /// `libm` gives the same bits on every platform; the system's logarithm does not.
    fn time_of(&self, step: u32) -> f64 {
        -libm::log(1.0 - (f64::from(step) + 0.5) / f64::from(ARCS)) / self.weight
    }

    fn first_at(&self, arc: u32, except: Index) -> Option<(u64, u16, Index)> {
        let walkers = self.walkers.iter().filter(|walker| walker.index != except);
        let steps = walkers.map(|w| (w.walk.step_at(arc), w.name_rank, w.index));
        steps.min().map(|(step, rank, index)| (self.time_of(step).to_bits(), rank, index))
    }
}

fn first_at(classes: &[WeightClass], arc: u32, except: Index) -> Index {
    let first = classes.iter().filter_map(|class| class.first_at(arc, except)).min();
    first.map_or(UNOWNED, |(_, _, index)| index)
}

impl Arcs {
    pub(super) fn new(hash: Hash, backends: &[Backend]) -> Self {
        let mut by_weight: BTreeMap<u32, Vec<Walker>> = BTreeMap::new();
        for (name_rank, (index, backend)) in (0..).zip(active_by_name(backends)) {
            let walker = Walker { walk: Walk::of(&backend.name), name_rank, index };
            by_weight.entry(backend.weight).or_default().push(walker);
        }
        let classes: Vec<WeightClass> = by_weight
            .into_iter()
            .map(|(weight, walkers)| WeightClass { weight: weight.into(), walkers })
            .collect();

        let mut owners = walk_forward(&classes);
        for (arc, owner) in (0..).zip(&mut owners).filter(|(_, owner)| **owner == UNOWNED) {
            *owner = first_at(&classes, arc, UNOWNED);
        }
        let is_large = classes.iter().map(|class| class.walkers.len()).sum::<usize>() >= LARGE_POOL;
        let seconds = (0..if is_large { ARCS } else { 0 }).map(|_| UNOWNED.into()).collect();
        Self { hash, classes, owners, seconds }
    }

    /// While a backend is down, each request for its keys asks this.
    fn second_at(&self, arc: u32) -> Option<Index> {
        let second = self.seconds.get(arc as usize)?;
        if second.load(Relaxed) == UNOWNED {
            second.store(first_at(&self.classes, arc, self.owners[arc as usize]), Relaxed);
        }
        Some(second.load(Relaxed))
    }
}

/// Lets all backends walk until so few arcs are left that asking each backend about each of them
/// is cheaper than stumbling on them.
fn walk_forward(classes: &[WeightClass]) -> Vec<Index> {
    let walkers: usize = classes.iter().map(|class| class.walkers.len()).sum();
    if let ([class], 1) = (classes, walkers) {
        return vec![class.walkers[0].index; ARCS as usize];
    }
    let mut owners = vec![UNOWNED; ARCS as usize];
    let mut unowned = owners.len();
    let turn = |class: usize, step| Reverse((classes[class].time_of(step).to_bits(), class, step));
    let mut turns: BinaryHeap<_> = (0..classes.len()).map(|class| turn(class, 0)).collect();
    let mut arriving: Vec<(Walker, u32)> = Vec::new();

    while unowned * walkers > owners.len() {
        let Some(&Reverse((now, ..))) = turns.peek() else { break };
        arriving.clear();
        while let Some(mut next) = turns.peek_mut().filter(|next| next.0.0 == now) {
            let Reverse((_, class, step)) = *next;
            let tied = !arriving.is_empty();
            arriving.extend(classes[class].walkers.iter().map(|&walker| (walker, step)));
            if tied {
                arriving.sort_unstable_by_key(|(walker, _)| walker.name_rank);
            }
            *next = turn(class, step + 1);
        }
        for &(walker, step) in &arriving {
            let owner = &mut owners[walker.walk.arc_at(step) as usize];
            // Without a branch: whether the arc is free cannot be predicted.
            let free = *owner == UNOWNED;
            *owner = std::hint::select_unpredictable(free, walker.index, *owner);
            unowned -= usize::from(free);
        }
    }
    owners
}

fn arc_of(point: u64) -> u32 {
    (point >> (64 - ARC_BITS)) as u32
}

impl Layout for Arcs {
    fn locate(&self, key: Key<'_>) -> Position {
        let point = self.hash.of(key.bytes());
        Position::new(point, self.owners[arc_of(point) as usize])
    }

    fn successors(&self, point: u64) -> Option<Indices<'_>> {
        let arc = arc_of(point);
        let arrivals = self.classes.iter().flat_map(move |class| {
            let time = move |walker: &Walker| class.time_of(walker.walk.step_at(arc));
            class.walkers.iter().map(move |walker| (time(walker), walker.name_rank, walker.index))
        });
        let all = once_with(move || earliest_first(arrivals)).flatten();
        Some(Box::new(once(self.owners[arc as usize]).chain(self.second_at(arc)).chain(all)))
    }

    fn space(&self) -> Space<'_> {
        table_space(&self.owners)
    }

    fn table_bytes(&self) -> usize {
        size_of_val(&self.owners[..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walk_runs_backward() {
        let walk = Walk::of("a");
        assert!((0..ARCS).all(|step| walk.step_at(walk.arc_at(step)) == step));
    }

    #[test]
    fn the_table_holds_the_first_arrival_at_each_arc() {
        let weights = [("e", 1), ("d", 1), ("c", 2), ("b", 0), ("a", 7), ("f", 2)];
        let backends = weights.map(|(name, weight)| Backend::new(name).with_weight(weight));
        let arcs = Arcs::new(Hash::Murmur3, &backends);
        for arc in (0..ARCS).step_by(7) {
            let first = arcs.successors(u64::from(arc) << 44).unwrap().next();
            assert_eq!(first, Some(arcs.owners[arc as usize]), "arc {arc}");
        }
    }
}
