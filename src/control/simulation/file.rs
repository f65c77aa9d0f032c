//! The config file that the operator edits.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::balance::{Backend, Member};
use crate::config::{self, Config};

pub(super) const SERVERS: usize = 5;
pub(super) const DEADLINE: Duration = Duration::from_secs(45);
pub(super) const REMEMBER: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq)]
pub(super) struct File {
    /// By server. `None` leaves it out, and 0 drains it.
    pub weights: [Option<u32>; SERVERS],
    /// A change of this deals the keys out anew.
    pub vnodes: u32,
    pub slow_start: u64,
    pub keep: bool,
    pub failover: bool,
    pub idle: u64,
    pub capacity: u32,
    pub has_store: bool,
    pub secret: usize,
    pub pool_name: usize,
    pub backend_names: usize,
}

/// Which machine a backend is, whatever its name.
pub(super) fn server_of(backend: &Backend) -> usize {
    usize::from(backend.address.tcp().unwrap().port) - 1
}

impl File {
    pub(super) fn plain() -> Self {
        Self {
            weights: [Some(1), Some(1), Some(1), None, None],
            vnodes: 20,
            slow_start: 0,
            keep: true,
            failover: true,
            idle: 12,
            capacity: 200,
            has_store: false,
            secret: 0,
            pool_name: 0,
            backend_names: 0,
        }
    }

    /// `None` if the file is refused.
    pub(super) fn load(&self) -> Option<(String, Arc<config::Pool>, Vec<Member>)> {
        let Self {
            vnodes,
            slow_start,
            keep,
            failover,
            idle,
            capacity,
            secret,
            pool_name,
            backend_names,
            ..
        } = self;
        let line = |(server, weight): (usize, &Option<u32>)| {
            Some(format!(
                "{{name: n{backend_names}-{server}, address: 'app.test:{}', weight: {}}}",
                server + 1,
                (*weight)?
            ))
        };
        let backends =
            self.weights.iter().enumerate().filter_map(line).collect::<Vec<_>>().join(",");
        let store = if self.has_store {
            format!("store: 'redis://store.test', secret: s{secret}")
        } else {
            String::new()
        };
        let (deadline, remember) = (DEADLINE.as_secs(), REMEMBER.as_secs());
        let text = format!(
            "listeners: 1\npools: {{p{pool_name}: {{backends: [{backends}], failover: {failover},
              key: [{{header: {{name: x-user, learn: false}}}}, {{cookie: {{name: sid, learn: true}}}}, {{issued_cookie: {{name: lb, pin: true}}}}],
              placement: {{algorithm: ring, vnodes: {vnodes}}}, slow_start: {slow_start}s, health: {{interval: 1s, fall: 2}},
              sessions: {{keep: {keep}, idle: {idle}s, deadline: {deadline}s, remember: {remember}s, capacity: {capacity}, join_wait: 10s, {store}}}}}}}"
        );
        let (name, settings) =
            Config::parse(text.as_bytes(), Path::new("")).ok()?.pools.pop_first()?;
        let members = settings.backends.iter().map(Member::at_address).collect();
        Some((name, settings, members))
    }
}
