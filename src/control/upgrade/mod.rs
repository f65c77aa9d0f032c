//! Upgrade in place. The old process starts the new one, and they talk over a socket pair:
//!
//! ```text
//! old                                      new
//!                                 <------  Started
//! the sockets, Offer, the state   ------>  builds its pools, probes what is new
//!                                 <------  Prepared, or Refused
//! Report                          ------>  begins to accept
//! stops accepting                 <------  Reply
//! Report, until it has no streams <----->  Reply
//! ```
//!
//! Until the first reply nothing has changed in the old process, so any failure ends only the new
//! one. [`offer`] and [`reporter`] are the old side; [`takeover`] and [`predecessors`] the new.

mod binary;
mod channel;
mod mailbox;
mod messages;
mod mirror;
mod offer;
mod predecessors;
mod reporter;
mod takeover;

pub(super) use binary::Binary;
pub(super) use offer::{Offering, Successor, offer};
pub(super) use predecessors::Predecessors;
pub(super) use takeover::{Inheritance, Takeover};
