//! Which backend owns a key, and which come after it.
//!
//! A [`Placement`] is pure: no socket, clock or file goes into it. The same algorithm and backends
//! give the same answer in every process, release and platform, so an application can compute
//! owners for itself.
//!
//! ```
//! use stickler::placement::{Algorithm, Backend, Placement};
//!
//! let three = Placement::new(Algorithm::default(), ["a", "b", "c"].map(Backend::new))?;
//! let four = Placement::new(Algorithm::default(), ["a", "b", "c", "d"].map(Backend::new))?;
//!
//! let owner = four.owner("alice").name();
//! assert!(owner == "d" || owner == three.owner("alice").name());
//!
//! let diff = three.diff(&four).expect("hashed placements have a key space");
//! assert!((diff.moved() - 0.25).abs() < 0.005);
//! # Ok::<(), stickler::placement::Error>(())
//! ```

mod algorithm;
mod arcs;
mod backend;
mod buckets;
mod circle;
mod diff;
mod error;
mod hash;
mod layout;
mod order;
mod peers;
mod ranges;
mod ring;

use std::fmt;
use std::net::IpAddr;

pub use algorithm::Algorithm;
pub use backend::Backend;
pub use diff::{Diff, Flow, ShareChange};
pub use error::Error;
pub use hash::{Hash, KeyHasher};

pub(crate) use backend::MAX_WEIGHT;
pub(crate) use diff::Tally;
pub(crate) use layout::{Key, Position};
pub(crate) use order::Order;

use layout::Layout;

/// The most backends that one placement holds.
pub(crate) const MAX_BACKENDS: usize = 10_000;

/// Gives every key an order of backends, owner first.
pub struct Placement {
    algorithm: Algorithm,
    backends: Vec<Backend>,
    active: usize,
    layout: Box<dyn Layout>,
    shares: Option<Vec<f64>>,
}

impl Placement {
    /// Lays the backends out.
    ///
    /// # Errors
    ///
    /// If a name is repeated, no backend has weight, a limit is passed, or the algorithm cannot
    /// honour what a backend asks for.
    pub fn new(
        algorithm: Algorithm,
        backends: impl IntoIterator<Item = Backend>,
    ) -> Result<Self, Error> {
        let backends: Vec<Backend> = backends.into_iter().collect();
        algorithm.validate(&backends)?;
        let layout = algorithm.lay_out(&backends);
        let shares = layout.space().shares(backends.len());
        let active = backend::active(&backends).count();
        Ok(Self { algorithm, backends, active, layout, shares })
    }

    /// The algorithm that this placement was built with.
    pub fn algorithm(&self) -> &Algorithm {
        &self.algorithm
    }

    /// The backends as they were given, those without weight included.
    pub fn backends(&self) -> &[Backend] {
        &self.backends
    }

    /// The backend that owns `key`.
    pub fn owner(&self, key: impl AsRef<[u8]>) -> &Backend {
        &self.backends[self.locate(Key::Text(key.as_ref())).owner]
    }

    /// The backend that owns a client address. Only [`Algorithm::Haproxy`] places an address
    /// elsewhere than its usual text.
    pub fn owner_of_address(&self, address: IpAddr) -> &Backend {
        let address = address.to_canonical();
        &self.backends[self.locate(Key::Address(address, address.to_string().as_bytes())).owner]
    }

    /// Every backend that has weight, once each, in the order in which `key` falls back on them.
    pub fn order(&self, key: impl AsRef<[u8]>) -> impl Iterator<Item = &Backend> {
        let position = self.locate(Key::Text(key.as_ref()));
        self.order_at(position).map(|index| &self.backends[index])
    }

    /// Each backend's exact share of the key space, in the order of [`Self::backends`].
    /// `None` for [`Algorithm::Ranges`], which has no key space to measure.
    pub fn shares(&self) -> Option<&[f64]> {
        self.shares.as_deref()
    }

    /// What going from this placement to `next` moves. `None` if either is [`Algorithm::Ranges`].
    pub fn diff(&self, next: &Placement) -> Option<Diff> {
        diff::between(self, next)
    }

    /// A digest of all that decides where keys go: equal fingerprints mean equal placement.
    pub fn fingerprint(&self) -> u64 {
        self.algorithm.fingerprint(&self.backends)
    }

    pub(crate) fn locate(&self, key: Key<'_>) -> Position {
        self.layout.locate(key)
    }

    /// The order of the key at `position`, as indices into [`Self::backends`].
    pub(crate) fn order_at(&self, position: Position) -> Order<'_> {
        Order::new(position, (&self.backends, self.active), Some(&*self.layout))
    }

    /// An order for something that has no key: `position.owner`, then the rest by weighted lot.
    pub(crate) fn order_by_lot(&self, position: Position) -> Order<'_> {
        Order::new(position, (&self.backends, self.active), None)
    }

    /// Each backend's weight over the total weight.
    pub(crate) fn fair_shares(&self) -> Vec<f64> {
        let total: f64 = self.backends.iter().map(|backend| f64::from(backend.weight)).sum();
        self.backends.iter().map(|backend| f64::from(backend.weight) / total).collect()
    }

    /// The bytes that lookups read from.
    pub(crate) fn table_bytes(&self) -> usize {
        self.layout.table_bytes()
    }
}

impl fmt::Debug for Placement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Placement")
            .field("algorithm", &self.algorithm)
            .field("backends", &self.backends)
            .finish_non_exhaustive()
    }
}
