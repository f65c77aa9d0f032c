//! The backend's side: connecting, idle connections, and one HTTP exchange in either version.

mod connections;
mod dial;
mod exchange;
pub(crate) mod http1;
mod http2;

pub(super) use connections::{BackendConnections, InFlightGuard};
pub(crate) use dial::{DialOptions, dial, proxy_header};
pub(super) use exchange::{Exchange, Sharing};

/// How far sending a request has come.
#[derive(Clone, Copy)]
pub(crate) struct Progress {
    /// Whether anything was sent since the last call.
    pub advanced: bool,
    pub waiting_for: Option<Party>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Party {
    Client,
    Backend,
}

/// Under TLS 1.3 a backend refuses a client's certificate only after the handshake, by an alert in
/// place of its first bytes. h2 keeps only the text of such an error.
fn is_tls_alert(error: &std::io::Error) -> bool {
    error.kind() == std::io::ErrorKind::InvalidData && error.to_string().contains("fatal alert")
}
