//! Sockets, timers and wake-ups, with no knowledge of what flows through them.

mod alarms;
pub(crate) mod descriptors;
mod notify;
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
mod write_batch;

pub(super) use alarms::Alarms;
pub(super) use notify::{LocalNotify, Subscription};
pub(super) use pipe::close_spare_pipes;
pub(super) use pump::Pump;
pub(crate) use stream::Stream;
pub(super) use stream::with_scratch;
pub(super) use tcp::Tcp;
pub(super) use timer::Timer;
pub(super) use write_batch::{Batching, end_of_round, run_flusher};
