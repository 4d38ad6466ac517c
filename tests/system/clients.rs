//! Other projects' NBD clients and servers, against the built binary.

use std::fs;

use serde_json::Value;

use crate::rig::{Certificates, Daemon, MIB, Outcome, Scratch, Server, finish, noise, wait_until};

/// Runs a command line that has no quoting.
#[track_caller]
fn tool(scratch: &Scratch, line: &str) -> Outcome {
    let mut words = line.split_whitespace();
    finish(scratch.tool(words.next().unwrap()).args(words))
}

#[test]
fn qemu_img_copies_an_image_in_and_finds_it_equal() {
    let scratch = Scratch::new();
    let server = scratch.serve(&scratch.create("--level 5", 4));
    // The zeros in the image have to replace this.
    server.connect().write(4 * MIB, &noise(1, 2 * MIB));
    scratch.write("image", [noise(2, 3 * MIB + 512), vec![0; 5 * MIB], noise(3, MIB)].concat());
    tool(&scratch, &format!("qemu-img convert -n -W -f raw -O raw image {}", server.uri())).ok();
    tool(&scratch, &format!("qemu-img compare -f raw -F raw image {}", server.uri())).ok();
}

#[test]
fn nbdcopy_round_trips_over_several_connections() {
    let scratch = Scratch::new();
    let server = scratch.serve(&scratch.create("--level 6", 4));
    let data = noise(1, 20 * MIB + 777);
    scratch.write("in", &data);
    tool(&scratch, &format!("nbdcopy --connections=4 --threads=4 in {}", server.uri())).ok();
    tool(&scratch, &format!("nbdcopy --connections=4 --threads=4 {} out", server.uri())).ok();
    let copy = fs::read(scratch.path("out")).unwrap();
    assert!(copy.starts_with(&data) && copy[data.len()..].iter().all(|&byte| byte == 0));
}

#[test]
fn nbdinfo_sees_every_feature_and_maps_data_that_is_only_cached() {
    let scratch = Scratch::new();
    let server = scratch.serve(&scratch.create("--level 5 --name tank", 4));
    let listing = tool(&scratch, &format!("nbdinfo --json --list {}", server.uri())).json();
    let export = &listing["exports"][0];
    assert_eq!(export["export-name"], "tank");
    for feature in ["cache", "df", "fast_zero", "flush", "fua", "multi_conn", "trim", "zero"] {
        assert_eq!(export[format!("can_{feature}")], true, "{feature}");
    }
    let place = 100 * MIB as u64;
    server.connect().write(place as usize, b"x");
    let map = tool(&scratch, &format!("nbdinfo --json --map {}", server.uri())).json();
    let kind_at = |offset: u64| {
        let mut extents = map.as_array().unwrap().iter();
        let extent = extents.rfind(|extent| extent["offset"].as_u64().unwrap() <= offset);
        extent.unwrap()["description"].clone()
    };
    assert_eq!([kind_at(0), kind_at(place)], ["hole,zero", "data"].map(Value::from));
}

#[test]
fn fio_verifies_what_it_wrote_even_without_a_member() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 5", 4);
    let fio = |server: &Server, mode: &str| {
        let line = format!(
            "fio --name=load --ioengine=nbd --uri={} --rw=randwrite --bsrange=512-300k --iodepth=32 \
             --numjobs=2 --size=24M --offset_increment=24M --verify=crc32c --verify_fatal=1 \
             --group_reporting --output-format=json --output=report {mode}",
            server.uri()
        );
        tool(&scratch, &line).ok();
        let report: Value =
            serde_json::from_slice(&fs::read(scratch.path("report")).unwrap()).unwrap();
        assert!(report["jobs"][0]["read"]["io_bytes"].as_u64().unwrap() > 40 * MIB as u64);
    };
    let server = scratch.serve(&format!("--cache-size 16M {members}"));
    fio(&server, "--do_verify=1");
    server.stop();
    fio(&scratch.serve("m0 m2 m3"), "--verify_only");
}

/// A mirror that only clients with a certificate may use.
fn serve_with_tls<'a>(scratch: &'a Scratch, pki: &Certificates) -> Server<'a> {
    scratch.create("--level 1", 2);
    let folder = pki.file("").display().to_string();
    let config = format!(
        "listen = ['unix:nbd']\ncontrol = 'control'\n\
         [tls]\ncertificate = '{folder}server-cert.pem'\nkey = '{folder}server-key.pem'\n\
         on-unix-sockets = true\nclient-ca = '{folder}ca-cert.pem'\n\
         [[array]]\nname = 'tank'\nmembers = ['m0', 'm1']\n"
    );
    scratch.write("config.toml", config);
    scratch.start(scratch.command("serve --config config.toml"))
}

#[test]
fn qemu_img_and_libnbd_work_over_tls_but_only_with_a_trusted_certificate() {
    let (scratch, pki) = (Scratch::new(), Certificates::new());
    let server = serve_with_tls(&scratch, &pki);
    let data = noise(1, 5 * MIB);
    scratch.write("image", &data);
    let qemu = |folder: &str, priority: &str| {
        let line = format!(
            "qemu-img convert -n -f raw image --object \
             tls-creds-x509,id=tls,endpoint=client,dir={},priority={priority} --target-image-opts \
             driver=nbd,server.type=unix,server.path=nbd,tls-creds=tls,tls-hostname=localhost",
            pki.file(folder).display()
        );
        tool(&scratch, &line)
    };
    // libnbd's tools take no files from a URI in every version, but its shell does.
    let libnbd = |folder: &str| {
        let script = format!(
            "h.set_tls(nbd.TLS_REQUIRE); h.set_tls_certificates({:?}); h.connect_unix('nbd'); \
             open('copy', 'wb').write(h.pread({}, 0))",
            pki.file(folder),
            data.len()
        );
        finish(scratch.tool("/usr/bin/python3").args(["-m", "nbd", "-c", &script]))
    };
    for folder in ["anonymous", "impostor"] {
        assert_eq!((qemu(folder, "NORMAL").code, libnbd(folder).code), (Some(1), Some(1)));
    }
    tool(&scratch, &format!("nbdinfo {}", server.uri())).fails(1, &["server replied with error"]);
    for version in ["1.2", "1.3"] {
        qemu("", &format!("NORMAL:-VERS-ALL:+VERS-TLS{version}")).ok();
    }
    libnbd("").ok();
    assert!(fs::read(scratch.path("copy")).unwrap() == data);
}

/// nbdkit, serving the file `remote.img` on the socket `remote`.
fn nbdkit(scratch: &Scratch, options: &str, parameters: &str) -> Daemon {
    for stale in ["remote", "remote.pid"] {
        let _ = fs::remove_file(scratch.path(stale));
    }
    let line = format!("-f -U remote -P remote.pid {options} file remote.img {parameters}");
    let daemon = Daemon::spawn(scratch.tool("nbdkit").args(line.split_whitespace()));
    wait_until("nbdkit listens", || scratch.path("remote.pid").exists());
    daemon
}

#[test]
fn a_member_on_nbdkit_holds_a_whole_copy() {
    let pki = Certificates::new();
    let folder = pki.file("").display().to_string();
    let strict = "blocksize-minimum=4096 blocksize-maximum=64K blocksize-error-policy=error";
    for (options, parameters, uri) in [
        (
            format!("--tls=require --tls-verify-peer --tls-certificates={folder}"),
            "",
            format!("nbds+unix:///?socket=remote&tls-certificates={folder}"),
        ),
        ("--filter=blocksize-policy".into(), strict, "nbd+unix:///?socket=remote".into()),
        // Plain newstyle, which has no option but EXPORT_NAME.
        ("--mask-handshake=0".into(), "", "nbd+unix:///?socket=remote".into()),
    ] {
        let scratch = Scratch::new();
        tool(&scratch, "truncate --size 64M remote.img").ok();
        let _nbdkit = nbdkit(&scratch, &options, parameters);
        scratch.run(&format!("create --level 1 --member-size 64M local {uri}")).ok();
        let (server, data) = (scratch.serve(&format!("local {uri}")), noise(1, 5 * MIB + 1));
        server.connect().write(3, &data);
        assert_eq!(server.status()["state"], "healthy");
        server.stop();
        let server = scratch.serve(&uri);
        server.connect().expect(3, &data);
        server.stop();
    }
}
