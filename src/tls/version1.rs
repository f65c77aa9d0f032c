//! X.509 version 1 certificates of peers, which rustls refuses to read. `openssl x509 -req` made
//! them by default before OpenSSL 3.2, so many private authorities have issued them.
//!
//! They have no extensions, so there is no purpose or constraint to check. One counts only if an
//! authority in the operator's own file has signed it directly.

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::verify_tls13_signature_with_raw_key;
use rustls::pki_types::{ServerName, SignatureVerificationAlgorithm};
use rustls::{CertificateError, DigitallySignedStruct, Error};
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::NameConstraints;
use x509_cert::{Certificate, Version};

use super::PROVIDER;
use super::authorities::Authorities;
use super::subject::host_names;

pub(super) struct Version1(pub Certificate);

impl Version1 {
    pub(super) fn parse(der: &[u8]) -> Option<Self> {
        let is_version1 = |certificate: &Certificate| {
            let body = certificate.tbs_certificate();
            body.version() == Version::V1 && body.extensions().is_none()
        };
        Certificate::from_der(der).ok().filter(is_version1).map(Self)
    }

    pub(super) fn check_issuer(&self, authorities: &Authorities) -> Result<(), Error> {
        let listed = authorities.issuers().filter(|_| authorities.is_listed);
        let mut listed = listed.filter_map(|der| Certificate::from_der(der).ok());
        match listed.any(|authority| self.is_issued_by(&authority)) {
            true => Ok(()),
            false => Err(CertificateError::UnknownIssuer.into()),
        }
    }

    fn is_issued_by(&self, authority: &Certificate) -> bool {
        let (body, issuer) = (self.0.tbs_certificate(), authority.tbs_certificate());
        let Some((signed, signature)) = body.to_der().ok().zip(self.0.signature().as_bytes())
        else {
            return false;
        };
        let algorithms = PROVIDER.signature_verification_algorithms.all.iter();
        let mut named = algorithms.filter(|it| is_same(body.signature(), &it.signature_alg_id()));
        issuer.subject() == body.issuer()
            && matches!(issuer.get_extension::<NameConstraints>(), Ok(None))
            && named.any(|&algorithm| has_signed(authority, algorithm, &signed, signature))
    }

    /// The common name must be the host, or a wildcard for it.
    pub(super) fn check_name(&self, wanted: &ServerName<'_>) -> Result<(), Error> {
        let host = wanted.to_str().to_ascii_lowercase();
        let parent = host.split_once('.').filter(|_| matches!(wanted, ServerName::DnsName(_)));
        let wildcard = parent.map(|(_, parent)| format!("*.{parent}"));
        match host_names(&self.0).iter().any(|it| *it == host || Some(it) == wildcard.as_ref()) {
            true => Ok(()),
            false => Err(CertificateError::NotValidForName.into()),
        }
    }

    pub(super) fn verify_tls12_signature(
        &self,
        message: &[u8],
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let schemes = PROVIDER.signature_verification_algorithms.mapping.iter();
        let mut named = schemes.filter(|(scheme, _)| *scheme == signed.scheme).flat_map(|it| it.1);
        match named.any(|&algorithm| has_signed(&self.0, algorithm, message, signed.signature())) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    pub(super) fn verify_tls13_signature(
        &self,
        message: &[u8],
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = self.0.tbs_certificate().subject_public_key_info().to_der();
        let key = key.map_err(|_| CertificateError::BadEncoding)?.into();
        let algorithms = &PROVIDER.signature_verification_algorithms;
        verify_tls13_signature_with_raw_key(message, &key, signed, algorithms)
    }
}

fn has_signed(
    signer: &Certificate,
    algorithm: &dyn SignatureVerificationAlgorithm,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = signer.tbs_certificate().subject_public_key_info();
    is_same(&key.algorithm, &algorithm.public_key_alg_id())
        && algorithm
            .verify_signature(key.subject_public_key.raw_bytes(), message, signature)
            .is_ok()
}

/// rustls keeps an algorithm's identifier without the two bytes of its tag and length.
fn is_same(identifier: &impl Encode, contents: &[u8]) -> bool {
    identifier.to_der().is_ok_and(|der| der.get(2..) == Some(contents))
}
