//! Throwaway certificates for `localhost`, under the file names that libnbd and qemu expect.

use std::fs;
use std::path::{Path, PathBuf};

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose,
};
use tempfile::TempDir;

type Authority = CertifiedIssuer<'static, KeyPair>;

/// A folder with an authority, a server and a client. Two folders inside it trust the same
/// authority: `anonymous` has no client certificate, and `impostor` has one from elsewhere.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn new() -> Self {
        let this = Self(TempDir::new().unwrap());
        let trusted = authority();
        for folder in ["", "anonymous", "impostor"].map(|name| this.file(name)) {
            fs::create_dir_all(&folder).unwrap();
            fs::write(folder.join("ca-cert.pem"), trusted.pem()).unwrap();
        }
        issue(&trusted, &this.file(""), "server", ExtendedKeyUsagePurpose::ServerAuth);
        issue(&trusted, &this.file(""), "client", ExtendedKeyUsagePurpose::ClientAuth);
        issue(&authority(), &this.file("impostor"), "client", ExtendedKeyUsagePurpose::ClientAuth);
        this
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }
}

fn authority() -> Authority {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "test authority");
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

fn issue(authority: &Authority, folder: &Path, role: &str, purpose: ExtendedKeyUsagePurpose) {
    let mut params = CertificateParams::new(["localhost".into(), "127.0.0.1".into()]).unwrap();
    params.distinguished_name.push(DnType::CommonName, role);
    params.is_ca = IsCa::ExplicitNoCa;
    params.extended_key_usages = vec![purpose];
    let key = KeyPair::generate().unwrap();
    let certificate = params.signed_by(&key, authority).unwrap();
    fs::write(folder.join(format!("{role}-cert.pem")), certificate.pem()).unwrap();
    fs::write(folder.join(format!("{role}-key.pem")), key.serialize_pem()).unwrap();
}
