//! What real tools write is recognised, named and left alone.

use crate::rig::{MIB, Scratch, finish};

#[test]
fn create_names_what_other_tools_left_on_a_member() {
    let makers: [(&str, &[&str], &str); 7] = [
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
