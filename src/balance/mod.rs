//! Which backend serves a request now. Nothing here touches a socket or reads a clock.
//!
//! Selection has two layers. A key that has a *binding* goes where that says: it was pinned in its
//! cookie, learned from a response, or kept from an earlier placement. Any other key goes to its
//! *home*, the first backend in its order that can take it. Start reading at [`select`].

mod assign;
mod backend;
mod bindings;
mod census;
mod decision;
mod drain;
mod explain;
mod fleet;
mod health;
mod history;
mod home;
pub(crate) mod key;
mod learn;
mod link;
mod membership;
mod migration;
mod pool;
mod pool_state;
mod probes;
mod readiness;
mod reconcile;
mod resume;
mod save;
mod saved;
mod select;
mod spread;
mod stats;
mod successor;
mod table;
#[cfg(test)]
mod tests;

pub(crate) use backend::{Backend, Member, Readiness, Transport};
pub(crate) use explain::Explanation;
pub(crate) use fleet::{Fleet, Peer, PeerMembers, Release};
pub(crate) use health::{Attempt, Fault, Status};
pub(crate) use history::Rebalance;
pub(crate) use link::{Claim, Inbox, Purpose, StoreLink};
pub(crate) use pool::{Pool, PoolSpec};
pub(crate) use pool_state::Exchange;
pub(crate) use probes::{ProbeFailure, ProbeStreak};
pub(crate) use reconcile::StoredBinding;
pub(crate) use saved::{RestoredPool, SavedPool};
pub(crate) use select::{Request, Selection};
pub(crate) use spread::gcd;
pub(crate) use stats::{BackendCounters, EVICTIONS, MoveReason, Outcome, PoolCounters};
pub(crate) use table::{
    BackendId, Binding, BindingTable, Digest, Entry, Follower, Hold, HoldKind, Kind, Lifetimes,
    SavedTable, Scan, Standing, Version,
};
