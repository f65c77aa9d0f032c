//! The traffic threads. Each module imports only from those below it:
//!
//! ```text
//! server          workers, accepting, handshakes
//! http, tcp       one client connection, and one request's way there and back
//! tunnel          bytes both ways, after a TCP connect or an upgrade
//! context         what a worker, a connection and a request carry
//! routing         the snapshot, listeners, routes, and the calls into `balance`
//! upstream        backend connections, HTTP/1 and HTTP/2
//! message         fields, targets and bodies, shared by both HTTP sides
//! failure, net    what can go wrong; sockets and timers
//! ```
//!
//! Each worker is a single-threaded runtime with its own backend connections and counters, so the
//! types in here use `Rc` and `Cell`, and share no lock.

mod context;
mod failure;
pub(crate) mod http;
pub(crate) mod message;
pub(crate) mod net;
pub(crate) mod routing;
pub(crate) mod server;
mod tcp;
mod tunnel;
pub(crate) mod upstream;

pub(crate) use failure::Failure;
pub(crate) use routing::{Listener, ListenerState, SharedSnapshot, Snapshot};
pub(crate) use server::{Accepting, Workers};
