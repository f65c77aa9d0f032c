//! Random numbers from the system.

use std::hash::{BuildHasher, RandomState};

/// 128 bits that nobody can guess.
pub(crate) fn bits() -> u128 {
    #[cfg(test)]
    if let Some(bits) = seeded::next() {
        return bits;
    }
    let mut bytes = [0; 16];
    if getrandom::fill(&mut bytes).is_ok() {
        return u128::from_le_bytes(bytes);
    }
    // The standard library's hash keys come from the same source, read earlier.
    let half = || u128::from(RandomState::new().hash_one(0));
    half() << 64 | half()
}

/// Tells things apart that outlive a process. It fits the numbers of any reader of JSON.
pub(crate) fn serial() -> u64 {
    bits() as u64 >> 11
}

/// Lets a simulation be run again from its seed.
#[cfg(test)]
pub(crate) mod seeded {
    use std::cell::Cell;

    use siphasher::sip128::SipHasher13;

    thread_local!(static STATE: Cell<Option<(u64, u64)>> = const { Cell::new(None) });

    /// From now on, this thread's numbers follow from `seed`.
    pub(crate) fn start(seed: u64) {
        STATE.set(Some((seed, 0)));
    }

    pub(super) fn next() -> Option<u128> {
        let (seed, count) = STATE.get()?;
        STATE.set(Some((seed, count + 1)));
        Some(SipHasher13::new_with_keys(seed, count).hash(&[]).as_u128())
    }
}
