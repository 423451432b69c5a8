//! Files that a recorder opened and never filled.

use std::io::Write;

use crate::common::scratch::{SAMPLE, Scratch, sample_bytes};
use crate::common::{failed, json, succeeded};

/// Each ends before a header does.
fn unwritten() -> Vec<Vec<u8>> {
    let gzip = |bytes: &[u8]| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    };
    let (pcap, zstd) = (sample_bytes(), |bytes: &[u8]| zstd::encode_all(bytes, 1).unwrap());
    let plain = [&[][..], &pcap[..2], &pcap[..23], b"\x0a\x0d\x0d\x0a\x1c\0"].map(<[u8]>::to_vec);
    let packed = [gzip(&[]), zstd(&[]), gzip(&pcap[..9]), gzip(&pcap)[..5].to_vec(), zstd(&pcap)[..9].to_vec()];
    plain.into_iter().chain(packed).collect()
}

#[test]
fn among_captures_they_are_skipped_with_a_warning_and_without_any_they_are_an_error() {
    let scratch = Scratch::new();
    scratch.write("good", crate::frames::pcap(&crate::frames::sample()[..50]));
    scratch.write("header", &sample_bytes()[..24]);
    std::fs::create_dir(scratch.path("folder")).unwrap();
    let replay =
        |files: &[&str]| scratch.run(&[&["replay", "--json", "--no-labels", "--max-flows=1k"], files].concat());
    for bytes in unwritten() {
        scratch.write("new", &bytes);
        scratch.write("folder/new", &bytes);
        for files in [["new", "header", "good"], ["good", "header", "new"], ["good", "folder", "header"]] {
            let output = replay(&files);
            assert_eq!(json(&output)["packets"], 50, "{bytes:?}");
            let warnings = String::from_utf8_lossy(&output.stderr);
            assert!(warnings.contains("warning: skipped") && warnings.contains("new: not a capture"), "{warnings}");
        }
        for files in [&["new"][..], &["new", "folder"], &["folder"]] {
            assert!(failed(&replay(files), 1).contains("new: not a capture"), "{bytes:?}");
        }
    }
}

#[test]
fn they_change_nothing_in_a_model() {
    let scratch = Scratch::new();
    scratch.replay(&[SAMPLE, "--flows", "labels.json"]);
    scratch.write("new", "");
    scratch.write("header", &sample_bytes()[..24]);
    let train = |files: &[&str]| {
        let flags = ["train", "--labels=labels.json", "--label-field=proto", "--epochs=1", "--out=model"];
        let output = scratch.run(&[&flags, files].concat());
        succeeded(&output);
        (std::fs::read(scratch.path("model")).unwrap(), String::from_utf8(output.stderr).unwrap())
    };
    let (model, messages) = train(&["new", "header", "new", "header", "header", "header", SAMPLE]);
    assert!(messages.contains("warning: skipped new"), "{messages}");
    assert!(model == train(&[SAMPLE]).0);
}
