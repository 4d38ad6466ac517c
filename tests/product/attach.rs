//! What `attach` and `detach` refuse before they reach the kernel. The guest tests do the rest.

use std::io::ErrorKind;
use std::net::TcpListener;

use crate::rig::Scratch;

#[test]
fn only_a_whole_nbd_device_is_taken() {
    let scratch = Scratch::new();
    for line in ["attach /dev/sda", "attach /dev/nbd0p1", "detach nbd", "detach /dev/nbd99999999"] {
        scratch.run(line).fails(2, &["such as /dev/nbd0"]);
    }
}

#[test]
fn a_server_that_may_be_remote_is_refused_before_any_connection() {
    let (scratch, listener) = (Scratch::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    // To `attach` this is a host name like any other. It resolves to 127.0.0.1 without a lookup,
    // so that even a broken guard would reach only this listener.
    let server = format!("127.1:{}", listener.local_addr().unwrap().port());
    let refusal = ["may be on another machine", "--server-syncs"];
    scratch.run(&format!("attach --uri nbd://{server} /dev/nbd0")).fails(1, &refusal);
    // TLS is the next thing to be refused, still short of the kernel.
    let attach =
        |options| scratch.run(&format!("attach --uri nbds://{server} {options} /dev/nbd0"));
    attach("").fails(1, &refusal);
    for consent in ["--server-syncs", "--read-only", "--timeout 0s"] {
        attach(consent).fails(1, &["does not speak TLS"]);
    }
    listener.set_nonblocking(true).unwrap();
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn an_array_is_named_once_and_plainly() {
    let scratch = Scratch::new();
    scratch.run("attach tank --array other").fails(2, &["is named already"]);
    for line in ["enable a/b", "enable nbd0", "enable ..", "disable a%i"] {
        scratch.run(line).fails(2, &["letters and digits"]);
    }
}
