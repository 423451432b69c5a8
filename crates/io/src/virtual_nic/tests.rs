use std::collections::HashMap;
use std::io::{self, PipeWriter, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use flowcache_packet::{Burst, Nanos, build};
use tempfile::NamedTempFile;

use super::chunk::MAX_FRAMES;
use super::producer::PASS_GAP;
use super::*;
use crate::capture::{LATEST, Writer};
use crate::{Poll, Port};

/// Two full chunks and a part of a third.
const FRAMES: u64 = 2 * MAX_FRAMES as u64 + 100;

/// Fifty pairs of hosts take turns, one way and then the other.
fn bytes_of(number: u64) -> Vec<u8> {
    let (client, server) = (format!("10.0.0.{}:1000", number % 50), "10.0.1.1:53");
    let (from, to) = if number % 100 < 50 { (client.as_str(), server) } else { (server, client.as_str()) };
    build::udp(from, to, number as usize % 40)
}

fn capture_at(times: impl IntoIterator<Item = Nanos>) -> Vec<u8> {
    let mut writer = Writer::with_format(Vec::new(), crate::capture::Format::Pcap);
    for (number, time) in (1..).zip(times) {
        writer.write(&build::frame(&bytes_of(number), time)).unwrap();
    }
    writer.finish().unwrap()
}

/// A frame's time is its number.
fn capture(frames: u64) -> Vec<u8> {
    capture_at(1..=frames)
}

fn saved(bytes: &[u8]) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    file
}

fn options(path: impl AsRef<Path>) -> Options {
    Options { files: vec![path.as_ref().into()], seed: 1, ..Options::default() }
}

#[derive(Debug, Default, PartialEq)]
struct Seen {
    /// Number, time, side and bytes.
    frames: Vec<(u64, Nanos, u8, Vec<u8>)>,
    checkpoints: Vec<Nanos>,
}

fn drain(mut port: VirtualPort) -> Seen {
    let mut seen = Seen::default();
    let mut last = Poll::Checkpoint(0);
    loop {
        let poll = port.recv(0);
        match poll {
            Poll::Burst => {
                let mut burst = Burst::new();
                port.frames(&mut burst);
                assert!(!burst.is_empty());
                seen.frames
                    .extend(burst.iter().map(|frame| (frame.number, frame.time, frame.in_port, frame.bytes.into())));
                drop(burst);
                port.send(0);
            }
            Poll::Checkpoint(time) => {
                assert!(seen.frames.last().is_none_or(|frame| frame.1 <= time));
                seen.checkpoints.push(time);
            }
            Poll::Idle | Poll::Merged(_) => panic!("only a live port gives {poll:?}"),
            Poll::Ended => {
                assert!(matches!(last, Poll::Checkpoint(_)));
                assert_eq!(port.recv(0), Poll::Ended);
                return seen;
            }
        }
        last = poll;
    }
}

fn drain_all(ports: Vec<VirtualPort>) -> Vec<Seen> {
    let threads: Vec<_> = ports.into_iter().map(|port| thread::spawn(|| drain(port))).collect();
    threads.into_iter().map(|thread| thread.join().unwrap()).collect()
}

fn replay(options: &Options, memory_cap: usize) -> (Vec<Seen>, Outcome) {
    let (ports, feed) = open_with_cap(options, memory_cap).unwrap();
    (drain_all(ports), feed.finish())
}

/// Runs `test` on the path of a pipe that holds `bytes`. The pipe stays open while its writer lives.
fn with_pipe(bytes: &[u8], test: impl FnOnce(PathBuf, PipeWriter)) {
    let (reader, mut writer) = io::pipe().unwrap();
    writer.write_all(bytes).unwrap();
    test(format!("/dev/fd/{}", reader.as_raw_fd()).into(), writer);
}

#[test]
fn workers_share_the_frames_by_address_pair_and_see_the_same_checkpoints() {
    let file = saved(&capture(FRAMES));
    for workers in [1, 3] {
        let sides: InPortOf = Arc::new(|frame| (frame.number % 2) as u8);
        let (seen, outcome) = replay(&Options { workers, sides: Some(sides), ..options(&file) }, MEMORY_CAP);
        assert!(outcome.error.is_none() && outcome.warnings.is_empty());
        let mut owners = HashMap::new();
        for (worker, seen) in seen.iter().enumerate() {
            assert_eq!(seen.checkpoints, [MAX_FRAMES as u64, 2 * MAX_FRAMES as u64, FRAMES]);
            assert!(seen.frames.is_sorted() && !seen.frames.is_empty());
            assert!(seen.frames.iter().all(|frame| *owners.entry(frame.0 % 50).or_insert(worker) == worker));
        }
        let mut frames: Vec<_> = seen.into_iter().flat_map(|seen| seen.frames).collect();
        frames.sort();
        assert!(frames.into_iter().eq((1..=FRAMES).map(|n| (n, n, (n % 2) as u8, bytes_of(n)))));
    }
}

#[test]
fn passes_are_the_same_from_memory_from_the_file_and_preloaded() {
    let file = saved(&capture(FRAMES));
    let looped = Options { loops: 12, ..options(&file) };
    let expected = (0..12).flat_map(|pass| {
        (1..=FRAMES).map(move |n| (pass * FRAMES + n, pass * (FRAMES - 1 + PASS_GAP) + n, 0, bytes_of(n)))
    });
    let from_memory = replay(&looped, MEMORY_CAP).0;
    assert!(from_memory[0].frames.iter().cloned().eq(expected));
    assert!(replay(&looped, 600_000).0 == from_memory);
    assert!(replay(&Options { preload: true, ..looped }, MEMORY_CAP).0 == from_memory);
}

#[test]
fn looping_over_decades_does_not_overflow_the_clock() {
    let file = saved(&capture_at([0, 4_000_000_000_000_000_000]));
    let seen = replay(&Options { loops: 10, ..options(&file) }, MEMORY_CAP).0.remove(0);
    assert!(seen.frames.is_sorted_by_key(|frame| frame.1));
    assert_eq!((seen.frames.len(), seen.checkpoints[9]), (20, LATEST));
}

#[test]
fn an_empty_capture_ends_at_once_however_often_it_loops() {
    let file = saved(&capture(0));
    assert_eq!(replay(&Options { loops: u64::MAX, ..options(&file) }, MEMORY_CAP).0, [Seen::default()]);
}

#[test]
fn frames_before_damage_are_delivered_once() {
    let file = saved(&[capture(FRAMES), vec![0xff; 16]].concat());
    for preload in [false, true] {
        let (seen, outcome) = replay(&Options { loops: 2, preload, ..options(&file) }, MEMORY_CAP);
        assert_eq!(seen[0].frames.len() as u64, FRAMES);
        assert!(outcome.error.unwrap().to_string().contains(&format!("frame {}", FRAMES + 1)));
    }
}

#[test]
fn a_cut_capture_warns_once() {
    let file = saved(&[capture(10), vec![0; 5]].concat());
    let (seen, outcome) = replay(&Options { loops: 3, ..options(&file) }, 0);
    assert_eq!((seen[0].frames.len(), outcome.warnings.len(), outcome.error.is_none()), (30, 1, true));
}

#[test]
fn the_memory_cap_limits_preloading_and_looping_over_a_pipe() {
    let file = saved(&capture(10));
    let refusal = open_with_cap(&Options { preload: true, ..options(&file) }, 100).err().unwrap();
    assert!(refusal.to_string().contains("too large to preload"));
    for (cap, frames) in [(MEMORY_CAP, 20), (100, 10)] {
        with_pipe(&capture(10), |path, writer| {
            let (ports, feed) = open_with_cap(&Options { loops: 2, ..options(path) }, cap).unwrap();
            drop(writer);
            assert_eq!(drain_all(ports)[0].frames.len(), frames);
            assert_eq!(feed.finish().error.is_some_and(|error| error.to_string().contains("pipe")), cap == 100);
        });
    }
}

#[test]
fn progress_reaches_the_size_of_every_pass() {
    let bytes = zstd::encode_all(&capture(FRAMES)[..], 1).unwrap();
    let (file, total) = (saved(&bytes), 3 * bytes.len() as u64);
    for cap in [0, MEMORY_CAP] {
        let (ports, feed) = open_with_cap(&Options { loops: 3, ..options(&file) }, cap).unwrap();
        drain_all(ports);
        assert_eq!(feed.progress(), (total, Some(total)));
    }
}

#[test]
fn a_stop_keeps_the_frames_that_a_silent_pipe_has_given() {
    with_pipe(&[capture(10), vec![0; 5]].concat(), |path, _writer| {
        let (ports, feed) = open(&Options { workers: 2, ..options(path) }).unwrap();
        feed.stop();
        let seen = drain_all(ports);
        assert_eq!(seen[0].frames.len() + seen[1].frames.len(), 10);
        assert!(seen.iter().all(|seen| seen.checkpoints == [10]));
        assert_eq!(feed.progress().1, None);
        let outcome = feed.finish();
        assert!(outcome.warnings.is_empty() && outcome.error.is_none());
    });
}

#[test]
fn an_endless_replay_ends_on_a_stop_a_lost_port_or_a_finish() {
    let file = saved(&capture(100));
    let start = || {
        let (mut ports, feed) = open(&Options { loops: u64::MAX, workers: 3, ..options(&file) }).unwrap();
        assert!(ports.iter_mut().all(|port| port.recv(0) == Poll::Burst));
        (ports, feed)
    };
    let agree = |seen: Vec<Seen>| seen.iter().all(|one| one.checkpoints == seen[0].checkpoints);

    let (ports, feed) = start();
    feed.stop();
    assert!(agree(drain_all(ports)));

    let (mut ports, _feed) = start();
    ports.pop();
    assert!(agree(drain_all(ports)));

    let (_idle_ports, feed) = start();
    assert!(feed.finish().error.is_none());
}
