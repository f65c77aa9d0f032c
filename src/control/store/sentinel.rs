//! Finds the master by asking the Sentinels, and notices when they name another.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::join_all;
use redis::RedisResult;

use super::server::{self, Server};
use super::session::Interruption;
use crate::config::Sentinels;

const PERIOD: Duration = Duration::from_millis(500);

/// It outlasts connections to the master.
#[derive(Default)]
pub(super) struct MasterFinder {
    /// For each Sentinel.
    connections: Vec<Option<Server>>,
    last: Option<String>,
}

impl MasterFinder {
    /// The master that most Sentinels name. While none answers, the last one stands.
    pub(super) async fn find(&mut self, sentinels: &Sentinels) -> Result<String, Interruption> {
        self.connections.resize(sentinels.addresses.len(), None);
        let each = self.connections.iter_mut().zip(&sentinels.addresses);
        let answers =
            join_all(each.map(|(connection, address)| ask(sentinels, address, connection))).await;
        let named: Vec<&String> = answers.iter().flatten().flatten().collect();
        let votes = |master: &&&String| {
            (
                named.iter().filter(|other| other == master).count(),
                self.last.as_ref() == Some(**master),
            )
        };
        self.last =
            named.iter().max_by_key(votes).map(|&master| master.clone()).or(self.last.take());
        self.last.clone().ok_or_else(|| {
            Interruption::Unusable(match answers.iter().max_by_key(|answer| answer.is_ok()) {
                Some(Err(error)) => format!("no Sentinel names the master: {error}"),
                _ => format!("no Sentinel knows a master {:?}", sentinels.master),
            })
        })
    }

    /// A master that has been replaced goes on taking writes for some seconds, and then drops them.
    pub(super) async fn await_failover(
        &mut self,
        sentinels: &Sentinels,
    ) -> Result<Infallible, Interruption> {
        let current = self.last.clone();
        loop {
            tokio::time::sleep(PERIOD).await;
            let master = self.find(sentinels).await?;
            if Some(&master) != current.as_ref() {
                return Err(Interruption::Unusable(format!(
                    "the Sentinels have made {master} the master"
                )));
            }
        }
    }
}

/// `None` if it does not know the master's name.
async fn ask(
    sentinels: &Sentinels,
    address: &str,
    kept: &mut Option<Server>,
) -> RedisResult<Option<String>> {
    let mut logins = sentinels.logins(address).peekable();
    loop {
        let asked = async {
            let server = match kept.take() {
                Some(server) => server,
                None => {
                    Server::connect(logins.next().ok_or(std::io::Error::other("no login"))??)
                        .await?
                }
            };
            let words = ["SENTINEL", "GET-MASTER-ADDR-BY-NAME", &sentinels.master];
            let master: Option<(String, u16)> = server.ask(&words).await?;
            *kept = Some(server);
            RedisResult::Ok(master.map(|(host, port)| server::address(&host, port)))
        };
        match asked.await {
            Err(error) if error.code() == Some("NOAUTH") && logins.peek().is_some() => {}
            answer => return answer,
        }
    }
}
