//! The earlier build of flowcache that takes turns with this one: the first release, or the program in `$BASELINE`.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::bench::{FLOWCACHE, stdout_of};

const RELEASE: &str = "1615551";

/// Says which it is, or why there is none.
pub fn find() -> Result<Option<PathBuf>> {
    let program = match env::var_os("BASELINE") {
        Some(program) => Some(fs::canonicalize(program).context("$BASELINE is missing")?),
        None => release()?,
    };
    match &program {
        Some(program) => println!("\nThe baseline is {}", program.display()),
        None => println!("\nThe baseline was left out: git has no commit {RELEASE} here. Fetch it, or set BASELINE."),
    }
    Ok(program)
}

/// Builds it once, beside this build in the target folder.
fn release() -> Result<Option<PathBuf>> {
    let (suffix, features) = if cfg!(feature = "dpdk") { ("-dpdk", "dpdk") } else { ("", "") };
    let folder = Path::new(FLOWCACHE).with_file_name(format!("baseline-{RELEASE}{suffix}"));
    let (archive, program) = (folder.join("source.tar"), folder.join("target/release/flowcache"));
    if program.exists() {
        return Ok(Some(program));
    }
    let git = |arguments: &[&str]| {
        let mut command = Command::new("git");
        command.args(arguments).current_dir(env!("CARGO_MANIFEST_DIR"));
        command
    };
    if !git(&["cat-file", "-e", RELEASE]).output().is_ok_and(|output| output.status.success()) {
        return Ok(None);
    }
    eprintln!("Building commit {RELEASE} in {}", folder.display());
    fs::create_dir_all(&folder)?;
    stdout_of(git(&["archive", RELEASE, "--output"]).arg(&archive).output()?)?;
    stdout_of(Command::new("tar").arg("-xf").arg(&archive).current_dir(&folder).output()?)?;
    let build = ["build", "--release", "--locked", "--target-dir", "target", "--features", features];
    ensure!(
        Command::new("cargo").args(build).current_dir(&folder).status()?.success(),
        "commit {RELEASE} did not build"
    );
    Ok(Some(program))
}
