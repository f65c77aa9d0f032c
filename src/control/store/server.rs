//! A connection to one Redis server, whatever its role.

use std::time::Duration;

use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::{
    AsyncConnectionConfig, Client, ConnectionInfo, FromRedisValue, Pipeline, RedisResult, Value,
};

const RESPONSE_TIMEOUT: Duration = Duration::from_millis(250);
pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Server(MultiplexedConnection);

impl Server {
    pub(super) async fn connect(info: ConnectionInfo) -> RedisResult<Self> {
        let timeouts = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(Some(RESPONSE_TIMEOUT));
        Client::open(info)?.get_multiplexed_async_connection_with_config(&timeouts).await.map(Self)
    }

    /// One reply for each command, which may be an error.
    pub(super) async fn send(&self, commands: &Pipeline) -> RedisResult<Vec<Value>> {
        self.0.clone().req_packed_commands(commands, 0, commands.len()).await
    }

    pub(super) async fn ask<T: FromRedisValue>(&self, words: &[&str]) -> RedisResult<T> {
        redis::Cmd::new().arg(words).query_async(&mut self.0.clone()).await
    }
}

/// A host and a port as they go into a URL.
pub(super) fn address(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}
