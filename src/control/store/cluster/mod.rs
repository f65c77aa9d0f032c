//! Sends each command to the master that has its key, in one pipeline for each master.
//!
//! The client library's pipelines may not span slots, and it waits for a lost master with its
//! retries. Here the commands for such a master fail at once, and no others are held up.

mod slots;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::{join_all, select_ok};
use redis::{Cmd, Pipeline, RedisResult, Value};

use super::server::Server;
use super::session::Interruption;
use crate::balance::StoreLink;
use slots::{Address, SlotMap, redirection, slot_of_command};

const PERIOD: Duration = Duration::from_millis(500);
const MAX_REDIRECTIONS: usize = 4;
const CANARY_LIFETIME_MS: &str = "10000";
/// With these a node says that it cannot serve for now.
const UNAVAILABLE: [&str; 6] =
    ["CLUSTERDOWN", "LOADING", "MASTERDOWN", "OOM", "READONLY", "TRYAGAIN"];

/// No borrow of its cells is held across a wait.
pub(super) struct Cluster {
    link: Arc<StoreLink>,
    seeds: Vec<Address>,
    id: u64,
    slots: RefCell<SlotMap>,
    nodes: RefCell<BTreeMap<Address, Node>>,
    generation: Cell<u64>,
    is_whole: Cell<bool>,
}

#[derive(Clone)]
enum Node {
    /// With the tag of the canary that it was last given, which shows if it has lost its data.
    Up(Server, Option<u32>),
    /// Only [`Cluster::refresh`] tries it again.
    Away(String),
}

/// A command's number, and whether an `ASK` has sent it to its node.
type Routed = (usize, bool);

impl Cluster {
    pub(super) async fn connect(
        link: &Arc<StoreLink>,
        seeds: &[String],
    ) -> Result<Self, Interruption> {
        let (seeds, (slots, nodes, generation, is_whole)) =
            (seeds.iter().map(|it| (&**it).into()).collect(), Default::default());
        let cluster = Self {
            link: link.clone(),
            seeds,
            id: crate::random::serial(),
            slots,
            nodes,
            generation,
            is_whole,
        };
        cluster.refresh().await.map(|()| cluster)
    }

    /// `None` while some keys have no master that answers.
    pub(super) fn generation(&self) -> Option<u64> {
        self.is_whole.get().then(|| self.generation.get())
    }

    /// Follows failovers and resharding, until no master is left.
    pub(super) async fn supervise(&self) -> Result<Infallible, Interruption> {
        loop {
            tokio::time::sleep(PERIOD).await;
            self.refresh().await?;
        }
    }

    async fn refresh(&self) -> Result<(), Interruption> {
        let slots = self.read_slots().await?;
        let (masters, is_complete) = (slots.masters(), slots.is_complete());
        self.slots.replace(slots);
        self.nodes.borrow_mut().retain(|address, _| masters.contains(address));
        join_all(masters.iter().map(|master| self.check(master))).await;

        let nodes = self.nodes.borrow();
        let mut causes = nodes
            .values()
            .filter_map(|it| if let Node::Away(cause) = it { Some(cause) } else { None });
        if causes.clone().count() == nodes.len() {
            let cause = causes.next().map_or("the Cluster has no master", String::as_str);
            return Err(Interruption::Unusable(cause.into()));
        }
        let is_whole = is_complete && causes.next().is_none();
        if !self.is_whole.replace(is_whole) && is_whole && self.generation.get() > 0 {
            tracing::info!(pool = self.link.pool_name, "every master of the store answers again");
        }
        Ok(())
    }

    /// Asks a node that is up, or else whichever seed or lost node answers first.
    async fn read_slots(&self) -> RedisResult<SlotMap> {
        let known = self.nodes.borrow().clone();
        let up = known.iter().filter_map(|(address, node)| Some((address, node.server()?)));
        let ask = async |address: &Address, server: Server| {
            server.ask(&["CLUSTER", "SLOTS"]).await.map(|ranges| SlotMap::parse(ranges, address))
        };
        for (address, server) in up {
            if let Ok(slots) = ask(address, server).await {
                return Ok(slots);
            }
        }
        let others = self.seeds.iter().chain(known.keys());
        let tries =
            others.map(|address| Box::pin(async { ask(address, self.dial(address).await?).await }));
        select_ok(tries).await.map(|(slots, _)| slots)
    }

    async fn dial(&self, address: &Address) -> RedisResult<Server> {
        Server::connect(self.link.url.server(address)?).await
    }

    /// Writes the master's canary, which shows that it takes writes and has kept the last one.
    async fn check(&self, master: &Address) {
        let known = self.nodes.borrow().get(master).cloned();
        let tag = self.slots.borrow().tag_for(master);
        let checked = async {
            let server = match known.as_ref().and_then(Node::server) {
                Some(server) => server,
                None => self.dial(master).await?,
            };
            let name = format!("stickler:2:canary:{{{}}}:{:x}", tag.unwrap_or_default(), self.id);
            let words = ["SET", &name, "", "PX", CANARY_LIFETIME_MS, "GET"];
            self.link.commands.fetch_add(1, Relaxed);
            match server.ask::<Option<String>>(&words).await {
                // The canary's slot is on its way to another master.
                Err(error) if matches!(error.code(), Some("MOVED" | "ASK")) => {
                    Ok((server, None, true))
                }
                last => last.map(|last| (server, tag, last.is_some())),
            }
        };
        match checked.await {
            Ok((server, tag, has_canary)) => {
                if matches!(known, Some(Node::Up(_, last @ Some(_))) if last == tag && !has_canary)
                {
                    self.generation.update(|count| count + 1);
                }
                self.nodes.borrow_mut().insert(master.clone(), Node::Up(server, tag));
            }
            Err(error) => self.lose(master, error.to_string()),
        }
    }

    fn lose(&self, master: &Address, cause: String) {
        self.is_whole.set(false);
        let before = self
            .nodes
            .borrow_mut()
            .insert(master.clone(), Node::Away(format!("{master}: {cause}")));
        if !matches!(before, Some(Node::Away(_))) {
            self.generation.update(|count| count + 1);
            self.link.failures.fetch_add(1, Relaxed);
            let (pool, master) = (&*self.link.pool_name, &**master);
            tracing::warn!(
                pool,
                master,
                cause,
                "a master of the store is away; its share is routed by the local table"
            );
        }
    }

    /// One reply for each command, or `None` if its master is away.
    pub(super) async fn send(&self, pipeline: &Pipeline) -> Vec<Option<Value>> {
        let commands: Vec<&Cmd> = pipeline.cmd_iter().collect();
        let (mut replies, mut pending) =
            (vec![None; commands.len()], BTreeMap::<Address, Vec<Routed>>::new());
        for (number, command) in commands.iter().enumerate() {
            if let Some(master) = self.slots.borrow().master_of(slot_of_command(command)) {
                pending.entry(master.clone()).or_default().push((number, false));
            }
        }
        for _ in 0..=MAX_REDIRECTIONS {
            let batches = std::mem::take(&mut pending);
            let sent =
                join_all(batches.iter().map(|(node, batch)| self.send_to(node, batch, &commands)));
            for ((node, batch), answers) in batches.iter().zip(sent.await) {
                for (&(number, _), reply) in batch.iter().zip(answers) {
                    match self.interpret(node, reply) {
                        Ok(reply) => replies[number] = reply,
                        Err((next, is_asking)) => {
                            pending.entry(next).or_default().push((number, is_asking))
                        }
                    }
                }
            }
        }
        if !pending.is_empty() {
            self.generation.update(|count| count + 1);
        }
        replies
    }

    /// Gives no replies if the node is away.
    async fn send_to(&self, node: &Address, batch: &[Routed], commands: &[&Cmd]) -> Vec<Value> {
        let known = self.nodes.borrow().get(node).cloned();
        let sent = async {
            let server = match known {
                Some(Node::Up(server, _)) => server,
                Some(Node::Away(_)) => return Ok(Vec::new()),
                None => {
                    let server = self.dial(node).await?;
                    self.nodes.borrow_mut().insert(node.clone(), Node::Up(server.clone(), None));
                    server
                }
            };
            let (mut pipeline, mut is_wanted) = (redis::pipe(), Vec::new());
            for &(number, is_asking) in batch {
                if is_asking {
                    pipeline.cmd("ASKING");
                    is_wanted.push(false);
                }
                pipeline.add_command(commands[number].clone());
                is_wanted.push(true);
            }
            let replies = server.send(&pipeline).await?.into_iter().zip(is_wanted);
            RedisResult::Ok(
                replies.filter_map(|(reply, is_wanted)| is_wanted.then_some(reply)).collect(),
            )
        };
        sent.await.inspect_err(|error| self.lose(node, error.to_string())).unwrap_or_default()
    }

    /// The reply, or else the node to ask next and whether that needs `ASKING`.
    fn interpret(&self, node: &Address, reply: Value) -> Result<Option<Value>, (Address, bool)> {
        let Value::ServerError(error) = &reply else { return Ok(Some(reply)) };
        let (code, details) = (error.code(), error.details().unwrap_or_default());
        match (code, redirection(details, node)) {
            ("ASK", Some((_, next))) => Err((next, true)),
            ("MOVED", Some((slot, next))) => {
                self.slots.borrow_mut().assign(slot, next.clone());
                Err((next, false))
            }
            _ if UNAVAILABLE.contains(&code) => {
                self.lose(node, format!("{code} {details}"));
                Ok(None)
            }
            _ => Ok(Some(reply)),
        }
    }
}

impl Node {
    fn server(&self) -> Option<Server> {
        if let Self::Up(server, _) = self { Some(server.clone()) } else { None }
    }
}
