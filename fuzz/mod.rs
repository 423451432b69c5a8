//! libFuzzer's targets. They are part of the library only under `--cfg fuzzing`, which `fuzz/run` sets.

mod captures;
mod control;
mod packets;
mod payloads;
mod rules;
mod snapshots;

use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::LazyLock;

type Target = fn(&[u8]);

static TARGET: LazyLock<Target> = LazyLock::new(|| match std::env::var("FUZZ_TARGET").as_deref() {
    Ok("rules") => rules::compile_and_evaluate,
    Ok("captures") => captures::read,
    Ok("packets") => packets::plain,
    Ok("tunnels") => packets::tunnels,
    Ok("payloads") => payloads::inspect,
    Ok("snapshots") => snapshots::restore,
    Ok("control") => control::request,
    Ok("flags") => control::flag,
    other => panic!("FUZZ_TARGET names no target: {other:?}"),
});

/// libFuzzer's way in. A panic cannot leave it, and so aborts.
#[allow(unsafe_code)]
#[unsafe(export_name = "LLVMFuzzerTestOneInput")]
unsafe extern "C" fn test_one_input(data: *const u8, size: usize) -> i32 {
    // SAFETY: libFuzzer lends `size` bytes for the call, at a pointer that is never null.
    TARGET(unsafe { std::slice::from_raw_parts(data, size) });
    0
}

/// Runs a parser that wants a path, on a file in memory.
fn with_file(input: &[u8], parse: impl FnOnce(&Path)) {
    let memory = rustix::fs::memfd_create("input", rustix::fs::MemfdFlags::CLOEXEC);
    let mut file = std::fs::File::from(memory.expect("a file in memory"));
    file.write_all(input).expect("room for the input");
    parse(Path::new(&format!("/proc/self/fd/{}", file.as_raw_fd())));
}
