//! Stickler among real programs, each started on loopback by the test that needs it.
//! A program that is missing fails the test. Run with `cargo test --test real`.

#![allow(clippy::unwrap_used)]

#[path = "../harness/mod.rs"]
mod harness;

mod apps;
mod certificates;
mod clients;
mod conformance;
mod crowd;
mod deploy;
mod dns;
mod fleet;
mod hosts;
mod kubernetes;
mod layer4;
mod monitoring;
mod page;
mod peers;
mod programs;
mod soak;
mod state;
mod store_faults;
mod store_topologies;
