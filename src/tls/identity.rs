//! A certificate chain and its key, which Stickler shows to clients or to backends.

use std::path::Path;
use std::sync::Arc;

use rustls::sign::CertifiedKey;
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};

use super::pem::PemFile;
use super::renewable::Renewable;
use super::subject::host_names;
use super::{Error, PROVIDER};

#[derive(Debug)]
pub(super) struct Identity {
    pub key: Arc<CertifiedKey>,
    /// In lower case.
    pub names: Vec<String>,
    pub expires_unix_seconds: u64,
}

pub(super) type IdentityFiles = Renewable<Identity, 2>;

impl Identity {
    pub(super) fn load(cert: &Path, key: &Path) -> Result<IdentityFiles, Error> {
        Renewable::load([cert, key], Self::build)
    }

    fn build([cert, key]: &[PemFile; 2]) -> Result<Self, Error> {
        let chain = cert.chain()?;
        let invalid = |error| cert.error(format_args!("invalid certificate: {error}"));
        let leaf = Certificate::from_der(&chain[0]).map_err(invalid)?;
        let signer = PROVIDER.key_provider.load_private_key(key.private_key()?).map_err(|_| {
            key.error(
                "unsupported key; use RSA of 2048 to 8192 bits, P-256, P-384, P-521 or Ed25519",
            )
        })?;
        // rustls makes this check only for version 3 certificates, and refuses the others.
        let body = leaf.tbs_certificate();
        let certified = body.subject_public_key_info().to_der().map_err(invalid)?;
        if signer.public_key().is_some_and(|own| *own != *certified) {
            return Err(key.error(format_args!("this key does not match {}", cert.path.display())));
        }
        Ok(Self {
            key: Arc::new(CertifiedKey::new(chain, signer)),
            names: host_names(&leaf),
            expires_unix_seconds: body.validity().not_after.to_unix_duration().as_secs(),
        })
    }
}
