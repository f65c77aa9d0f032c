//! Verifies backends and clients in the usual way, and in two more cases that OpenSSL takes: a
//! certificate that is itself in the file of authorities, as `openssl req -x509` makes it, and a
//! [version 1](super::version1) certificate.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};
use x509_cert::Certificate;
use x509_cert::der::Decode;

use super::PROVIDER;
use super::authorities::Authorities;
use super::version1::Version1;

#[derive(Debug)]
pub(super) struct Verifier<V: ?Sized> {
    /// `None` if no listed certificate may sign for others.
    usual: Option<Arc<V>>,
    authorities: Arc<Authorities>,
}

pub(super) fn of_backends(
    authorities: Arc<Authorities>,
) -> Result<Arc<dyn ServerCertVerifier>, super::Error> {
    let roots = authorities.roots.clone();
    let usual = WebPkiServerVerifier::builder_with_provider(roots, PROVIDER.clone()).build();
    Ok(Arc::new(Verifier { usual: Some(usual.map_err(super::Error::internal)?), authorities }))
}

pub(super) fn of_clients(authorities: Arc<Authorities>) -> Arc<dyn ClientCertVerifier> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(authorities.issuers().cloned());
    let usual = WebPkiClientVerifier::builder_with_provider(roots.into(), PROVIDER.clone()).build();
    Arc::new(Verifier { usual: usual.ok(), authorities })
}

impl<V: ?Sized> Verifier<V> {
    fn usual(&self) -> Result<&V, Error> {
        Ok(self.usual.as_deref().ok_or(CertificateError::UnknownIssuer)?)
    }

    /// For a certificate that the usual verifier has refused with `refusal`.
    fn check_exceptions(
        &self,
        leaf: &CertificateDer<'_>,
        now: UnixTime,
        refusal: Error,
    ) -> Result<(), Error> {
        if !self.authorities.certificates.contains(leaf) {
            Version1::parse(leaf).ok_or(refusal)?.check_issuer(&self.authorities)?;
        }
        let parsed = Certificate::from_der(leaf).map_err(|_| CertificateError::BadEncoding)?;
        let validity = parsed.tbs_certificate().validity();
        let [from, until] =
            [validity.not_before, validity.not_after].map(|time| time.to_unix_duration().as_secs());
        match now.as_secs() {
            now if now < from => Err(CertificateError::NotValidYet.into()),
            now if now > until => Err(CertificateError::Expired.into()),
            _ => Ok(()),
        }
    }
}

/// The methods that the two traits have in common.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = &PROVIDER.signature_verification_algorithms;
            verify_tls12_signature(message, leaf, signed, algorithms).or_else(|refusal| {
                Version1::parse(leaf).ok_or(refusal)?.verify_tls12_signature(message, signed)
            })
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = &PROVIDER.signature_verification_algorithms;
            verify_tls13_signature(message, leaf, signed, algorithms).or_else(|refusal| {
                Version1::parse(leaf).ok_or(refusal)?.verify_tls13_signature(message, signed)
            })
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            PROVIDER.signature_verification_algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Verifier<WebPkiServerVerifier> {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verified =
            self.usual().and_then(|it| it.verify_server_cert(leaf, chain, name, ocsp, now));
        verified.or_else(|refusal| {
            self.check_exceptions(leaf, now, refusal)?;
            match Version1::parse(leaf) {
                Some(leaf) => leaf.check_name(name)?,
                None => verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?,
            }
            Ok(ServerCertVerified::assertion())
        })
    }

    verify_signatures!();
}

impl ClientCertVerifier for Verifier<dyn ClientCertVerifier> {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.usual.as_ref().map_or(&[], |usual| usual.root_hint_subjects())
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.usual().and_then(|it| it.verify_client_cert(leaf, chain, now)).or_else(|refusal| {
            self.check_exceptions(leaf, now, refusal).map(|()| ClientCertVerified::assertion())
        })
    }

    verify_signatures!();
}
