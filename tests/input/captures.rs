//! Wrong clocks, mirror ports, and files that would take too much memory or time.

use std::collections::BTreeSet;
use std::io::Write;
use std::process::{Command, Output, Stdio};

use serde_json::{Value, json};

use crate::common::scratch::Scratch;
use crate::common::{FLOWCACHE, failed, has_programs, json_lines};
use crate::frames::{self, SECOND, START, Timed, sample, timed, udp};
use crate::{STATEFUL, outlines, replay};

const YEAR: u64 = 365 * 86_400 * SECOND;

#[test]
fn a_wrong_clock_neither_ends_flows_nor_keeps_them() {
    let query = |time, port| (time, udp(["10.0.0.1", "10.0.0.2"], [port, 53], &[]));
    // One flow goes on throughout. The other comes back after it has expired.
    let steady = (0..100).map(|step| query(START + step * 10 * SECOND, 1));
    let mut frames: Vec<_> = steady.chain([505, 995].map(|second| query(START + second * SECOND, 2))).collect();
    frames.sort();
    let expected = outlines(&replay(&frames, "", None).1);
    assert_eq!(expected.len(), 3);
    let (ahead, behind) = (9 * YEAR as i64, -9 * YEAR as i64);
    for (wrong, error) in [(0..1, ahead), (20..21, ahead), (20..21, 300_000_000), (20..21, behind), (20..102, behind)] {
        let mut frames = frames.clone();
        frames[wrong.clone()].iter_mut().for_each(|(time, _)| *time = time.saturating_add_signed(error));
        assert_eq!(outlines(&replay(&frames, "", None).1), expected, "{wrong:?} {error}");
    }
    frames[20..].iter_mut().for_each(|(time, _)| *time += 9 * YEAR);
    assert_eq!(replay(&frames, "", None).0["flows"], 4);
}

/// Each frame, and soon after it the copy that left the switch or router.
fn doubled(frames: &[Timed]) -> Vec<Timed> {
    let copy = |(time, frame): &Timed| {
        let mut copy = frame.clone();
        copy[11] ^= 4;
        copy[if frame[12] == 8 { 22 } else { 21 }] ^= 1;
        [(*time, frame.clone()), (*time, copy)]
    };
    frames.iter().flat_map(copy).collect()
}

#[test]
fn a_mirror_ports_copies_leave_connections_valid_and_dedup_takes_them_out() {
    let (original, rules) = (sample(), Some("ct state invalid drop; accept"));
    let (once, twice) = (replay(&original, "", rules).1, replay(&doubled(&original), "", rules));
    let states = |records: &[Value]| {
        let tcp = records.iter().filter(|record| record["proto"] == "TCP");
        let state = |record: &Value| {
            // A copy counts as a retransmission.
            let mut tcp = record["tcp"].clone();
            tcp["retransmissions"].take();
            json!([record["src_ip"], record["src_port"], tcp]).to_string()
        };
        tcp.map(state).collect::<BTreeSet<_>>()
    };
    assert_eq!(states(&twice.1), states(&once));
    // As in Linux, a reset that refuses a connection leaves nothing for its copy to belong to.
    let refused = once.iter().filter(|record| record["tcp"]["tcp_flags_tc"] == "14").count();
    assert_eq!(twice.0["drops"]["rule"], refused);

    // Real traffic repeats a few packets too, such as acknowledgements over IPv6.
    let (once, expected) = replay(&original, "--dedup", Some(STATEFUL));
    let (twice, records) = replay(&doubled(&original), "--dedup --workers 2", Some(STATEFUL));
    let repeats = once["duplicates"].as_u64().unwrap() as usize;
    assert!(repeats < original.len() / 100, "{repeats}");
    assert_eq!([&twice["duplicates"], &twice["packets"]], [original.len() + repeats, original.len() - repeats]);
    assert_eq!(outlines(&records), outlines(&expected));
}

#[test]
fn dedup_keeps_to_its_window_and_counts_every_pass() {
    let (scratch, same) = (Scratch::new(), timed(vec![udp(["10.0.0.1", "10.0.0.2"], [1, 53], &[]); 9000]));
    scratch.write("in.pcap", frames::pcap(&same));
    let summary = scratch.replay(&["in.pcap", "--dedup=2ms", "--loop", "2"]);
    assert_eq!([&summary["packets"], &summary["duplicates"]], [6000, 12_000]);
    scratch.replay(&["in.pcap", "--dedup=1h", "--workers", "2", "--write", "out.pcap"]);
    assert_eq!(scratch.replay(&["out.pcap"])["packets"], 1);
}

#[test]
fn rotated_files_give_the_flows_of_one_whatever_they_are_called() {
    let (scratch, whole) = (Scratch::new(), sample());
    std::fs::create_dir(scratch.path("ring")).unwrap();
    for (index, part) in whole.chunks(300).enumerate() {
        let name = format!("ring/cap{}.{}", (index + 5) % 13, ["gz", "pcapng", "txt"][index % 3]);
        scratch.write(&name, frames::pcap(part));
    }
    scratch.replay(&["ring", "--flows", "flows", "--no-labels"]);
    assert_eq!(outlines(&json_lines(scratch.path("flows"))), outlines(&replay(&whole, "", None).1));
}

#[test]
fn offloaded_lengths_and_checksums_change_nothing() {
    let (original, mut offloaded) = (sample(), sample());
    for (_, frame) in offloaded.iter_mut().filter(|(_, frame)| frame.len() > 1000) {
        let length = if frame[12] == 8 { 16..18 } else { 18..20 };
        frame[length].fill(0);
    }
    assert_ne!(original, offloaded);
    let [expected, found] = [original, offloaded].map(|frames| outlines(&replay(&frames, "", Some(STATEFUL)).1));
    assert_eq!(found, expected);
}

/// Replays what `feed` writes, with 256 MiB of data memory and 30 s of CPU time.
fn under_caps(feed: impl FnOnce(&mut dyn Write, u32) -> std::io::Result<()>) -> Output {
    let mut command = Command::new("prlimit");
    command.args([
        "--data=268435456",
        "--cpu=30",
        FLOWCACHE,
        "replay",
        "-",
        "--json",
        "--no-labels",
        "--max-flows",
        "1k",
    ]);
    let mut replay = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // A refusal closes the pipe.
    let _ = feed(&mut replay.stdin.take().unwrap(), replay.id());
    replay.wait_with_output().unwrap()
}

#[test]
fn files_past_a_limit_are_refused_within_caps_on_memory_and_time() {
    if !has_programs(&["prlimit"]) {
        return;
    }
    let words = |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let zstd = |bytes: &[u8]| zstd::encode_all(bytes, 1).unwrap();
    let (pcap, section) = (frames::pcap(&[]), words(&[0x0a0d_0d0a, 28, 0x1a2b_3c4d, 1, 0, 0, 28]));
    let skipped = [words(&[0xbad, 16 << 20]), vec![0; (16 << 20) - 12], words(&[16 << 20])].concat();
    // Each is a start, and what then repeats without end.
    let cases = [
        ([pcap.clone(), words(&[0, 0, !0, !0])].concat(), vec![0; 4096], "impossible size of 4294967295 bytes"),
        ([section.clone(), words(&[6, 1 << 31])].concat(), vec![0; 4096], "impossible size of 2147483648 bytes"),
        (section.clone(), words(&[1, 20, 1, 0, 20]).repeat(100), "more than 65536 interfaces"),
        (zstd(&pcap), zstd(&[0; 1 << 20]), "frame 1001, at byte 16024: the file is damaged"),
        (zstd(&section), zstd(&skipped), "decompression bomb"),
        (vec![0x28, 0xb5, 0x2f, 0xfd, 0, 21 << 3], vec![0; 4096], "window is over 128 MiB"),
    ];
    for (start, repeated, cause) in cases {
        let feed = |pipe: &mut dyn Write, _| {
            pipe.write_all(&start)?;
            (0..1 << 16).try_for_each(|_| pipe.write_all(&repeated))
        };
        let message = failed(&under_caps(feed), 1);
        assert!(message.contains("standard input") && message.contains(cause), "{message}");
    }
}

#[test]
fn a_replays_memory_does_not_grow_with_the_file() {
    if !has_programs(&["prlimit"]) {
        return;
    }
    let frames = timed((0..10_000).map(|port| udp(["10.0.0.1", "10.0.0.2"], [port % 100, 53], &[0; 400])));
    let (file, mut peaks) = (frames::pcap(&frames), Vec::new());
    let output = under_caps(|pipe, process| {
        pipe.write_all(&file[..24])?;
        for repeats in [8, 72] {
            (0..repeats).try_for_each(|_| pipe.write_all(&file[24..]))?;
            let status = std::fs::read_to_string(format!("/proc/{process}/status"))?;
            let peak = status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1);
            peaks.push(peak.unwrap().parse::<u64>().unwrap());
        }
        Ok(())
    });
    assert_eq!(crate::common::json(&output)["packets"], 800_000);
    // In KiB. The queues may not have been full before.
    assert!(peaks[1] < peaks[0] + (16 << 10), "{peaks:?}");
}
