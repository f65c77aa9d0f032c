//! Monotonic time as a plain number, so that logic takes it as an argument and atomics hold it.

use std::ops::Add;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

/// The clock starts here, so that [`Time::ZERO`] is before anything that happens, and before any
/// time that a replica can tell of: no duration in the config is longer than a year.
const START: Duration = Duration::from_secs(400 * 24 * 60 * 60);

/// Microseconds on this process's monotonic clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(u64);

impl Time {
    pub(crate) const ZERO: Self = Self(0);
    pub(crate) const NEVER: Self = Self(u64::MAX);

    pub(crate) fn now() -> Self {
        Self::ZERO + (START + ORIGIN.elapsed())
    }

    pub(crate) const fn from_micros(micros: u64) -> Self {
        Self(micros)
    }

    pub(crate) const fn micros(self) -> u64 {
        self.0
    }

    /// Zero if `earlier` is not.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    /// No earlier than [`Self::ZERO`].
    pub(crate) fn before(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub((Self::ZERO + duration).0))
    }

    pub(crate) fn rounded_down(self, step: Duration) -> Self {
        Self(self.0 - self.0 % (step.as_micros() as u64).max(1))
    }

    pub(crate) fn instant(self) -> tokio::time::Instant {
        const THIRTY_YEARS: Duration = Duration::from_secs(30 * 365 * 24 * 60 * 60);
        (*ORIGIN + self.since(Self::ZERO + START).min(THIRTY_YEARS)).into()
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    #[inline]
    fn add(self, duration: Duration) -> Self {
        let micros = duration.as_secs().saturating_mul(1_000_000);
        Self(self.0.saturating_add(micros).saturating_add(duration.subsec_micros().into()))
    }
}

#[derive(Debug, Default)]
pub(crate) struct AtomicTime(AtomicU64);

impl AtomicTime {
    pub(crate) const fn new(time: Time) -> Self {
        Self(AtomicU64::new(time.0))
    }

    pub(crate) fn get(&self) -> Time {
        Time(self.0.load(Relaxed))
    }

    pub(crate) fn set(&self, time: Time) {
        self.0.store(time.0, Relaxed);
    }

    /// Sets it unless it holds a later time.
    pub(crate) fn advance(&self, time: Time) {
        self.0.fetch_max(time.0, Relaxed);
    }

    /// Does nothing unless it holds `old`.
    pub(crate) fn replace(&self, old: Time, new: Time) {
        let _ = self.0.compare_exchange(old.0, new.0, Relaxed, Relaxed);
    }

    /// If the time held has come, replaces it with `next`. Of callers that race, one gets `true`.
    pub(crate) fn claim(&self, now: Time, next: Time) -> bool {
        let due = self.0.load(Relaxed);
        due <= now.0 && self.0.compare_exchange(due, next.0, Relaxed, Relaxed).is_ok()
    }
}

/// Converts between this process's [`Time`] and the calendar, which is all that replicas share.
#[derive(Clone, Copy)]
pub(crate) struct WallClock {
    unix_micros_at_zero: i64,
}

impl WallClock {
    pub(crate) fn read() -> Self {
        Self::showing(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(), Time::now())
    }

    pub(crate) fn showing(since_1970: Duration, now: Time) -> Self {
        Self { unix_micros_at_zero: since_1970.as_micros() as i64 - now.0.cast_signed() }
    }

    pub(crate) fn unix_millis(self, time: Time) -> u64 {
        time.0.saturating_add_signed(self.unix_micros_at_zero) / 1000
    }

    pub(crate) fn time_at(self, unix_millis: u64) -> Time {
        Time(unix_millis.saturating_mul(1000).saturating_add_signed(-self.unix_micros_at_zero))
    }
}

/// A time as it passes to another process: milliseconds since 1970, 0 for [`Time::ZERO`], or
/// nothing for [`Time::NEVER`].
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct SavedTime(Option<u64>);

impl SavedTime {
    pub(crate) fn of(time: Time, clock: WallClock) -> Self {
        Self(match time {
            Time::ZERO => Some(0),
            Time::NEVER => None,
            time => Some(clock.unix_millis(time)),
        })
    }

    pub(crate) fn restore(self, clock: WallClock) -> Time {
        self.0.map_or(Time::NEVER, |unix_millis| clock.time_at(unix_millis))
    }
}

/// Seconds since 1970, for people and Prometheus. Nothing is decided by it.
pub(crate) fn unix_seconds() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}
