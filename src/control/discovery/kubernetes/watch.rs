//! Keeps one Service's EndpointSlices current: a list, and then watches from where that ended.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use kube::Client;
use kube::config::{Config, KubeConfigOptions, Kubeconfig};
use kube::core::params::{ListParams, WatchParams};
use kube::core::{Request, WatchEvent};
use serde::Deserialize;
use tokio::sync::{Notify, watch};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::slices::{Metadata, Slice};
use crate::config::Service;

/// The server ends each watch after this long, so one that lasts much longer has gone silent.
const WATCH_SECONDS: u32 = 10;
const WATCH_TIMEOUT: Duration = Duration::from_secs(15);
const LIST_TIMEOUT: Duration = Duration::from_secs(15);
pub(super) const RETRY_DELAY: Duration = Duration::from_secs(1);
const EXPIRED: u16 = 410;

#[derive(Default)]
pub(super) struct Observed {
    /// By name. `None` until the first list.
    pub slices: Option<BTreeMap<String, Slice>>,
    /// The one that was asked, once the credentials have named it.
    pub namespace: String,
    /// Why the slices may be out of date.
    pub problem: Option<String>,
    /// Tries in a row that lacked credentials or rights.
    pub refusals: u32,
    /// When the watch last came back from a problem.
    pub recovered_at: Option<Instant>,
}

/// Shared by successive configs. Dropping it ends the watch.
pub(super) struct Watch {
    pub observed: watch::Receiver<Observed>,
    task: AbortHandle,
}

impl Watch {
    /// `changes` is notified whenever what has been observed changes.
    pub(super) fn start(service: &Service, changes: &Arc<Notify>) -> Self {
        let (sender, observed) = watch::channel(Observed::default());
        let watcher = Watcher { service: service.clone(), sender, changes: changes.clone() };
        Self { observed, task: tokio::spawn(watcher.run()).abort_handle() }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.task.abort();
    }
}

struct Watcher {
    service: Service,
    sender: watch::Sender<Observed>,
    changes: Arc<Notify>,
}

#[derive(Deserialize)]
struct SliceList {
    metadata: Metadata,
    items: Option<Vec<Slice>>,
}

enum Interruption {
    Api(kube::Error),
    Credentials(String),
    Silent,
}

impl From<kube::Error> for Interruption {
    fn from(error: kube::Error) -> Self {
        Self::Api(error)
    }
}

impl Watcher {
    async fn run(self) {
        loop {
            let Err(interruption) = self.follow().await;
            let is_refusal = match &interruption {
                Interruption::Api(kube::Error::Api(status)) => matches!(status.code, 401 | 403),
                other => matches!(other, Interruption::Credentials(_)),
            };
            let problem = self.explain(interruption);
            self.publish(|observed| {
                observed.problem = Some(problem);
                observed.refusals =
                    if is_refusal { observed.refusals.saturating_add(1) } else { 0 };
            });
            sleep(RETRY_DELAY).await;
        }
    }

    fn publish(&self, change: impl FnOnce(&mut Observed)) {
        self.sender.send_modify(change);
        self.changes.notify_one();
    }

    /// The credentials are read anew for each try, since they may have been renewed.
    async fn follow(&self) -> Result<Infallible, Interruption> {
        let client = connect().await.map_err(Interruption::Credentials)?;
        let namespace = self.service.namespace.as_deref().unwrap_or(client.default_namespace());
        self.sender.send_modify(|observed| observed.namespace = namespace.into());
        let slices = Request::new(format!(
            "/apis/discovery.k8s.io/v1/namespaces/{namespace}/endpointslices"
        ));
        let label = format!("kubernetes.io/service-name={}", self.service.name);
        let silent = |_| Interruption::Silent;
        loop {
            let request = slices
                .list(&ListParams::default().labels(&label))
                .map_err(kube::Error::BuildRequest)?;
            let mut next_request = Instant::now();
            let list: SliceList =
                timeout(LIST_TIMEOUT, client.request(request)).await.map_err(silent)??;
            let by_name = list.items.into_iter().flatten().map(|it| (it.metadata.name.clone(), it));
            self.publish(|observed| {
                observed.slices = Some(by_name.collect());
                observed.recovered_at =
                    observed.problem.take().map(|_| Instant::now()).or(observed.recovered_at);
            });
            let (mut version, options) = (list.metadata.resource_version, WatchParams::default());
            let options = options.labels(&label).timeout(WATCH_SECONDS);
            let ended = loop {
                // A server that ends each watch at once must not be flooded.
                sleep_until(next_request).await;
                next_request = Instant::now() + RETRY_DELAY / 4;
                let request =
                    slices.watch(&options, &version).map_err(kube::Error::BuildRequest)?;
                let watched = timeout(WATCH_TIMEOUT, self.watch(&client, request, &mut version));
                if let Err(error) = watched.await.map_err(silent)? {
                    break error;
                }
            };
            if !matches!(&ended, kube::Error::Api(status) if status.code == EXPIRED) {
                return Err(ended.into());
            }
            sleep_until(next_request).await;
        }
    }

    async fn watch(
        &self,
        client: &Client,
        request: http::Request<Vec<u8>>,
        version: &mut String,
    ) -> kube::Result<()> {
        let mut events = pin!(client.request_events::<Slice>(request).await?);
        while let Some(event) = events.next().await {
            let (slice, exists) = match event? {
                WatchEvent::Added(slice) | WatchEvent::Modified(slice) => (slice, true),
                WatchEvent::Deleted(slice) => (slice, false),
                WatchEvent::Error(status) => return Err(kube::Error::Api(status)),
                WatchEvent::Bookmark(bookmark) => {
                    *version = bookmark.metadata.resource_version;
                    continue;
                }
            };
            version.clone_from(&slice.metadata.resource_version);
            self.publish(|observed| {
                let (slices, name) =
                    (observed.slices.get_or_insert_default(), slice.metadata.name.clone());
                drop(if exists { slices.insert(name, slice) } else { slices.remove(&name) });
            });
        }
        Ok(())
    }

    fn explain(&self, interruption: Interruption) -> String {
        match interruption {
            Interruption::Api(kube::Error::Api(status)) if status.code == 403 => format!(
                "it may not read EndpointSlices; bind a Role in the namespace {} that allows list and \
                 watch on endpointslices in the group discovery.k8s.io ({})",
                self.sender.borrow().namespace,
                status.message
            ),
            Interruption::Api(kube::Error::Api(status)) if status.code == 401 => {
                "the API server does not accept the credentials; renew the token or KUBECONFIG"
                    .into()
            }
            Interruption::Api(kube::Error::Api(status)) => {
                format!("the API server answered {}: {}", status.code, status.message)
            }
            Interruption::Api(error) => {
                format!("cannot ask the API server: {}", root_cause(&error))
            }
            Interruption::Credentials(problem) => problem,
            Interruption::Silent => "the API server does not answer".into(),
        }
    }
}

fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}

async fn connect() -> Result<Client, String> {
    // The parser's own messages quote the file, which holds secrets.
    let unusable = |error| match error {
        kube::config::KubeconfigError::ReadConfig(..) => format!("cannot use KUBECONFIG: {error}"),
        _ => format!(
            "cannot use KUBECONFIG: {}",
            error.to_string().split(':').next().unwrap_or_default()
        ),
    };
    let mut config = match Kubeconfig::from_env().map_err(unusable)? {
        Some(file) => Config::from_custom_kubeconfig(file, &KubeConfigOptions::default()).await.map_err(unusable)?,
        None => Config::incluster_env().map_err(|error| {
            format!("there are no credentials; set KUBECONFIG, or run in a pod that mounts its service account's token ({error})")
        })?,
    };
    (config.proxy_url, config.default_retry) = (None, false);
    config.connect_timeout = Some(RETRY_DELAY * 2);
    // This can run a program that fetches a token.
    let client =
        tokio::task::spawn_blocking(|| Client::try_from(config).map_err(|it| root_cause(&it)));
    let client = client.await.map_err(|error| error.to_string()).and_then(|client| client);
    client.map_err(|cause| format!("cannot use the credentials: {cause}"))
}
