//! What a run of probe results does to a backend's status. The probes are sent by `control`.

use std::fmt::Display;

use super::backend::Backend;
use super::health::Status;
use crate::clock::Time;
use crate::config;

pub(crate) struct ProbeFailure<C> {
    pub cause: C,
    /// Nothing listens on the port.
    pub was_refused: bool,
}

/// Probes in a row that contradict one backend's status. Its prober owns this.
#[derive(Default)]
pub(crate) struct ProbeStreak {
    length: u16,
    /// When the first of them began.
    began: Time,
    /// When that status began. Real traffic can change it too, and then the count starts again.
    against: Time,
}

impl ProbeStreak {
    pub(crate) fn record(
        &mut self,
        result: Result<(), ProbeFailure<impl Display>>,
        backend: &Backend,
        settings: &config::Pool,
        (began, now): (Time, Time),
    ) {
        let (health, fail_open) = (backend.health(), &backend.pool.fail_open);
        let is_same_status = std::mem::replace(&mut self.against, health.since()) == self.against;
        let before = if is_same_status { self.length } else { 0 };
        self.began = if before == 0 { began } else { self.began };
        let count = before.saturating_add(1);
        self.length = 0;
        match (result, health.status()) {
            (Ok(()), Status::Up) => fail_open.note_pass(health, before > 0, settings, (began, now)),
            (Ok(()), Status::New) => backend.mark_up("it passed its first probe", settings, now),
            // A frozen process accepts connections too.
            (Ok(()), Status::Silent) if !settings.health.sends_request() => {}
            (Ok(()), _) if count < settings.health.rise.get() => self.length = count,
            (Ok(()), _) => {
                backend.mark_up(format_args!("{count} good probes in a row"), settings, now)
            }
            (Err(_), Status::Up) if count < settings.health.fall.get() => {
                self.length = count;
                // A fault that all backends shared may have returned.
                fail_open.extend_grace(settings, now);
            }
            (Err(ProbeFailure { cause, .. }), Status::Up) => {
                fail_open.note_down(&backend.state.health, Some(self.began), settings, now);
                let cause = format_args!("{count} failed probes in a row, the last: {cause}");
                backend.set_status(Status::Down, cause, now);
            }
            // The process is gone, so a connection will now mean that a new one has started.
            (Err(ProbeFailure { cause, was_refused: true }), Status::Silent) => {
                backend.set_status(Status::Down, cause, now)
            }
            (Err(_), _) => {}
        }
    }
}
