//! mimalloc, behind a stack of freed blocks for each worker.
//!
//! mimalloc hands out all of a page's blocks before it reuses one, so each request would get memory
//! that has left the cache. Reusing the last block freed saves about 4% of a request's cost. Neither
//! jemalloc nor glibc's allocator did as well.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::NonNull;

use mimalloc::MiMalloc;

/// Small blocks are multiples of this size, and aligned to it.
const STEP: usize = 16;
/// The size of hyper's buffers.
const LARGEST: usize = 8 << 10;
const SPARE_BYTES: usize = 4 << 20;

/// A freed block, whose first bytes point to the one that was freed before it.
type Link = Option<NonNull<u8>>;

struct Spares {
    /// By size in steps.
    stacks: [Cell<Link>; LARGEST / STEP + 1],
    /// How many more bytes may be kept.
    room: Cell<usize>,
}

thread_local! {
    // With nothing to initialise or drop, it is usable at any point in a thread's life.
    static SPARES: Spares = const {
        Spares { stacks: [const { Cell::new(None) }; _], room: Cell::new(0) }
    };
}

/// The binary's allocator.
pub struct Allocator;

/// Frees this thread's spare blocks, and lets it keep new ones. A thread that never calls this keeps
/// none; one that does must call it often, and never end.
pub(crate) fn renew_spares() {
    SPARES.with(|spares| {
        for size in (STEP..=LARGEST).step_by(STEP) {
            let Ok(layout) = Layout::from_size_align(size, STEP) else { continue };
            while let Some(block) = spares.pop(layout) {
                // SAFETY: every spare block came from mimalloc with its stack's layout.
                unsafe { MiMalloc.dealloc(block.as_ptr(), layout) };
            }
        }
        spares.room.set(SPARE_BYTES);
    });
}

/// What is really allocated for `layout`, if it is small.
#[inline]
fn small(layout: Layout) -> Option<Layout> {
    let is_small = layout.size() <= LARGEST && layout.align() <= STEP;
    is_small.then(|| Layout::from_size_align(layout.size().next_multiple_of(STEP), STEP).ok())?
}

impl Spares {
    #[inline]
    fn pop(&self, layout: Layout) -> Link {
        let stack = &self.stacks[layout.size() / STEP];
        let block = stack.get()?;
        // SAFETY: `push` wrote a link here, and nobody has had the block since.
        stack.set(unsafe { block.cast::<Link>().read() });
        self.room.update(|room| room + layout.size());
        Some(block)
    }

    /// False if there is no room for it.
    ///
    /// # Safety
    ///
    /// The block must be unused, and have come from mimalloc with this layout from [`small`].
    #[inline]
    unsafe fn push(&self, block: *mut u8, layout: Layout) -> bool {
        let Some(room) = self.room.get().checked_sub(layout.size()) else { return false };
        self.room.set(room);
        let below = self.stacks[layout.size() / STEP].replace(NonNull::new(block));
        // SAFETY: the block is ours, and a step is large and aligned enough for a link.
        unsafe { block.cast::<Link>().write(below) };
        true
    }
}

// SAFETY: every block comes from mimalloc, with a layout that depends only on the caller's and is at
// least as large and as aligned. It goes back with the same one, or is given to one new owner.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let small = small(layout);
        match small.and_then(|small| SPARES.with(|spares| spares.pop(small))) {
            Some(block) => block.as_ptr(),
            // SAFETY: the caller's size is not zero.
            None => unsafe { MiMalloc.alloc(small.unwrap_or(layout)) },
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's size is not zero.
        unsafe { MiMalloc.alloc_zeroed(small(layout).unwrap_or(layout)) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let small = small(layout);
        // SAFETY: the caller gives the block up, and it was allocated with this same layout.
        unsafe {
            if !small.is_some_and(|small| SPARES.with(|spares| spares.push(block, small))) {
                MiMalloc.dealloc(block, small.unwrap_or(layout));
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller vouches for the block and the size. Between two layouts that are not
        // small, mimalloc sees just what the caller does.
        unsafe {
            let new = Layout::from_size_align_unchecked(size, old.align());
            if small(old).is_none() && small(new).is_none() {
                return MiMalloc.realloc(block, old, size);
            }
            let moved = self.alloc(new);
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, old.size().min(size));
                self.dealloc(block, old);
            }
            moved
        }
    }
}

#[cfg(test)]
#[allow(clippy::undocumented_unsafe_blocks)]
mod tests {
    use super::*;

    #[test]
    fn only_a_thread_that_asks_keeps_spares_and_only_so_many() {
        let layout = Layout::from_size_align(LARGEST - 3, 1).unwrap();
        let churn = |count| unsafe {
            let blocks: Vec<_> = (0..count).map(|_| Allocator.alloc(layout)).collect();
            blocks.iter().for_each(|&block| Allocator.dealloc(block, layout));
            blocks
        };
        let top = || SPARES.with(|spares| spares.stacks[LARGEST / STEP].get().map(NonNull::as_ptr));
        churn(3);
        assert_eq!(top(), None);
        renew_spares();
        let first = churn(3);
        assert_eq!(churn(2), [first[2], first[1]]);
        let many = churn(1000);
        assert_eq!(top(), Some(many[SPARE_BYTES / LARGEST - 1]));
        renew_spares();
        assert_eq!(top(), None);
    }

    #[test]
    fn blocks_stay_aligned_apart_and_whole_as_they_grow_and_shrink() {
        renew_spares();
        let sizes = [1, 15, 16, 17, 1000, LARGEST, LARGEST + 1, 100_000];
        let mut held = Vec::new();
        for (align, from, to) in [1, 8, 16, 128]
            .into_iter()
            .flat_map(|align| sizes.map(|from| sizes.map(|to| (align, from, to))))
            .flatten()
        {
            let (old, mark) = (Layout::from_size_align(from, align).unwrap(), held.len() as u8);
            unsafe {
                let block = Allocator.alloc_zeroed(old);
                assert!(std::slice::from_raw_parts(block, from).iter().all(|&byte| byte == 0));
                block.write_bytes(mark, from);
                let block = Allocator.realloc(block, old, to);
                block.add(from.min(to)).write_bytes(mark, to.saturating_sub(from));
                held.push((block, Layout::from_size_align(to, align).unwrap(), mark));
            }
        }
        for (block, layout, mark) in held {
            assert_eq!(block.addr() % layout.align(), 0);
            let bytes = unsafe { std::slice::from_raw_parts(block, layout.size()) };
            assert!(bytes.iter().all(|&byte| byte == mark), "{layout:?}");
            unsafe { Allocator.dealloc(block, layout) };
        }
    }
}
