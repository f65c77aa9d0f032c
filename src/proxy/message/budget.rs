//! Buffers whose memory counts against a budget of their worker.

use std::cell::Cell;
use std::ops::Deref;

/// What all of one worker's buffers of one purpose may hold together.
const WORKER_BYTES: usize = 64 << 20;
/// A buffer may always hold this much, so that large uploads cannot crowd out small ones.
pub(super) const ASSURED_BYTES: usize = 16 << 10;

thread_local!(static IN_USE: [Cell<usize>; 2] = const { [Cell::new(0), Cell::new(0)] });

#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Replay,
    ReadAhead,
}

/// It holds a copy, since a piece from hyper would keep the whole buffer that it was read into. It
/// must be dropped on its worker.
pub(super) struct Buffer(Vec<u8>, Purpose);

pub(super) fn in_use(purpose: Purpose) -> usize {
    IN_USE.with(|all| all[purpose as usize].get())
}

impl Buffer {
    pub(super) fn new(purpose: Purpose) -> Self {
        Self(Vec::new(), purpose)
    }

    /// The most that it may hold now, if its own limit is `room`.
    pub(super) fn allowance(&self, room: usize) -> usize {
        let others = in_use(self.1) - self.0.capacity();
        WORKER_BYTES.saturating_sub(others).max(ASSURED_BYTES).max(self.0.capacity()).min(room)
    }

    /// It grows by doubling, but no further than `allowance` unless the piece needs that.
    pub(super) fn extend(&mut self, piece: &[u8], allowance: usize) {
        let (needed, before) = (self.0.len() + piece.len(), self.0.capacity());
        if needed > before {
            self.0.reserve_exact((2 * before).min(allowance).max(needed) - self.0.len());
            IN_USE.with(|all| {
                all[self.1 as usize].update(|bytes| bytes + self.0.capacity() - before)
            });
        }
        self.0.extend_from_slice(piece);
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        IN_USE.with(|all| all[self.1 as usize].update(|bytes| bytes - self.0.capacity()));
    }
}
