//! The start of a request's body, kept so that a small one can be sent again.

use std::cell::Cell;

use bytes::Bytes;

/// What all of one worker's buffers may hold together.
const WORKER_BYTES: usize = 64 << 20;
/// A buffer may always hold this much, so that large uploads cannot take retries from small ones.
const ASSURED_BYTES: usize = 16 << 10;

thread_local!(static IN_USE: Cell<usize> = const { Cell::new(0) });

#[derive(Default)]
pub(super) enum ReplayBuffer {
    Filling {
        copy: Charged,
        room: usize,
    },
    Whole(Bytes),
    /// Something was not kept, so no further try is possible.
    #[default]
    Overflowed,
}

/// A copy, since a piece from hyper would keep the whole buffer that it was read into. Its capacity
/// counts in [`IN_USE`].
pub(super) struct Charged(Vec<u8>);

impl Drop for Charged {
    fn drop(&mut self) {
        IN_USE.set(IN_USE.get() - self.0.capacity());
    }
}

impl ReplayBuffer {
    pub(super) fn with_room(room: usize) -> Self {
        Self::Filling { copy: Charged(Vec::new()), room }
    }

    pub(super) fn add(&mut self, piece: &[u8]) {
        let Self::Filling { copy: Charged(copy), room } = self else { return };
        let (needed, others) = (copy.len() + piece.len(), IN_USE.get() - copy.capacity());
        if needed > copy.capacity() {
            let allowed = WORKER_BYTES.saturating_sub(others).max(ASSURED_BYTES).min(*room);
            if needed > allowed {
                *self = Self::Overflowed;
                return;
            }
            copy.reserve_exact((2 * copy.capacity()).clamp(needed, allowed) - copy.len());
            IN_USE.set(others + copy.capacity());
        }
        copy.extend_from_slice(piece);
    }

    /// All that was added, if it was all kept.
    pub(super) fn contents(&self) -> Option<Bytes> {
        match self {
            Self::Filling { copy, .. } => Some(Bytes::copy_from_slice(&copy.0)),
            Self::Whole(bytes) => Some(bytes.clone()),
            Self::Overflowed => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holding(bytes: usize, room: usize) -> ReplayBuffer {
        let mut buffer = ReplayBuffer::with_room(room);
        (0..bytes / 1024).for_each(|_| buffer.add(&[7; 1024]));
        buffer
    }

    #[test]
    fn a_buffer_keeps_all_or_nothing() {
        assert_eq!(holding(68 << 10, 68 << 10).contents().unwrap(), vec![7; 68 << 10]);
        assert_eq!(holding(69 << 10, 68 << 10).contents(), None);
    }

    #[test]
    fn large_buffers_share_the_workers_budget_and_give_it_back() {
        let large: Vec<_> = (0..20).map(|_| holding(4 << 20, 4 << 20)).collect();
        assert_eq!(large.iter().filter_map(ReplayBuffer::contents).count(), 16);
        assert!(holding(ASSURED_BYTES, 4 << 20).contents().is_some());
        drop(large);
        assert_eq!(IN_USE.get(), 0);
    }
}
