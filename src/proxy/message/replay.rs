//! The start of a request's body, kept so that a small one can be sent again.

use bytes::Bytes;

use super::budget::{Buffer, Purpose};

#[derive(Default)]
pub(super) enum ReplayBuffer {
    Filling {
        copy: Buffer,
        room: usize,
    },
    Whole(Bytes),
    /// Something was not kept, so no further try is possible.
    #[default]
    Overflowed,
}

impl ReplayBuffer {
    pub(super) fn with_room(room: usize) -> Self {
        Self::Filling { copy: Buffer::new(Purpose::Replay), room }
    }

    pub(super) fn add(&mut self, piece: &[u8]) {
        let Self::Filling { copy, room } = self else { return };
        match copy.allowance(*room) {
            allowance if copy.len() + piece.len() <= allowance => copy.extend(piece, allowance),
            _ => *self = Self::Overflowed,
        }
    }

    /// All that was added, if it was all kept.
    pub(super) fn contents(&self) -> Option<Bytes> {
        match self {
            Self::Filling { copy, .. } => Some(Bytes::copy_from_slice(copy)),
            Self::Whole(bytes) => Some(bytes.clone()),
            Self::Overflowed => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::budget::{ASSURED_BYTES, in_use};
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
        assert_eq!(in_use(Purpose::Replay), 0);
    }
}
