//! Every file that is replaced reaches the disk in the order that outlasts a power cut, as strace sees it.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use std::collections::BTreeSet;
use std::process::{Command, Output};

use common::scratch::{SAMPLE, Scratch};
use common::{FLOWCACHE, failed, has_programs, succeeded};

fn traced(scratch: &Scratch, options: &str, line: &str) -> Output {
    let mut command = Command::new("strace");
    command.args(["-ff", "-y", "-o", "trace"]).args(options.split(' ')).arg(FLOWCACHE).args(line.split(' '));
    command.current_dir(scratch.path("")).output().unwrap()
}

/// Runs flowcache, checks that each rename lies between a sync of the file and a sync of its folder, and
/// returns the new names.
fn renamed_by(scratch: &Scratch, line: &str) -> BTreeSet<String> {
    succeeded(&traced(scratch, "--seccomp-bpf -e trace=/^rename,linkat,fsync,write -s 0", line));
    let base_name = |path: &str| path.rsplit('/').next().unwrap().to_owned();
    let mut names = BTreeSet::new();
    let files = std::fs::read_dir(scratch.path("")).unwrap().map(|entry| entry.unwrap().path());
    for thread in files.filter(|path| path.file_stem().unwrap() == "trace") {
        let text = std::fs::read_to_string(thread).unwrap();
        // The descriptor and the name of a file that has just been synced, and a folder that is still to be.
        let (mut synced, mut unsynced_folder) = (None, None);
        for call in text.lines() {
            let Some((function, arguments)) = call.split_once('(') else { continue };
            let paths: Vec<_> = arguments.split('"').skip(1).step_by(2).collect();
            if function == "fsync" {
                let (descriptor, rest) = arguments.split_once('<').unwrap();
                let path = rest.split_once('>').unwrap().0;
                synced = Some((descriptor, base_name(path)));
                if let Some(folder) = unsynced_folder.take() {
                    assert_eq!(std::fs::canonicalize(path).unwrap(), folder, "{text}");
                    synced = None;
                }
            } else if function == "linkat" {
                let (descriptor, name) = synced.as_mut().expect(&text);
                assert_eq!(*descriptor, base_name(paths[0]), "{text}");
                *name = base_name(paths[1]);
            } else if function.starts_with("rename") {
                // Rotation moves the older files up as well.
                let (_, name) = synced.as_ref().expect(&text);
                assert!(base_name(paths[0]).starts_with(name), "{text}");
                let target = std::path::Path::new(&scratch.path("")).join(paths[1]);
                unsynced_folder = Some(target.parent().unwrap().canonicalize().unwrap());
                names.insert(base_name(paths[1]));
            } else {
                synced = None;
            }
        }
        assert_eq!(unsynced_folder, None, "{text}");
    }
    names
}

#[track_caller]
fn assert_among(names: &BTreeSet<String>, expected: &str) {
    assert!(expected.split(' ').all(|name| names.contains(name)), "{names:?}");
}

#[test]
fn results_are_synced_then_renamed_then_their_folder_is_synced() {
    if !has_programs(&["strace"]) {
        return;
    }
    let scratch = Scratch::new();
    std::fs::copy(SAMPLE, scratch.path("in.zst")).unwrap();
    std::fs::create_dir(scratch.path("elsewhere")).unwrap();
    std::os::unix::fs::symlink("elsewhere/eve", scratch.path("link")).unwrap();
    scratch.write("c.toml", "[classifier]\nstrategy = 'chatcache'\nchatcache.warm_up = 20\nchatcache.index = 'index'");
    let outputs = "--flows link --csv csv --write out.pcap --snapshot state --record recording --histograms folder";
    let names = renamed_by(&scratch, &format!("replay in.zst --config c.toml --histogram-log hlog {outputs}"));
    assert_among(&names, "eve csv out.pcap state recording all.hgrm hlog index");
    assert_among(&renamed_by(&scratch, "report recording --out page"), "page");
    assert_among(&renamed_by(&scratch, "gen --traffic new-flows --packets 10 --out made"), "made");
}

#[test]
#[cfg(feature = "dpdk")]
fn rotation_and_the_spool_keep_the_same_order() {
    if !has_programs(&["strace"]) {
        return;
    }
    let scratch = Scratch::new();
    succeeded(&scratch.run(&["gen", "--traffic", "new-flows", "--packets", "20", "--out", "in.pcap"]));
    // It takes connections and never answers.
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let clickhouse = format!("url = 'http://{}'\nspool = 'spool'", server.local_addr().unwrap());
    scratch.write("c.toml", format!("[output]\nrotate.size = '2k'\n[output.clickhouse]\n{clickhouse}"));
    ["recording", "hlog"].into_iter().for_each(|name| scratch.write(name, "an earlier run's"));
    let run = "run --port net_pcap0,rx_pcap=in.pcap --no-control --no-labels --max-flows 1k --duration 1";
    let names =
        renamed_by(&scratch, &format!("{run} --config c.toml --flows eve --record recording --histogram-log hlog"));
    assert_among(&names, "eve.1 eve.2 recording recording.1 hlog.1");
    assert!(names.iter().any(|name| name.ends_with(".batch")), "{names:?}");
}

#[test]
fn a_failed_sync_is_an_error_and_keeps_the_earlier_file() {
    if !has_programs(&["strace"]) {
        return;
    }
    let scratch = Scratch::new();
    scratch.write("made", "earlier");
    let output = traced(&scratch, "-e inject=fsync:error=EIO", "gen --traffic new-flows --packets 10 --out made");
    assert!(failed(&output, 1).contains("cannot write made: Input/output error"));
    assert_eq!(scratch.read("made"), "earlier");
}
