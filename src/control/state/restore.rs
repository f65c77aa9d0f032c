//! Turns the bytes of a state file back into pools. Any bytes will do: what cannot be trusted is
//! left out.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashSet;

use super::blocks::{self, Block, FIRST_LINE, Kind};
use super::dump::Description;
use super::records::{self, RECORD_BYTES};
use crate::balance::{
    BackendId, Binding, BindingTable, Entry, RestoredPool, SavedPool, SavedTable, Standing,
};
use crate::clock::{Time, WallClock};
use crate::control::discovery::SavedDiscovery;

/// Times are stored in tenths of a second and rounded up. A key must not seem to be in use now.
const ROUNDING: Duration = Duration::from_millis(100);
const BRIEF_STOP: Duration = Duration::from_secs(30);

/// What the process before has left.
#[derive(Default)]
pub(crate) struct Restored {
    pub pools: Vec<Arc<RestoredPool>>,
    pub discovery: SavedDiscovery,
    /// When that process was last known to be running.
    pub as_of: Time,
    /// Why some of it is missing, if any is.
    pub damage: Option<String>,
}

/// How the process before has ended, which decides how its times are read.
#[derive(Clone, Copy)]
struct Ending {
    at: Time,
    is_exact: bool,
}

pub(crate) fn restore(bytes: &[u8], is_upgrade: bool, clock: WallClock, now: Time) -> Restored {
    let (blocks, damaged) = blocks::read(bytes.strip_prefix(FIRST_LINE).unwrap_or(bytes));
    let descriptions = blocks.iter().rev().filter(|block| block.kind == Kind::Description);
    let mut descriptions = descriptions.map(|it| serde_json::from_slice::<Description>(it.payload));
    let (Some(description), Some(last)) = (descriptions.find_map(Result::ok), blocks.last()) else {
        return Restored {
            damage: Some("nothing in it can be read".into()),
            ..Restored::default()
        };
    };
    let is_complete =
        blocks.iter().any(|block| matches!(block.kind, Kind::Complete | Kind::Closed));
    let damage = match damaged {
        0 if is_complete => None,
        0 => Some("its end is missing".into()),
        _ => Some(format!("{damaged} of its {} bytes cannot be read", bytes.len())),
    };
    let ending =
        Ending { at: clock.time_at(last.written_at).min(now), is_exact: last.kind == Kind::Closed };

    let is_whole = damage.is_none();
    let is_current = is_upgrade || is_whole && ending.is_exact && now < ending.at + BRIEF_STOP;

    let mut by_table: HashMap<u64, Vec<&Block<'_>>> = HashMap::new();
    for block in &blocks {
        records::table_of(block)
            .into_iter()
            .for_each(|it| by_table.entry(it).or_default().push(block));
    }
    let restore_pool = |saved: SavedPool| {
        let filled = |table: &SavedTable| {
            let blocks = by_table.remove(&table.serial).unwrap_or_default();
            let count = blocks.iter().map(|block| block.payload.len() / RECORD_BYTES).sum();
            let table = BindingTable::restored(table, count, clock);
            fill(&table, &saved, &blocks, ending, (clock, now));
            Arc::new(table)
        };
        let tables = saved.tables.iter().map(filled).collect();
        Arc::new(RestoredPool { saved, tables, is_whole, is_current, is_upgrade })
    };
    let pools = description.pools.into_iter().map(restore_pool).collect();
    Restored { pools, discovery: description.discovery, as_of: ending.at, damage }
}

fn fill(
    table: &BindingTable,
    pool: &SavedPool,
    blocks: &[&Block<'_>],
    ending: Ending,
    (clock, now): (WallClock, Time),
) {
    let known: FxHashSet<BackendId> = pool.backend_ids().collect();
    let margin = if ending.is_exact { Duration::ZERO } else { pool.step() };
    let settle = |(digest, binding): Entry| {
        let last_seen = if binding.is_held() { ending.at } else { binding.seen };
        // An id that is not described could be given to another backend, so its keys expire.
        let seen = match known.contains(&binding.backend) {
            true => (last_seen + margin).min(now.before(ROUNDING)),
            false => Time::ZERO,
        };
        let since = binding.kept_since().map(|since| since.min(now));
        let standing = since.map_or(binding.standing, |since| Standing::Kept { since });
        let moved_from = binding.moved_from.filter(|former| known.contains(former));
        (digest, Binding { seen, standing, moved_from, ..binding.with_holds_of(None) })
    };
    let (at, mut entries) = (pool.lifetimes(now), Vec::new());
    for block in blocks {
        entries.clear();
        entries.extend(records::entries(block, clock).map(settle));
        table.restore(&entries, at);
    }
}
