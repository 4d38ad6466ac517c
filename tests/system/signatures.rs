//! What real tools write or hold is recognised, named and left alone.

use std::os::unix::net::UnixStream;

use crate::faulty_members::{nbdkit, uri};
use crate::rig::{Daemon, MIB, Scratch, finish, wait_until};

#[test]
fn create_names_what_other_tools_left_on_a_member() {
    let makers: [(&str, &[&str], &str); 8] = [
        ("/sbin/mkfs.minix", &["disk"], "a signature of minix"),
        ("/sbin/mkfs.ext4", &["-q", "disk"], "an ext4 filesystem"),
        ("/sbin/mkfs.ext3", &["-q", "disk"], "an ext3 filesystem"),
        ("/sbin/mkfs.ext2", &["-q", "disk"], "an ext2 filesystem"),
        ("/sbin/mkswap", &["disk"], "a swap area"),
        ("qemu-img", &["create", "-f", "qcow2", "disk", "1G"], "a qcow2 disk image"),
        ("qemu-img", &["create", "-f", "vmdk", "disk", "1G"], "a VMDK disk image"),
        ("qemu-img", &["create", "-f", "vdi", "disk", "1G"], "a VDI disk image"),
    ];
    for (program, arguments, name) in makers {
        let scratch = Scratch::new();
        let disk = std::fs::File::create(scratch.path("disk")).unwrap();
        disk.set_len(32 * MIB as u64).unwrap();
        finish(scratch.tool(program).args(arguments)).ok();
        disk.set_len(32 * MIB as u64).unwrap();
        let before = std::fs::read(scratch.path("disk")).unwrap();
        scratch.run("create --level 1 --member-size 32M disk other").fails(1, &[name]);
        assert!(std::fs::read(scratch.path("disk")).unwrap() == before);
    }
}

#[test]
fn qemu_and_a_server_keep_each_other_off_a_file() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 1", 2);
    let server = scratch.serve(&members);
    let mut qemu_io = scratch.tool("qemu-io");
    finish(qemu_io.args(["-f", "raw", "-c", "write 0 4k", "m0"])).fails(1, &["lock"]);
    server.stop();
    let mut qemu_nbd = scratch.tool("qemu-nbd");
    qemu_nbd.args(["--persistent", "-f", "raw", "--socket"]).arg(scratch.path("qemu")).arg("m1");
    let _qemu = Daemon::spawn(&mut qemu_nbd);
    let size = ["--size", "nbd+unix:///?socket=qemu"];
    wait_until("qemu listens", || UnixStream::connect(scratch.path("qemu")).is_ok());
    finish(scratch.tool("nbdinfo").args(size)).ok();
    scratch.run(&format!("serve --listen unix:nbd {members}")).fails(1, &["m1 is in use"]);
}

#[test]
fn one_disk_by_two_paths_is_refused_even_by_force() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 5", 3);
    let (_alias, alias) = (nbdkit(&scratch, "m0", &[]), uri("m0"));
    scratch.unchanged_by(|| {
        scratch.run(&format!("create --force --level 5 {members} {alias}")).fails(1, &["same disk"])
    });
    let server = scratch.serve(&members);
    for command in ["add", "add --journal", "replace m1", "reshape --add"] {
        scratch.run(&format!("{command} {alias} --force")).fails(1, &["another way to"]);
    }
    assert_eq!(server.status()["state"], "healthy");
}
