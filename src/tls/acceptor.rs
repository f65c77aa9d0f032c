//! A listener's TLS: certificates that are chosen by server name, and the clients' authorities.

use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::server::{ClientHello, ResolvesServerCert, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;

use super::authorities::{Authorities, AuthorityFile};
use super::identity::{Identity, IdentityFiles};
use super::{Error, PROVIDER, verifier};
use crate::config::{Listener, Protocol};

pub(crate) struct Acceptor {
    /// Replaced when the clients' authorities are, so that no session resumes under the old ones.
    config: ArcSwap<ServerConfig>,
    settings: Arc<Listener>,
    identities: Arc<Identities>,
    client_authorities: Option<AuthorityFile>,
}

#[derive(Debug)]
struct Identities(Vec<IdentityFiles>);

impl ResolvesServerCert for Identities {
    /// An exact name, then a wildcard, then the first; among equals, one that the client can use.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().unwrap_or_default().trim_end_matches('.');
        let parent = name.split_once('.').map(|(_, parent)| parent);
        let rank = |identity: &Arc<Identity>| {
            let exact = identity.names.iter().any(|known| known == name);
            let wildcard = identity
                .names
                .iter()
                .any(|known| parent.is_some() && known.strip_prefix("*.") == parent);
            let usable = identity.key.key.choose_scheme(hello.signature_schemes()).is_some();
            (!usable, !exact, !(exact || wildcard))
        };
        Some(self.0.iter().map(IdentityFiles::get).min_by_key(rank)?.key.clone())
    }
}

impl Acceptor {
    pub(crate) fn load(settings: &Arc<Listener>) -> Result<Self, Error> {
        let pairs = settings.tls.iter().flatten().map(|pair| Identity::load(&pair.cert, &pair.key));
        let identities = Arc::new(Identities(pairs.collect::<Result<_, _>>()?));
        let client_authorities =
            settings.client_ca.as_deref().map(Authorities::load).transpose()?;
        let config = server_config(settings.protocol, &identities, client_authorities.as_ref())?;
        Ok(Self {
            config: config.into(),
            settings: settings.clone(),
            identities,
            client_authorities,
        })
    }

    pub(crate) fn config(&self) -> Arc<ServerConfig> {
        self.config.load_full()
    }

    /// An acceptor that fits is carried over a reload, so that sessions can still resume.
    pub(crate) fn fits(&self, new: &Listener) -> bool {
        let old = &self.settings;
        (old.protocol, &old.tls, &old.client_ca) == (new.protocol, &new.tls, &new.client_ca)
    }

    /// Reads the files again. One that cannot be used leaves the old one in service.
    pub(crate) fn refresh(&self) {
        for identity in &self.identities.0 {
            identity.refresh();
        }
        let Some(renewed) = self.client_authorities.as_ref().filter(|file| file.refresh()) else {
            return;
        };
        match server_config(self.settings.protocol, &self.identities, Some(renewed)) {
            Ok(config) => self.config.store(config),
            Err(error) => tracing::warn!("keeping the old client_ca: {error}"),
        }
    }

    /// Each certificate's file, and when it expires in seconds since 1970.
    pub(crate) fn expiries(&self) -> impl Iterator<Item = (&Path, u64)> {
        self.identities.0.iter().map(|files| (files.path(), files.get().expires_unix_seconds))
    }
}

fn server_config(
    protocol: Protocol,
    identities: &Arc<Identities>,
    client_authorities: Option<&AuthorityFile>,
) -> Result<Arc<ServerConfig>, Error> {
    let verifier = match client_authorities {
        Some(authorities) => verifier::of_clients(authorities.get()),
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()
        .map_err(Error::internal)?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(identities.clone());
    config.ticketer = Ticketer::new().map_err(Error::internal)?;
    if protocol == Protocol::Http {
        config.alpn_protocols = ["h2", "http/1.1", "http/1.0"].map(Vec::from).into();
    }
    Ok(Arc::new(config))
}
