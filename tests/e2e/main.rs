//! Short stories against the real binary. They need no other program.

#![allow(clippy::unwrap_used)]

#[path = "../harness/mod.rs"]
mod harness;

mod admin;
mod assign;
mod body_ids;
mod bulk;
mod certificates;
mod commands;
mod demo;
mod dns;
mod docs;
mod drains;
mod explain;
mod formats;
mod hangups;
mod health;
mod http1;
mod http2;
mod http2_backends;
mod http2_delivery;
mod issued_cookie;
mod json_keys;
mod keys;
mod kubernetes;
mod learning;
mod leniency;
mod limits;
mod logins;
mod logs;
mod plan;
mod probes;
mod proxy_protocol;
mod reload;
mod replication;
mod restart;
mod retries;
mod routes;
mod saving;
mod sessions;
mod shutdown;
mod state_file;
mod streams;
mod tcp;
mod timeouts;
mod tls;
mod unix;
mod upgrade;
mod uploads;
mod wait;
