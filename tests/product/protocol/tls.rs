use std::net::TcpListener;
use std::path::Path;
use std::rc::Rc;

use bytes::Bytes;
use stripewise::nbd::{
    self, Address, Budget, Client, Export, Limits, Policy, ServerTls, Socket, Uri,
};

use super::ram::Ram;
use super::raw::*;
use super::rig::{Rig, SIZE, run};
use crate::rig::{Certificates, noise};

fn server_tls(pki: &Certificates, check_clients: bool, required: bool) -> Option<ServerTls> {
    let authority = check_clients.then(|| pki.file("ca-cert.pem"));
    let (certificate, key) = (pki.file("server-cert.pem"), pki.file("server-key.pem"));
    Some(ServerTls::load(&certificate, &key, authority.as_deref(), required).unwrap())
}

fn secure(uri: Uri, folder: &Path) -> Uri {
    Uri { tls: true, tls_certificates: Some(folder.into()), ..uri }
}

async fn refusal(uri: &Uri) -> String {
    Client::connect(uri).await.err().expect("the client was let in").to_string()
}

#[test]
fn a_session_moves_to_another_thread_with_or_without_tls() {
    let pki = Certificates::new();
    for tls in [false, true] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let policy = Policy::new(Limits::default(), server_tls(&pki, false, false));
        let server = std::thread::spawn(move || {
            let socket = Socket::new(listener.accept().unwrap().0).unwrap();
            let (export, mut session) = (Export { size: SIZE, ..Export::default() }, None);
            // This runtime is gone before the next begins.
            run(async { session = nbd::negotiate(socket, &export, &policy).await.unwrap() });
            let session = session.unwrap();
            assert_eq!(session.is_tls(), tls);
            let serve = move || {
                let (ram, never) = (Rc::new(Ram::default()), std::future::pending());
                run(async { nbd::transmit(session, ram, Budget::default(), never).await.unwrap() });
            };
            std::thread::spawn(serve).join().unwrap();
        });
        run(async {
            let plain = Uri::plain(Address::Tcp { host: "127.0.0.1".into(), port }, "");
            let uri = if tls { secure(plain, &pki.file("")) } else { plain };
            let client = Client::connect(&uri).await.unwrap();
            let data = Bytes::from(noise(1, 20 << 20));
            client.write(3, vec![data.clone()]).await.unwrap();
            let reads: Vec<_> =
                (0..200).map(|index| client.read(3 + index * 99_999, 99_999)).collect();
            for (read, expected) in reads.into_iter().zip(data.chunks(99_999)) {
                assert!(read.await.unwrap() == expected);
            }
        });
        server.join().unwrap();
    }
}

#[test]
fn required_tls_gives_nothing_away_in_the_clear() {
    run(async {
        let pki = Certificates::new();
        let rig = Rig::with(Limits::default(), Budget::default(), server_tls(&pki, false, true));
        let mut raw = Raw::greeted(&rig, 3).await;
        for (number, data) in [(3, vec![]), (6, named("", &[])), (7, named("", &[])), (99, vec![])]
        {
            assert_eq!(raw.verdict(number, &data).await, ERROR | 5);
        }
        raw.send(&option(1, b"")).await;
        assert!(raw.is_closed().await);
        assert!(refusal(&rig.uri()).await.contains("nbds"));
        Client::connect(&secure(rig.uri(), &pki.file(""))).await.unwrap();
    });
}

#[test]
fn each_side_refuses_a_certificate_that_it_does_not_trust() {
    run(async {
        let pki = Certificates::new();
        let rig = Rig::with(Limits::default(), Budget::default(), server_tls(&pki, true, false));
        let trusted = secure(rig.uri(), &pki.file(""));
        Client::connect(&trusted).await.unwrap();
        assert!(refusal(&rig.uri()).await.contains("requires TLS"));
        for folder in ["anonymous", "impostor"] {
            refusal(&secure(rig.uri(), &pki.file(folder))).await;
        }
        assert!(rig.logged("no certificates") && rig.logged("invalid peer certificate"));
        let other = Certificates::new();
        let misnamed = Uri { tls_hostname: Some("elsewhere.test".into()), ..trusted };
        for uri in [secure(rig.uri(), &other.file("")), misnamed] {
            assert!(refusal(&uri).await.contains("invalid peer certificate"));
        }
    });
}

#[test]
fn a_client_that_asks_for_tls_never_goes_on_without_it() {
    run(async {
        let (pki, rig) = (Certificates::new(), Rig::new());
        assert!(refusal(&secure(rig.uri(), &pki.file(""))).await.contains("no TLS certificate"));
    });
}

#[test]
fn an_option_slipped_in_behind_starttls_is_never_obeyed() {
    run(async {
        let pki = Certificates::new();
        let rig = Rig::with(Limits::default(), Budget::default(), server_tls(&pki, false, true));
        let mut raw = Raw::greeted(&rig, 3).await;
        raw.send(&[option(5, &[]), option(7, &named("", &[]))].concat()).await;
        rig.expect_idle().await;
        assert!(rig.logged("TLS handshake failed"));
    });
}

#[test]
fn unusable_files_are_named() {
    let pki = Certificates::new();
    for (certificate, key, fault) in [
        ("absent.pem", "server-key.pem", "absent.pem for TLS: No such file"),
        ("server-key.pem", "server-key.pem", "holds no certificate"),
        ("server-cert.pem", "server-cert.pem", "holds no unencrypted private key"),
        ("server-cert.pem", "client-key.pem", "the key that it was issued for"),
    ] {
        let outcome = ServerTls::load(&pki.file(certificate), &pki.file(key), None, true);
        let error = outcome.err().unwrap().to_string();
        assert!(error.contains(fault), "{error}");
    }
}
