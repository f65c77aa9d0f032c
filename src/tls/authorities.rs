//! The authorities that a listener or a pool trusts: those of a file, or the system's.

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::ext::pkix::BasicConstraints;

use super::Error;
use super::pem::PemFile;
use super::renewable::Renewable;

/// The system's store is hundreds of files, so it is read less often than a file of Stickler's own.
const SYSTEM_REFRESH: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) struct Authorities {
    pub certificates: Vec<CertificateDer<'static>>,
    pub roots: Arc<RootCertStore>,
    /// Whether the operator listed them. Only those vouch for a version 1 certificate.
    pub is_listed: bool,
}

pub(super) type AuthorityFile = Renewable<Authorities, 1>;

impl Authorities {
    fn new(certificates: Vec<CertificateDer<'static>>, is_listed: bool) -> Option<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates.iter().cloned());
        (!roots.is_empty()).then(|| Self { certificates, roots: roots.into(), is_listed })
    }

    pub(super) fn load(path: &Path) -> Result<AuthorityFile, Error> {
        Renewable::load([path], |[file]: &[PemFile; 1]| {
            Self::new(file.certificates()?, true)
                .ok_or_else(|| file.error("no certificate here can serve as an authority"))
        })
    }

    /// Those that may sign for others. One that says it is no authority vouches only for itself.
    pub(super) fn issuers(&self) -> impl Iterator<Item = &CertificateDer<'static>> {
        self.certificates.iter().filter(|der| {
            let constraints = Certificate::from_der(der).ok().and_then(|certificate| {
                certificate.tbs_certificate().get_extension::<BasicConstraints>().ok()?
            });
            constraints.is_none_or(|(_, constraints)| constraints.ca)
        })
    }

    /// Gives the same `Arc` for as long as the store is unchanged, or cannot be read.
    pub(super) fn of_system() -> Result<Arc<Self>, Error> {
        static LAST: Mutex<Option<(Instant, Arc<Authorities>)>> = Mutex::new(None);
        let mut last = LAST.lock().unwrap_or_else(PoisonError::into_inner);
        if last.as_ref().is_none_or(|(read_at, _)| read_at.elapsed() >= SYSTEM_REFRESH) {
            let old = last.take().map(|(_, old)| old);
            let new = Self::new(rustls_native_certs::load_native_certs().certs, false)
                .filter(|new| old.as_ref().is_none_or(|old| old.certificates != new.certificates));
            *last = new.map(Arc::new).or(old).map(|current| (Instant::now(), current));
        }
        let current = last.as_ref().map(|(_, current)| current.clone());
        current.ok_or(Error("this system has no trusted authorities; set backend_tls.ca".into()))
    }
}
