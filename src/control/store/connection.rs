//! Runs one link against a real Redis, and connects again whenever that fails.

use std::convert::Infallible;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redis::{Pipeline, RedisError, Value};
use tokio::sync::{mpsc, watch};

use super::claims;
use super::cluster::Cluster;
use super::replicator::Replicator;
use super::sentinel::MasterFinder;
use super::server::Server;
use super::session::{BATCH, Environment, Interruption, Session, TICK};
use crate::balance::{Claim, Inbox, Pool, Purpose, StoreLink};
use crate::clock::Time;
use crate::config::Topology;
use crate::proxy::{SharedSnapshot, Snapshot};

const RECONNECT_DELAY: Duration = Duration::from_millis(500);

pub(super) struct LinkTask {
    pub link: Arc<StoreLink>,
    pub inbox: Inbox,
    pub snapshot: SharedSnapshot,
    /// Dropped when the first try is over.
    pub first_try: Option<mpsc::Sender<()>>,
    /// Turns true when the process stops. Dropping it says that this link has finished.
    pub stopping: watch::Receiver<bool>,
}

struct Redis<'a> {
    store: Store,
    snapshot: &'a SharedSnapshot,
}

enum Store {
    Server(Server),
    Cluster(Cluster),
}

impl Store {
    async fn connect(
        link: &Arc<StoreLink>,
        finder: &mut MasterFinder,
    ) -> Result<Self, Interruption> {
        let address = match &link.url.topology {
            Topology::Single(address) => address.clone(),
            Topology::Sentinel(sentinels) => finder.find(sentinels).await?,
            Topology::Cluster(seeds) => {
                return Cluster::connect(link, seeds).await.map(Self::Cluster);
            }
        };
        Ok(Self::Server(Server::connect(link.url.server(&address)?).await?))
    }

    /// Ends when this is no longer the way to the store.
    async fn supervise(
        &self,
        link: &StoreLink,
        finder: &mut MasterFinder,
    ) -> Result<Infallible, Interruption> {
        match (self, &link.url.topology) {
            (Self::Cluster(cluster), _) => cluster.supervise().await,
            (_, Topology::Sentinel(sentinels)) => finder.await_failover(sentinels).await,
            _ => std::future::pending().await,
        }
    }
}

/// A pool in the snapshot that was current a moment ago.
struct CurrentPool(Arc<Snapshot>, usize);

impl Deref for CurrentPool {
    type Target = Pool;

    fn deref(&self) -> &Pool {
        &self.0.pools[self.1]
    }
}

fn pool_of(link: &StoreLink, snapshot: &SharedSnapshot) -> Option<CurrentPool> {
    let (snapshot, now) = (snapshot.load_full(), Time::now());
    let uses_link = |pool: &Pool| pool.bindings.links(now).any(|used| std::ptr::eq(&**used, link));
    let index = snapshot.pools.iter().position(uses_link)?;
    Some(CurrentPool(snapshot, index))
}

impl Environment for Redis<'_> {
    fn now(&self) -> Time {
        Time::now()
    }

    fn pool(&self, link: &StoreLink) -> Option<impl Deref<Target = Pool>> {
        pool_of(link, self.snapshot)
    }

    async fn send(&self, commands: &Pipeline) -> Result<Vec<Option<Value>>, RedisError> {
        Ok(match &self.store {
            Store::Server(server) => server.send(commands).await?.into_iter().map(Some).collect(),
            Store::Cluster(cluster) => cluster.send(commands).await,
        })
    }

    fn generation(&self) -> Option<u64> {
        if let Store::Cluster(cluster) = &self.store { cluster.generation() } else { Some(0) }
    }
}

impl LinkTask {
    pub(super) async fn run(self) {
        let Self {
            link,
            inbox: Inbox { mut claims, changes },
            snapshot,
            mut first_try,
            mut stopping,
        } = self;
        let mut replicator =
            Replicator::new(format!("{:016x}", crate::random::bits() as u64), changes);
        let (pool, mut last_cause, mut finder) = (&*link.pool_name, None, MasterFinder::default());
        while pool_of(&link, &snapshot).is_some() && !*stopping.borrow() {
            let serve = async {
                let store = Store::connect(&link, &mut finder).await?;
                let session = Session::new(Redis { store, snapshot: &snapshot }, link.clone());
                replicator.connect(&session).await?;
                tracing::info!(pool, "store up");
                (first_try, last_cause) = (None, None);
                tokio::select! {
                    Err(interruption) = settle_claims(&session, &mut claims) => Err(interruption),
                    Err(interruption) = session.environment.store.supervise(&link, &mut finder) => Err(interruption),
                    result = replicate(&session, &mut replicator, &mut stopping) => result,
                }
            };
            let result = serve.await;
            link.up.store(false, Relaxed);
            let cause = match result {
                Ok(()) | Err(Interruption::Retired) => return,
                Err(interruption) => interruption.to_string(),
            };
            link.failures.fetch_add(1, Relaxed);
            if last_cause.as_ref() != Some(&cause) {
                tracing::warn!(pool, cause, "store down; routing by the local table");
            }
            (first_try, last_cause) = (None, Some(cause));
            std::iter::from_fn(|| claims.try_recv().ok()).for_each(drop);
            let _ = tokio::time::timeout(RECONNECT_DELAY, stopping.changed()).await;
        }
    }
}

async fn settle_claims(
    session: &Session<Redis<'_>>,
    queue: &mut mpsc::UnboundedReceiver<Claim>,
) -> Result<Infallible, Interruption> {
    loop {
        let mut batch = Vec::new();
        if queue.recv_many(&mut batch, BATCH / 2).await == 0 {
            return Err(Interruption::Retired);
        }
        // A request that has stopped waiting has bound its key by itself. An issued id still has to be stored.
        batch.retain(|claim| claim.purpose == Purpose::Issued || !claim.done.is_closed());
        claims::settle(session, batch).await?;
    }
}

async fn replicate(
    session: &Session<Redis<'_>>,
    replicator: &mut Replicator,
    stopping: &mut watch::Receiver<bool>,
) -> Result<(), Interruption> {
    while !*stopping.borrow() {
        if replicator.tick(session).await? {
            let _ = tokio::time::timeout(TICK, stopping.changed()).await;
        }
    }
    replicator.finish(session).await
}
