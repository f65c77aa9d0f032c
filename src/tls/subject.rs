//! Whom a certificate names.

use http::HeaderValue;
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

/// In lower case. The common name stands in if there are no alternative names.
pub(super) fn host_names(certificate: &Certificate) -> Vec<String> {
    let body = certificate.tbs_certificate();
    let Some((_, alternatives)) = body.get_extension::<SubjectAltName>().ok().flatten() else {
        let common = body.subject().common_name().ok().flatten();
        return common.iter().map(|name| name.value().to_ascii_lowercase()).collect();
    };
    let host_name = |name: &GeneralName| match name {
        GeneralName::DnsName(name) => Some(name.as_str().to_ascii_lowercase()),
        _ => None,
    };
    alternatives.0.iter().filter_map(host_name).collect()
}

/// The subject as RFC 4514 writes it, in ASCII alone, so that every server reads it alike.
pub(crate) fn subject_of(der: &[u8]) -> Option<HeaderValue> {
    let subject = Certificate::from_der(der).ok()?.tbs_certificate().subject().to_string();
    let mut text = String::with_capacity(subject.len());
    for byte in subject.bytes() {
        match byte.is_ascii() {
            true => text.push(byte.into()),
            false => text.push_str(&format!("\\{byte:02X}")),
        }
    }
    // A final space is escaped already, but HTTP would trim it and leave the backslash.
    if text.ends_with(' ') {
        text.pop();
        text.push_str("20");
    }
    text.try_into().ok()
}
