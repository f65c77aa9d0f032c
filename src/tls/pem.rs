//! PEM files as people really save and join them.

use std::path::{Path, PathBuf};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_cert::der::{AnyRef, Decode};

use super::Error;

const DASHES: &str = "-----";

/// Blocks that hold certificates in a form which cannot be served.
const OTHER_LABELS: [&str; 4] = ["TRUSTED CERTIFICATE", "X509 CERTIFICATE", "PKCS7", "CMS"];

pub(super) struct PemFile {
    pub path: PathBuf,
    /// Each marker is on a line of its own, and no line is indented.
    pub text: String,
}

impl PemFile {
    pub(super) fn read(path: &Path) -> Result<Self, Error> {
        let bytes = crate::config::read::file(path).map_err(Error::internal)?;
        // A byte order mark selects UTF-16, which Windows tools write.
        Ok(Self { path: path.to_owned(), text: normalise(&encoding_rs::UTF_8.decode(&bytes).0) })
    }

    pub(super) fn error(&self, problem: impl std::fmt::Display) -> Error {
        Error::in_file(&self.path, problem)
    }

    pub(super) fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, Error> {
        let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(self.text.as_bytes()).collect();
        let all = all.map_err(|_| self.error("the PEM text is cut short or damaged"))?;
        if all.is_empty() {
            return Err(self.error("there is no PEM certificate in this file"));
        }
        Ok(all)
    }

    /// The certificates, if they are all that the file was meant to hold. A PEM reader skips what
    /// it does not know, and a chain that lacks a link fails only at some clients.
    pub(super) fn chain(&self) -> Result<Vec<CertificateDer<'static>>, Error> {
        let count = |words: &str| self.text.matches(words).count();
        if let Some(label) = OTHER_LABELS.iter().find(|it| count(&format!("BEGIN {it}")) > 0) {
            return Err(self.error(format_args!(
                "a block is labelled {label}; convert it to a plain CERTIFICATE with openssl"
            )));
        }
        let chain = self.certificates()?;
        let markers = |edge: &str| {
            count(&format!("{edge} CERTIFICATE")) - count(&format!("{edge} CERTIFICATE REQUEST"))
        };
        if markers("BEGIN").max(markers("END")) > chain.len() {
            return Err(self.error("a certificate's BEGIN or END line is missing or damaged"));
        }
        match chain.iter().position(|der| AnyRef::from_der(der).is_err()) {
            Some(at) => Err(self.error(format_args!("certificate {} is damaged", at + 1))),
            None => Ok(chain),
        }
    }

    pub(super) fn private_key(&self) -> Result<PrivateKeyDer<'static>, Error> {
        PrivateKeyDer::from_pem_slice(self.text.as_bytes()).map_err(|_| {
            match self.text.contains("ENCRYPTED") {
                true => self.error("the key is encrypted; decrypt it with openssl pkey"),
                false => self.error("there is no PEM private key in this file"),
            }
        })
    }
}

/// `cat` leaves two markers on one line if a file has no final line break, and a byte order mark
/// in the middle if the next file has one.
fn normalise(text: &str) -> String {
    let mut lines = String::with_capacity(text.len());
    let mut add = |line: &str| {
        let line = line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        lines.extend([line, "\n"].into_iter().filter(|_| !line.is_empty()));
    };
    for mut line in text.split(['\r', '\n']).filter(|line| !line.trim_start().starts_with('#')) {
        while let Some((before, marker, after)) = split_at_marker(line) {
            add(before);
            add(marker);
            line = after;
        }
        add(line);
    }
    lines
}

fn split_at_marker(line: &str) -> Option<(&str, &str, &str)> {
    let is_marker = |&at: &usize| {
        ["-----BEGIN ", "-----END "].iter().any(|marker| line[at..].starts_with(marker))
    };
    let start = line.match_indices('-').map(|(at, _)| at).find(is_marker)?;
    let label = start + DASHES.len();
    let end = label + line[label..].find(DASHES)? + DASHES.len();
    Some((&line[..start], &line[start..end], &line[end..]))
}
