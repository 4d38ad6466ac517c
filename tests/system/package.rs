//! The ways to install it.

use std::path::Path;

use crate::rig::{BINARY, Scratch, finish, noise};

pub const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

/// Packages the binary under test, and gives the package's path.
pub fn build_package(scratch: &Scratch) -> String {
    let script = Path::new(PROJECT).join("packaging/build-deb");
    finish(scratch.tool(script).args([BINARY, "."])).ok().trim().into()
}

fn expect_working_demo(scratch: &Scratch, binary: &str) {
    let mut demo = scratch.tool(scratch.path(binary));
    demo.args(["demo", "--listen", "unix:nbd"]);
    let server = scratch.start(demo);
    let (mut client, data) = (server.connect(), noise(1, 300_000));
    client.write(1000, &data);
    client.expect(1000, &data);
    assert_eq!(server.status()["level"], "5");
    server.stop();
}

#[test]
fn the_package_has_its_parts_and_its_demo_works() {
    let scratch = Scratch::new();
    let package = build_package(&scratch);
    finish(scratch.tool("dpkg-deb").args(["--extract", &package, "root"])).ok();
    for part in [
        "lib/systemd/system/stripewise-scrub.timer",
        "lib/udev/rules.d/63-stripewise.rules",
        "share/man/man1/stripewise-attach.1.gz",
        "share/bash-completion/completions/stripewise",
        "share/doc/stripewise/examples/stripewise.toml",
    ] {
        assert!(scratch.path("root/usr").join(part).is_file(), "{part} is missing");
    }
    expect_working_demo(&scratch, "root/usr/bin/stripewise");

    // What these lack is the owner's to give.
    let owners = "bogus-mail-host,bogus-mail-host-in-debian-changelog,root-in-contact,\
                  copyright-without-copyright-notice";
    let lintian =
        scratch.tool("lintian").args(["--suppress-tags", owners, &package]).output().unwrap();
    assert!(lintian.status.success() && lintian.stdout.is_empty(), "{lintian:?}");
}

#[test]
fn cargo_installs_it_from_git_and_its_demo_works() {
    let scratch = Scratch::new();
    // A repository of the files as they are now, committed or not.
    let git = |line: &str| {
        let mut git = scratch.tool("git");
        git.env("GIT_CONFIG_GLOBAL", "/dev/null").args([
            "-c",
            "user.name=test",
            "-c",
            "user.email=test",
        ]);
        finish(git.args(["--git-dir=source.git", "--work-tree", PROJECT]).args(line.split(' ')))
            .ok()
    };
    for line in ["init", "add --all", "commit --message test"] {
        git(line);
    }
    // A copy of the built dependencies saves minutes. Cargo would trust our own crate's too.
    let copy = "mkdir -p target/debug && tar -cC \"$0\" --format=posix --exclude='*stripewise-*' \
                .fingerprint build deps | tar -xC target/debug";
    finish(scratch.tool("sh").args(["-c", copy]).arg(Path::new(BINARY).parent().unwrap())).ok();
    let mut install = scratch.tool(env!("CARGO"));
    install.args([
        "install",
        "--color=never",
        "--locked",
        "--debug",
        "--root",
        "root",
        "--target-dir",
        "target",
    ]);
    install.arg("--git").arg(format!("file://{}", scratch.path("source.git").display()));
    // Build scripts watch what cargo has set for this test, and would all run again.
    for (name, _) in std::env::vars_os() {
        if ["CARGO_PKG_", "CARGO_MANIFEST_"]
            .iter()
            .any(|set| name.to_string_lossy().starts_with(set))
        {
            install.env_remove(name);
        }
    }
    let output = install.env("CARGO_PROFILE_DEV_OPT_LEVEL", "0").output().unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && log.contains("Compiling stripewise"), "{log}");
    expect_working_demo(&scratch, "root/bin/stripewise");
}
