//! Compiles the shim against the DPDK that pkg-config finds, and links its shared libraries.

use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=src");
    println!("cargo::rerun-if-env-changed=PKG_CONFIG_PATH");
    let (Some(compile), Some(link)) = (pkg_config("--cflags"), pkg_config("--libs")) else {
        println!(
            "cargo::error=pkg-config cannot find DPDK 22.11 or later. On Debian or Ubuntu, run \
             `apt-get install libdpdk-dev pkg-config`. For a DPDK of your own, set PKG_CONFIG_PATH."
        );
        return;
    };

    let mut shim = cc::Build::new();
    for flag in compile.split_whitespace() {
        shim.flag(flag);
    }
    // DPDK's inline functions are the packet path, whatever the profile.
    shim.file("src/shim.c").opt_level(3).compile("flowcache_shim");

    for flag in link.split_whitespace() {
        if let Some(directory) = flag.strip_prefix("-L") {
            println!("cargo::rustc-link-search=native={directory}");
        } else if let Some(library) = flag.strip_prefix("-l") {
            println!("cargo::rustc-link-lib={library}");
        }
    }
}

/// The flags as printed. The pkg-config crate would drop `-include` and `-march`, which DPDK needs.
fn pkg_config(which: &str) -> Option<String> {
    let output = Command::new("pkg-config").args([which, "libdpdk >= 22.11"]).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
}
