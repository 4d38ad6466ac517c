//! TLS 1.2 and 1.3 with X.509 certificates, from PEM files.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::stream::Stream;
use super::{Address, Socket, Uri};

/// Where libnbd looks when a URI names no folder.
const DEFAULT_FOLDER: &str = "/etc/pki/libnbd";
const SYSTEM_AUTHORITIES: [&str; 2] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt"];

/// A server's certificate, and what it asks of clients.
#[derive(Clone)]
pub struct ServerTls {
    acceptor: TlsAcceptor,
    pub(super) required: bool,
}

impl ServerTls {
    /// With `client_ca`, a client must show a certificate that it signed. TLS is then required
    /// whatever `required` says, since a client could otherwise leave it out to avoid the check.
    pub fn load(
        certificate: &Path,
        key: &Path,
        client_ca: Option<&Path>,
        required: bool,
    ) -> io::Result<Self> {
        let verifier = match client_ca {
            Some(path) => {
                WebPkiClientVerifier::builder_with_provider(Arc::new(authorities(path)?), crypto())
                    .build()
                    .map_err(|error| unusable(path, error))?
            }
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let mut config = ServerConfig::builder_with_provider(crypto())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .with_client_cert_verifier(verifier)
            .with_single_cert(certificates(certificate)?, private_key(key)?)
            .map_err(|error| unusable_pair(certificate, key, error))?;
        // NBD connections are long, and their clients do not resume them.
        config.send_tls13_tickets = 0;
        Ok(Self { acceptor: Arc::new(config).into(), required: required || client_ca.is_some() })
    }

    pub(super) async fn accept(&self, socket: Socket) -> io::Result<Stream> {
        let stream = self.acceptor.accept(socket).await.map_err(failed_handshake)?;
        Ok(Stream::Tls(Box::new(stream.into())))
    }
}

/// What a client trusts and shows.
pub struct ClientTls {
    connector: TlsConnector,
    server: ServerName<'static>,
}

impl ClientTls {
    pub fn load(uri: &Uri) -> io::Result<Self> {
        let folder = uri.tls_certificates.as_deref().unwrap_or(Path::new(DEFAULT_FOLDER));
        let mut trusted = folder.join("ca-cert.pem");
        if uri.tls_certificates.is_none() && !trusted.exists() {
            let system = SYSTEM_AUTHORITIES.iter().map(PathBuf::from).find(|path| path.exists());
            trusted = system.unwrap_or(trusted);
        }
        let builder = ClientConfig::builder_with_provider(crypto())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .with_root_certificates(authorities(&trusted)?);
        let (certificate, key) = (folder.join("client-cert.pem"), folder.join("client-key.pem"));
        let config = if certificate.exists() {
            builder
                .with_client_auth_cert(certificates(&certificate)?, private_key(&key)?)
                .map_err(|error| unusable_pair(&certificate, &key, error))?
        } else {
            builder.with_no_client_auth()
        };
        let name = match (&uri.tls_hostname, &uri.address) {
            (Some(name), _) | (None, Address::Tcp { host: name, .. }) => name,
            (None, Address::Unix(_)) => "localhost",
        };
        let server = ServerName::try_from(name.to_owned())
            .map_err(|_| io::Error::other(format!("no certificate can bear the name {name:?}")))?;
        Ok(Self { connector: Arc::new(config).into(), server })
    }

    pub async fn connect(self, socket: Socket) -> io::Result<Stream> {
        let stream = self.connector.connect(self.server, socket).await.map_err(failed_handshake)?;
        Ok(Stream::Tls(Box::new(stream.into())))
    }
}

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds in seconds")]
fn crypto() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .and_then(
            |all: Vec<_>| if all.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(all) },
        )
        .map_err(|error| unreadable(path, "certificate", error))
}

fn private_key(path: &Path) -> io::Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_file(path)
        .map_err(|error| unreadable(path, "unencrypted private key", error))
}

fn authorities(path: &Path) -> io::Result<RootCertStore> {
    let mut store = RootCertStore::empty();
    match store.add_parsable_certificates(certificates(path)?) {
        (0, _) => Err(unusable(path, "it holds no valid certificate")),
        _ => Ok(store),
    }
}

fn unreadable(path: &Path, wanted: &str, error: pem::Error) -> io::Error {
    match error {
        pem::Error::Io(error) => unusable(path, error),
        _ => unusable(path, format!("it holds no {wanted} in PEM form")),
    }
}

fn unusable(path: &Path, why: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("cannot use {} for TLS: {why}", path.display()))
}

fn unusable_pair(certificate: &Path, key: &Path, error: rustls::Error) -> io::Error {
    let help = "give an X.509 version 3 certificate, and the key that it was issued for";
    unusable(certificate, format!("{error}, with the key {}\n  help: {help}", key.display()))
}

fn failed_handshake(error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("the TLS handshake failed: {error}"))
}
