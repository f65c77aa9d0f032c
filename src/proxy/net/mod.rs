//! Sockets, timers and wake-ups, with no knowledge of what flows through them.

mod bell;
pub(crate) mod descriptors;
mod outbox;
#[cfg(test)]
pub(super) mod pair;
#[cfg_attr(not(target_os = "linux"), path = "no_pipe.rs")]
mod pipe;
mod pump;
pub(crate) mod socket;
mod stream;
mod system;
mod tcp;
#[cfg(test)]
mod tests;
mod timer;

pub(super) use bell::{Bell, Listening};
pub(super) use outbox::{end_of_round, run_courier};
pub(super) use pipe::close_spare_pipes;
pub(super) use pump::Pump;
pub(crate) use stream::Stream;
pub(super) use stream::with_scratch;
pub(super) use tcp::Tcp;
pub(super) use timer::Timer;
