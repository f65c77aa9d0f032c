//! A key's order of backends. The owner costs nothing; the rest is worked out when asked for.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::backend::{Backend, Index, active};
use super::hash::{murmur3_128, scramble};
use super::layout::{Indices, Layout, Position, unit_interval};

/// Yields the index of every backend that has weight, once, owner first.
pub(crate) struct Order<'a> {
    position: Position,
    backends: &'a [Backend],
    /// How many of them have weight.
    active: usize,
    layout: Option<&'a dyn Layout>,
    owner_given: bool,
    rest: Option<Rest<'a>>,
}

struct Rest<'a> {
    candidates: Indices<'a>,
    given: Vec<bool>,
    left: usize,
}

impl<'a> Order<'a> {
    pub(super) fn new(
        position: Position,
        (backends, active): (&'a [Backend], usize),
        layout: Option<&'a dyn Layout>,
    ) -> Self {
        Self { position, backends, active, layout, owner_given: false, rest: None }
    }

    fn rest(&self) -> Rest<'a> {
        let (Position { point, owner }, backends) = (self.position, self.backends);
        let successors = self.layout.and_then(|layout| layout.successors(point));
        // The lot also picks up a backend that is too light to have a point of its own.
        let lot = std::iter::once_with(move || by_lot(point, backends)).flatten();
        let mut given = vec![false; backends.len()];
        given[owner] = true;
        Rest {
            candidates: Box::new(successors.into_iter().flatten().chain(lot)),
            given,
            left: self.active - 1,
        }
    }
}

impl Iterator for Order<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        if !std::mem::replace(&mut self.owner_given, true) {
            return Some(self.position.owner);
        }
        if self.rest.is_none() {
            self.rest = Some(self.rest());
        }
        let Rest { candidates, given, left } = self.rest.as_mut()?;
        *left = left.checked_sub(1)?;
        candidates.map(usize::from).find(|&index| !std::mem::replace(&mut given[index], true))
    }
}

/// Weighted rendezvous hashing of the point with each name, so that the keys of a backend that
/// fails spread over all the others in proportion to their weights.
fn by_lot(point: u64, backends: &[Backend]) -> impl Iterator<Item = Index> {
    earliest_first(active(backends).map(move |(index, backend)| {
        let draw = unit_interval(scramble(point ^ murmur3_128(backend.name.as_bytes()) as u64));
        (-libm::log(draw) / f64::from(backend.weight), &backend.name, index)
    }))
}

/// Sorts `(time, tie-break, backend)` lazily: callers seldom want more than two or three.
pub(super) fn earliest_first<T: Ord>(
    arrivals: impl Iterator<Item = (f64, T, Index)>,
) -> impl Iterator<Item = Index> {
    // Positive floats order as their bits do.
    let mut heap: BinaryHeap<_> =
        arrivals.map(|(time, tie, index)| Reverse((time.to_bits(), tie, index))).collect();
    std::iter::from_fn(move || heap.pop().map(|Reverse((_, _, index))| index))
}
