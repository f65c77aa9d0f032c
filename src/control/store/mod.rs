//! Keeps each pool's table in step with its Redis. The links have a thread of their own, and when
//! one fails its pool routes by the table alone until it is back. Start reading at [`replicator`].

pub(super) mod claims;
mod cluster;
mod connection;
mod entry;
mod format;
mod heartbeat;
mod renewal;
pub(super) mod replicator;
mod sentinel;
mod server;
pub(super) mod session;
mod sync;

use std::io;
use std::time::Duration;

use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

use crate::clock::Time;
use crate::proxy::SharedSnapshot;
use connection::LinkTask;
use server::CONNECT_TIMEOUT;

/// The longest that a stop waits for the links to write out what they know.
const FINISH_TIMEOUT: Duration = Duration::from_secs(4);

/// The links' thread, which starts with the first link and runs as long as the process.
#[derive(Default)]
pub(super) struct StoreLinks {
    tasks: Option<mpsc::UnboundedSender<LinkTask>>,
    stopping: watch::Sender<bool>,
}

impl StoreLinks {
    /// Starts the links that are new in the current snapshot, and waits for their first try. They
    /// all try at once, so a frozen store delays this by two seconds however many pools use it.
    pub(super) async fn start_new(&mut self, snapshot: &SharedSnapshot) {
        let (first_try, mut all_tried) = mpsc::channel(1);
        let (current, now) = (snapshot.load_full(), Time::now());
        for link in current.pools.iter().flat_map(|pool| pool.bindings.links(now)) {
            let Some(inbox) = link.take_inbox() else { continue };
            let (first_try, stopping) = (Some(first_try.clone()), self.stopping.subscribe());
            let task = LinkTask {
                link: link.clone(),
                inbox,
                snapshot: snapshot.clone(),
                first_try,
                stopping,
            };
            if let Err(error) = self.spawn(task) {
                tracing::error!(pool = link.pool_name, %error, "cannot start the link to the store");
            }
        }
        drop(first_try);
        let _ = timeout(2 * CONNECT_TIMEOUT, all_tried.recv()).await;
    }

    fn spawn(&mut self, task: LinkTask) -> io::Result<()> {
        let tasks = match &self.tasks {
            Some(tasks) => tasks,
            None => self.tasks.insert(start_thread()?),
        };
        tasks.send(task).map_err(|_| io::Error::other("the store's thread has ended"))
    }

    /// Has each link write out what the store has yet to hear.
    pub(super) async fn finish(&self) {
        self.stopping.send_replace(true);
        if timeout(FINISH_TIMEOUT, self.stopping.closed()).await.is_err() {
            tracing::warn!("the store did not take all of the table in time");
        }
    }
}

fn start_thread() -> io::Result<mpsc::UnboundedSender<LinkTask>> {
    let (tasks, mut queue) = mpsc::unbounded_channel::<LinkTask>();
    let run = move || match Builder::new_current_thread()
        .enable_all()
        .build_local(LocalOptions::default())
    {
        Ok(runtime) => runtime.block_on(async {
            while let Some(task) = queue.recv().await {
                tokio::task::spawn_local(task.run());
            }
        }),
        Err(error) => tracing::error!(%error, "cannot start the links to the store"),
    };
    std::thread::Builder::new().name("store".into()).spawn(run)?;
    Ok(tasks)
}
