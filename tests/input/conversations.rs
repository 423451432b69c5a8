//! A monitor's records against tshark's TCP streams, on captures that spoil the packets at random.

use std::collections::BTreeMap;
use std::process::Command;

use chrono::DateTime;
use fastrand::Rng;
use serde_json::Value;

use crate::common::scratch::Scratch;
use crate::common::{count, has_programs, succeeded};
use crate::frames::{self, SECOND, START, Timed};
use crate::{packets, replay};

const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;
const SERVICE: u16 = 443;

/// The client's port, the first and last timestamp in microseconds, and the number of packets.
type Conversation = (u64, u64, u64, u64);

/// Each segment's sender (0 is the client), flags and payload length.
fn script(random: &mut Rng) -> Vec<(usize, u8, u32)> {
    let mut steps = vec![(0, SYN, 0), (1, SYN | ACK, 0), (0, ACK, 0)];
    steps.extend((0..random.usize(..4)).map(|_| (random.usize(..2), ACK, random.u32(..100))));
    let closer = random.usize(..2);
    match random.u8(..4) {
        0 => {}
        1 => steps.push((closer, RST | ACK, 0)),
        _ => steps.extend([(closer, FIN | ACK, 0), (closer ^ 1, FIN | ACK, 0), (closer, ACK, 0)]),
    }
    steps
}

fn connection(port: u16, random: &mut Rng) -> Vec<Vec<u8>> {
    let (hosts, ports, mut next) = (["10.0.0.2", "10.0.0.1"], [port, SERVICE], [random.u32(..), random.u32(..)]);
    let segment = |(from, flags, length): (usize, u8, u32)| {
        let numbers = [next[from], if flags & ACK == 0 { 0 } else { next[from ^ 1] }].map(u32::to_be_bytes);
        next[from] = next[from].wrapping_add(length + u32::from(flags & (SYN | FIN) != 0));
        let ports = [ports[from], ports[from ^ 1]].map(u16::to_be_bytes);
        let rest = [0x50, flags, 0xff, 0xff, 0, 0, 0, 0];
        let bytes = [ports.as_flattened(), numbers.as_flattened(), &rest, &vec![0; length as usize]].concat();
        frames::ip([hosts[from], hosts[from ^ 1]], 6, &bytes)
    };
    script(random).into_iter().map(segment).collect()
}

/// Three connections on each of many ports. Segments are lost, repeated and delayed, within a minute and a half.
fn section(ports: std::ops::Range<u16>, start: u64, random: &mut Rng) -> Vec<Timed> {
    let mut frames = Vec::new();
    for port in ports {
        for turn in 0..3 {
            for (step, frame) in (0..).zip(connection(port, random)) {
                for _ in 0..[0, 1, 1, 1, 1, 2][random.usize(..6)] {
                    let delay = [0, 0, 0, 3, 40][random.usize(..5)];
                    frames.push((start + (20 * turn + step) * SECOND + random.u64(..=delay * SECOND), frame.clone()));
                }
            }
        }
    }
    frames.sort();
    // A capture from two queues is not quite in order of time.
    frames.chunks_mut(3).for_each(|few| random.shuffle(few));
    frames
}

fn by_tshark(frames: &[Timed]) -> Vec<Conversation> {
    let scratch = Scratch::new();
    scratch.write("in.pcap", frames::pcap(frames));
    let mut tshark = Command::new("tshark");
    tshark.args("-n -T fields -e tcp.stream -e tcp.srcport -e tcp.dstport -r".split(' ')).arg(scratch.path("in.pcap"));
    let mut streams: BTreeMap<u64, Conversation> = BTreeMap::new();
    for (line, &(time, _)) in succeeded(&tshark.output().unwrap()).lines().zip(frames) {
        let numbers: Vec<u64> = line.split('\t').map(|number| number.parse().unwrap()).collect();
        let (port, first, last, packets) =
            streams.remove(&numbers[0]).unwrap_or((numbers[1].max(numbers[2]), time, time, 0));
        streams.insert(numbers[0], (port, first.min(time), last.max(time), packets + 1));
    }
    streams.into_values().collect()
}

fn conversation(record: &Value) -> Conversation {
    let time = |field| DateTime::parse_from_str(record["flow"][field].as_str().unwrap(), "%FT%T%.f%z").unwrap();
    let [start, end] = ["start", "end"].map(|field| time(field).timestamp_micros() as u64);
    (count(&record["src_port"]), start, end, packets(record))
}

#[test]
fn written_frames_keep_their_own_timestamps() {
    let random = &mut Rng::with_seed(2);
    let frames = [START, START - 3600 * SECOND].map(|start| section(50_000..50_010, start, random)).concat();
    let scratch = Scratch::new();
    scratch.write("in.pcap", frames::pcap(&frames));
    scratch.replay(&["in.pcap", "--write", "out.pcap", "--max-flows", "1k", "--no-labels"]);
    assert!(frames::read(&std::fs::read(scratch.path("out.pcap")).unwrap()) == frames);
}

#[test]
fn a_monitor_finds_the_streams_and_times_that_tshark_finds() {
    if !has_programs(&["tshark"]) {
        return;
    }
    let random = &mut Rng::with_seed(1);
    // As `mergecap -a` would join them: time steps back a little, then by a day, and then leaps on.
    let starts = [START, START + 20 * SECOND, START - 86_400 * SECOND, START + 3600 * SECOND];
    let sections = (0..).zip(starts).map(|(n, start)| section(50_000 + 100 * n..50_100 + 100 * n, start, random));
    let frames: Vec<_> = sections.flatten().collect();
    let mut expected = by_tshark(&frames);
    expected.sort();
    assert!(expected.len() > 1000);
    for flags in ["", "--workers 2"] {
        let mut found: Vec<_> = replay(&frames, flags, None).1.iter().map(conversation).collect();
        found.sort();
        found.iter().zip(&expected).for_each(|(found, expected)| assert_eq!(found, expected, "{flags}"));
        assert_eq!(found.len(), expected.len());
    }
}
