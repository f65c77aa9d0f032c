//! How a pool verifies its backends, which cannot be turned off, and what it shows to them.

use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use rustls::sign::SingleCertAndKey;

use super::authorities::{Authorities, AuthorityFile};
use super::identity::{Identity, IdentityFiles};
use super::{Error, PROVIDER, verifier};
use crate::config::{BackendProtocol, BackendTls, Host};

pub(crate) struct Connector {
    settings: BackendTls,
    files: Files,
    current: ArcSwap<Configs>,
}

struct Files {
    /// `None` for the system's.
    authorities: Option<AuthorityFile>,
    identity: Option<IdentityFiles>,
}

/// Replaced as a whole when a file is renewed, so that no session resumes under the old one.
struct Configs {
    generation: u32,
    authorities: Arc<Authorities>,
    http1: Arc<ClientConfig>,
    http2: Arc<ClientConfig>,
}

impl Connector {
    /// Gives back `previous` if the settings are the same, so that idle connections stay usable.
    pub(crate) fn load(
        settings: &BackendTls,
        previous: Option<&Arc<Self>>,
    ) -> Result<Arc<Self>, Error> {
        if let Some(previous) = previous.filter(|old| old.settings == *settings) {
            return Ok(previous.clone());
        }
        let pair = settings.cert.as_deref().zip(settings.key.as_deref());
        let files = Files {
            authorities: settings.ca.as_deref().map(Authorities::load).transpose()?,
            identity: pair.map(|(cert, key)| Identity::load(cert, key)).transpose()?,
        };
        let current = ArcSwap::from_pointee(files.configs(0)?);
        Ok(Arc::new(Self { settings: settings.clone(), files, current }))
    }

    pub(crate) fn config(&self, protocol: BackendProtocol) -> Arc<ClientConfig> {
        match protocol {
            BackendProtocol::Http1 => self.current.load().http1.clone(),
            BackendProtocol::Http2 => self.current.load().http2.clone(),
        }
    }

    /// Goes up with each renewal. Connections of an earlier one should take no further request.
    pub(crate) fn generation(&self) -> u32 {
        self.current.load().generation
    }

    /// Reads the files again. One that cannot be used leaves the old one in service.
    pub(crate) fn refresh(&self) {
        let (files, old) = (&self.files, self.current.load());
        files.authorities.as_ref().map(AuthorityFile::refresh);
        let has_new_identity = files.identity.as_ref().is_some_and(IdentityFiles::refresh);
        if has_new_identity || files.trusted().is_ok_and(|it| !Arc::ptr_eq(&it, &old.authorities)) {
            match files.configs(old.generation.wrapping_add(1)) {
                Ok(configs) => self.current.store(Arc::new(configs)),
                Err(error) => tracing::warn!("keeping the old backend_tls: {error}"),
            }
        }
    }

    /// The name to send to the backend on `host`, and to expect in its certificate.
    pub(crate) fn server_name(&self, host: Option<&Host>) -> Option<ServerName<'static>> {
        match self.settings.server_name.as_ref().or(host)? {
            Host::Ip(address) => Some((*address).into()),
            Host::Name(name) => name.trim_end_matches('.').to_owned().try_into().ok(),
        }
    }
}

impl Files {
    fn trusted(&self) -> Result<Arc<Authorities>, Error> {
        self.authorities.as_ref().map_or_else(Authorities::of_system, |file| Ok(file.get()))
    }

    fn configs(&self, generation: u32) -> Result<Configs, Error> {
        let authorities = self.trusted()?;
        let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions()
            .map_err(Error::internal)?
            .dangerous()
            .with_custom_certificate_verifier(verifier::of_backends(authorities.clone())?);
        let http1 = match &self.identity {
            Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(
                identity.get().key.clone(),
            ))),
            None => builder.with_no_client_auth(),
        };
        let mut http2 = http1.clone();
        http2.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Configs { generation, authorities, http1: http1.into(), http2: http2.into() })
    }
}
