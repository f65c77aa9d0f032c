//! One connection of a link to its store, as the code that keeps the two in step sees it.

use std::cell::Cell;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redis::{Arg, FromRedisValue, Pipeline, RedisError, Value};

use super::format::Names;
use crate::balance::{Kind, Pool, StoreLink};
use crate::clock::Time;

/// Commands in one round trip: few enough to be answered well within the response timeout.
pub(super) const BATCH: usize = 500;
/// How often changes are told and heard.
pub(crate) const TICK: Duration = Duration::from_millis(200);
/// Rounds of renewal in `sessions.idle`, or in `sessions.deadline` if that is shorter.
pub(super) const ROUNDS: u32 = 5;
/// For a round that runs late.
const SLACK: Duration = Duration::from_secs(2);

/// The clock, the pool in service, and the store. The fleet simulation supplies its own.
pub(crate) trait Environment {
    fn now(&self) -> Time;

    /// `None` once no pool in service uses this link.
    fn pool(&self, link: &StoreLink) -> Option<impl Deref<Target = Pool>>;

    /// One reply for each command, or `None` where the master that has its key is away.
    async fn send(&self, commands: &Pipeline) -> Result<Vec<Option<Value>>, RedisError>;

    /// `None` while a master is away. It changes whenever one may have lost or missed entries.
    fn generation(&self) -> Option<u64> {
        Some(0)
    }
}

/// Why a session has ended.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Interruption {
    #[error(transparent)]
    Failed(#[from] RedisError),
    #[error("it refused {0}: {1}")]
    Refused(String, String),
    #[error("{0}")]
    Unusable(String),
    #[error("a master is away")]
    Gap,
    #[error("no pool uses this link any more")]
    Retired,
}

pub(crate) struct Session<E> {
    pub(super) environment: E,
    pub(super) link: Arc<StoreLink>,
    pub(super) names: Names,
    /// The longest that any other replica has announced.
    pub(super) peer_lifetimes: Cell<EntryLifetimes>,
}

/// How long entries must last. Replicas take a change of these at different moments, so each
/// uses the longest that any of them has.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct EntryLifetimes {
    pub idle: Duration,
    pub remember: Duration,
}

impl EntryLifetimes {
    pub(super) fn of(pool: &Pool) -> Self {
        Self { idle: *pool.settings.sessions.idle, remember: pool.settings.remember() }
    }

    pub(super) fn max(self, other: Self) -> Self {
        Self { idle: self.idle.max(other.idle), remember: self.remember.max(other.remember) }
    }

    /// A key can come back just before it expires, and then wait this long for its renewal.
    pub(super) fn renewal_delay(self) -> Duration {
        self.idle / ROUNDS + SLACK
    }

    pub(super) fn millis(self, kind: Kind) -> u64 {
        let lifetime = if kind == Kind::Learned { self.remember } else { self.idle };
        (lifetime + self.renewal_delay()).as_millis() as u64
    }
}

impl<E: Environment> Session<E> {
    pub(crate) fn new(environment: E, link: Arc<StoreLink>) -> Self {
        Self {
            environment,
            names: Names::new(&link.pool_name, link.url.is_cluster()),
            link,
            peer_lifetimes: Cell::default(),
        }
    }

    pub(super) fn now(&self) -> Time {
        self.environment.now()
    }

    pub(super) fn pool(&self) -> Result<impl Deref<Target = Pool>, Interruption> {
        self.environment.pool(&self.link).ok_or(Interruption::Retired)
    }

    pub(super) fn lifetimes(&self, pool: &Pool) -> EntryLifetimes {
        EntryLifetimes::of(pool).max(self.peer_lifetimes.get())
    }

    /// `T` is a tuple or a list, with one element for each command.
    pub(super) async fn send<T: FromRedisValue>(
        &self,
        commands: &Pipeline,
    ) -> Result<T, Interruption> {
        let replies = self.send_each(commands).await?.into_iter().collect::<Option<_>>();
        typed(replies.ok_or(Interruption::Gap)?)
    }

    /// For keys' entries. Those of a master that is away read as absent, as if it had been flushed,
    /// and the whole table is compared when it is back.
    pub(super) async fn send_for_keys<T: FromRedisValue>(
        &self,
        commands: &Pipeline,
    ) -> Result<T, Interruption> {
        let replies = self.send_each(commands).await?;
        typed(replies.into_iter().map(|reply| reply.unwrap_or(Value::Nil)).collect())
    }

    async fn send_each(&self, commands: &Pipeline) -> Result<Vec<Option<Value>>, Interruption> {
        self.link.commands.fetch_add(commands.len() as u64, Relaxed);
        let replies =
            if commands.is_empty() { Vec::new() } else { self.environment.send(commands).await? };
        for (command, reply) in commands.cmd_iter().zip(&replies) {
            if let (Some(Arg::Simple(name)), Some(Value::ServerError(error))) =
                (command.args_iter().next(), reply)
            {
                let hint = match error.code() {
                    "MOVED" => "; a Cluster needs a redis+cluster:// URL",
                    _ => "",
                };
                let cause =
                    format!("{} {}{hint}", error.code(), error.details().unwrap_or_default());
                return Err(Interruption::Refused(String::from_utf8_lossy(name).into(), cause));
            }
        }
        Ok(replies)
    }
}

fn typed<T: FromRedisValue>(replies: Vec<Value>) -> Result<T, Interruption> {
    Ok(T::from_redis_value(Value::Array(replies)).map_err(RedisError::from)?)
}

/// Goes on without what one master of a Cluster could not do.
pub(super) fn despite_gaps(result: Result<(), Interruption>) -> Result<(), Interruption> {
    if let Err(Interruption::Gap) = result { Ok(()) } else { result }
}
