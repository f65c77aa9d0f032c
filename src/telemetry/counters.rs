//! Counters that each worker keeps for itself and a scrape adds up, so that counting a request
//! takes no locked instruction and shares no cache line.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_utils::CachePadded;

use crate::clock::{AtomicTime, Time};

/// Up to this many workers, reading the others' counters costs too little to matter.
const FEW_WORKERS: usize = 4;
const RECENT: Duration = Duration::from_millis(2);

/// A worker's number, from 0.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct WorkerId(pub usize);

pub(crate) struct PerWorker<T>(Box<[CachePadded<T>]>);

impl<T: Default> PerWorker<T> {
    pub(crate) fn new(workers: usize) -> Self {
        Self((0..workers).map(|_| CachePadded::default()).collect())
    }

    pub(crate) fn of(&self, worker: WorkerId) -> &T {
        &self.0[worker.0]
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|shard| &**shard)
    }

    pub(crate) fn sum(&self, counter: impl Fn(&T) -> &Counter) -> u64 {
        self.0.iter().map(|shard| counter(shard).get()).sum()
    }

    /// As [`Self::sum`], for a worker that asks at each request. Each read of another worker's
    /// counter makes that one's next write slow, so their part may be a moment old.
    pub(crate) fn recent_sum(
        &self,
        (worker, now): (WorkerId, Time),
        parts: impl Fn(&T) -> (&Counter, &OthersSum),
    ) -> u64 {
        let (own, OthersSum { sum, expires }) = parts(self.of(worker));
        if self.0.len() <= FEW_WORKERS || expires.get() <= now {
            let others = self.iter().enumerate().filter(|&(number, _)| number != worker.0);
            sum.0.store(others.map(|(_, shard)| parts(shard).0.get()).sum(), Relaxed);
            expires.set(now + RECENT);
        }
        own.get() + sum.get()
    }

    pub(crate) fn merge<K: Copy + Ord>(&self, tally: impl Fn(&T) -> &Tally<K>) -> BTreeMap<K, u64> {
        let mut merged = BTreeMap::new();
        for (label, count) in self.0.iter().flat_map(|shard| tally(shard).counts()) {
            *merged.entry(label).or_default() += count;
        }
        merged
    }
}

/// Read by anyone, but written by one thread only.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    pub(crate) fn subtract(&self, amount: u64) {
        self.add(amount.wrapping_neg());
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// What one worker last read of a counter on all the others.
#[derive(Default)]
pub(crate) struct OthersSum {
    sum: Counter,
    expires: AtomicTime,
}

/// Counters by label, in a list that only grows. The common label comes first, as it is seen first.
pub(crate) struct Tally<K> {
    label: OnceLock<K>,
    count: Counter,
    next: OnceLock<Box<Self>>,
}

impl<K> Default for Tally<K> {
    fn default() -> Self {
        Self { label: OnceLock::new(), count: Counter::default(), next: OnceLock::new() }
    }
}

impl<K: Copy + Eq> Tally<K> {
    #[inline]
    pub(crate) fn count(&self, label: K) {
        let mut tally = self;
        while *tally.label.get_or_init(|| label) != label {
            tally = tally.next.get_or_init(Box::default);
        }
        tally.count.add(1);
    }

    fn counts(&self) -> impl Iterator<Item = (K, u64)> {
        std::iter::successors(Some(self), |tally| tally.next.get().map(Box::as_ref))
            .filter_map(|tally| Some((*tally.label.get()?, tally.count.get())))
    }
}

/// Upper bounds in microseconds.
pub(crate) const BUCKETS: [u64; 16] = [
    500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 5_000_000, 10_000_000, 30_000_000, 60_000_000,
];

#[derive(Default)]
pub(crate) struct Histogram {
    pub micros: Counter,
    /// Not cumulative. The last one is past every bound.
    pub counts: [Counter; BUCKETS.len() + 1],
}

impl Histogram {
    pub(crate) fn observe(&self, duration: Duration) {
        let micros = duration.as_micros() as u64;
        self.micros.add(micros);
        self.counts[BUCKETS.iter().take_while(|&&bound| bound < micros).count()].add(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn among_many_workers_only_the_others_part_of_a_sum_is_old() {
        let all: PerWorker<(Counter, OthersSum)> = PerWorker::new(FEW_WORKERS + 1);
        let sum =
            |micros| all.recent_sum((WorkerId(0), Time::from_micros(micros)), |it| (&it.0, &it.1));
        all.iter().for_each(|shard| shard.0.add(1));
        assert_eq!(sum(0), 5);
        all.iter().for_each(|shard| shard.0.add(1));
        assert_eq!([sum(1999), sum(2000)], [6, 10]);
    }
}
