//! A throwaway certificate authority, and TLS connections that trust it.

use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, StreamOwned};
use tempfile::TempDir;

use super::Wire;

fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "test authority");
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let authority = Self { issuer, folder: TempDir::new().unwrap() };
        std::fs::write(authority.path("ca.pem"), authority.issuer.pem()).unwrap();
        authority
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    /// Writes `STEM.pem` and `STEM.key`, and gives the pair as a config names it.
    pub fn issue(&self, stem: &str, names: &[&str]) -> String {
        let mut params =
            CertificateParams::new(names.iter().map(|&name| name.into()).collect::<Vec<_>>())
                .unwrap();
        params.distinguished_name.push(DnType::CommonName, stem);
        params.not_after = rcgen::date_time_ymd(2100, 1, 1);
        let key = KeyPair::generate().unwrap();
        let (cert_path, key_path) =
            (self.path(&format!("{stem}.pem")), self.path(&format!("{stem}.key")));
        std::fs::write(&cert_path, params.signed_by(&key, &self.issuer).unwrap().pem()).unwrap();
        std::fs::write(&key_path, key.serialize_pem()).unwrap();
        format!("{{cert: {cert_path:?}, key: {key_path:?}}}")
    }

    pub fn certificate(&self, stem: &str) -> CertificateDer<'static> {
        CertificateDer::from_pem_file(self.path(&format!("{stem}.pem"))).unwrap()
    }

    fn key(&self, stem: &str) -> PrivateKeyDer<'static> {
        PrivateKeyDer::from_pem_file(self.path(&format!("{stem}.key"))).unwrap()
    }

    fn roots(&self) -> RootCertStore {
        let mut roots = RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        roots
    }

    pub fn server(&self, name: &str) -> Arc<ServerConfig> {
        self.server_verifying(name, WebPkiClientVerifier::no_client_auth())
    }

    /// It demands a certificate from `clients`.
    pub fn server_for(&self, name: &str, clients: &Self) -> Arc<ServerConfig> {
        self.server_verifying(
            name,
            WebPkiClientVerifier::builder_with_provider(clients.roots().into(), provider())
                .build()
                .unwrap(),
        )
    }

    fn server_verifying(
        &self,
        name: &str,
        verifier: Arc<dyn ClientCertVerifier>,
    ) -> Arc<ServerConfig> {
        self.issue(name, &[name]);
        let builder = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_client_cert_verifier(verifier);
        builder.with_single_cert(vec![self.certificate(name)], self.key(name)).unwrap().into()
    }

    pub fn client(&self, alpn: &[&str]) -> Arc<ClientConfig> {
        let mut config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(self.roots())
            .with_no_client_auth();
        config.alpn_protocols = alpn.iter().map(|&protocol| protocol.into()).collect();
        config.into()
    }

    /// It shows a certificate from `issuer` with this common name.
    pub fn client_of(&self, issuer: &Self, name: &str) -> Arc<ClientConfig> {
        issuer.issue(name, &[]);
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(self.roots());
        builder
            .with_client_auth_cert(vec![issuer.certificate(name)], issuer.key(name))
            .unwrap()
            .into()
    }

    pub fn handshake(
        config: Arc<ClientConfig>,
        address: SocketAddr,
        name: &str,
    ) -> std::io::Result<StreamOwned<ClientConnection, TcpStream>> {
        let mut session =
            ClientConnection::new(config, name.to_owned().try_into().unwrap()).unwrap();
        let mut tcp = TcpStream::connect(address)?;
        session.complete_io(&mut tcp)?;
        Ok(StreamOwned::new(session, tcp))
    }

    pub fn connect(&self, address: SocketAddr, name: &str) -> Wire {
        Self::connect_with(self.client(&[]), address, name)
    }

    pub fn connect_with(config: Arc<ClientConfig>, address: SocketAddr, name: &str) -> Wire {
        let stream = Self::handshake(config, address, name).unwrap();
        Wire::wrapping(stream.sock.try_clone().unwrap(), |_| stream)
    }
}
