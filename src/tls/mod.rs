//! TLS settings for both sides, built from PEM files. The handshakes themselves are in `proxy`.

mod acceptor;
mod authorities;
mod connector;
mod identity;
mod p521;
mod pem;
mod renewable;
mod subject;
mod verifier;
mod version1;

use std::path::Path;
use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;

pub(crate) use acceptor::Acceptor;
pub(crate) use connector::Connector;
pub(crate) use subject::subject_of;

/// A file that cannot be used. The message starts with its path.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Error(String);

impl Error {
    fn in_file(path: &Path, problem: impl std::fmt::Display) -> Self {
        Self(format!("{}: {problem}", path.display()))
    }

    fn internal(cause: impl std::fmt::Display) -> Self {
        Self(cause.to_string())
    }
}

static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
    let mut provider = rustls::crypto::aws_lc_rs::default_provider();
    provider.kx_groups.push(&p521::P521);
    Arc::new(provider)
});
