//! What `attach` and `detach` refuse before they reach the kernel. The guest tests do the rest.

use crate::rig::Scratch;

#[test]
fn only_a_whole_nbd_device_is_taken() {
    let scratch = Scratch::new();
    for line in ["attach /dev/sda", "attach /dev/nbd0p1", "detach nbd", "detach /dev/nbd99999999"] {
        scratch.run(line).fails(2, &["such as /dev/nbd0"]);
    }
}
