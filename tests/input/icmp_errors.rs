//! Fragmented ICMP errors from a router in between, on several workers.

use serde_json::{Value, json};

use crate::common::scratch::Scratch;
use crate::frames::{self, SECOND, Timed, checksum, fragments, ip, timed, udp};
use crate::outlines;

const FLOWS: usize = 48;
const RULES: &str = "table inet t {\nchain c {\ntype filter hook forward priority 0; policy drop
    ct state established,related accept\nudp dport 53 accept\n}\n}\n";

/// A datagram, and the fragments of an error about it, in an order of their own. The first may be too short for the quote.
fn exchange(index: usize, random: &mut fastrand::Rng) -> (Vec<u8>, Vec<Vec<u8>>) {
    let is_ipv6 = index % 2 == 1;
    let address = |host| if is_ipv6 { format!("fd00::{host}") } else { format!("10.0.0.{host}") };
    let [client, server, router] = [1, 2 + index, 250].map(address);
    let ask = udp([&client, &server], [4000, 53], &[0; 60]);
    let mut message = [&[3, 0, 0, 0, 0, 0, 0, 0], &ask[14..]].concat();
    let sum = checksum(&message);
    message[2..4].copy_from_slice(&sum);
    let error = ip([&router, &client], if is_ipv6 { 58 } else { 1 }, &message);
    let mut pieces = fragments(&error, index as u16, [8, 24, 64][index % 3]);
    if is_ipv6 && index % 4 == 1 {
        // Only the first fragment's next header counts.
        pieces[1][54] = frames::UDP;
    }
    if index % 8 >= 2 {
        random.shuffle(&mut pieces);
    }
    (ask, pieces)
}

/// Every flow's datagram, and then all their errors' fragments mixed.
fn traffic(mut spoil: impl FnMut(usize, &mut Vec<Vec<u8>>)) -> Vec<Timed> {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut frames, mut errors): (Vec<_>, Vec<_>) = (0..FLOWS).map(|index| exchange(index, &mut random)).unzip();
    errors.iter_mut().enumerate().for_each(|(index, pieces)| spoil(index, pieces));
    while !errors.is_empty() {
        let next = random.usize(..errors.len());
        frames.push(errors[next].remove(0));
        errors.retain(|pieces| !pieces.is_empty());
    }
    timed(frames)
}

fn scratch(frames: &[Timed]) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("in.pcap", frames::pcap(frames));
    scratch.write("rules.nft", RULES);
    scratch
}

const COMMON: &str = "--rules rules.nft --no-labels --max-flows 1k --checksums off --seed 1 --json";

/// The counts, the accepted packets and the records.
fn replay(scratch: &Scratch, flags: &str) -> (Value, Vec<u8>, Vec<String>) {
    let line = format!("replay in.pcap --write out.pcap --flows flows {COMMON} {flags}");
    let summary = crate::common::json(&scratch.run(&line.split_whitespace().collect::<Vec<_>>()));
    let records = outlines(&crate::common::json_lines(scratch.path("flows")));
    let counts = json!([summary["packets"], summary["accepted"], summary["drops"]]);
    (counts, std::fs::read(scratch.path("out.pcap")).unwrap(), records)
}

fn variants() -> Vec<&'static str> {
    let dpdk = cfg!(feature = "dpdk").then_some("--workers 3 --nic dpdk");
    ["--workers 2", "--workers 4", "--workers 3 --decap"].into_iter().chain(dpdk).collect()
}

#[test]
fn they_are_related_in_any_order_and_size() {
    let frames = traffic(|_, _| {});
    let scratch = scratch(&frames);
    let expected = replay(&scratch, "");
    assert_eq!(expected.0[1], frames.len());
    for flags in variants() {
        assert!(replay(&scratch, flags) == expected, "{flags}");
    }
}

#[test]
fn lost_repeated_overlapping_and_late_fragments_fare_as_on_one_worker() {
    let mut frames = traffic(|index, pieces| match index % 5 {
        0 => _ = pieces.pop(),
        1 => pieces.insert(1, pieces[0].clone()),
        2 => pieces.extend(pieces.clone()),
        3 => {
            let [first, second] = [0, 1].map(|place| pieces[place].clone());
            let start = if first[12] == 0x86 { 56 } else { 20 };
            pieces.insert(1, [&first[..start], &second[start..start + 2], &first[start + 2..]].concat());
        }
        _ => {}
    });
    // Other frames make the reader start a new chunk among the fragments, and later ones come after IPv4's timeout.
    let (middle, late) = (frames.len() / 2, frames.len() * 9 / 10);
    frames[late..].iter_mut().for_each(|(time, _)| *time += 31 * SECOND);
    frames.splice(middle..middle, vec![(frames[middle].0, frames[0].1.clone()); 4096]);
    let scratch = scratch(&frames);
    let expected = replay(&scratch, "");
    for cause in ["fragment_duplicate", "fragment_overlap", "fragment_timeout"] {
        assert_ne!(expected.0[2][cause], 0, "{}", expected.0);
    }
    for flags in variants() {
        let found = replay(&scratch, flags);
        assert_eq!(found.0, expected.0, "{flags}");
        assert!(found.1 == expected.1, "{flags}");
    }
}

#[test]
fn a_flood_of_fragments_that_never_complete_is_counted_whole() {
    let piece = |id| fragments(&ip(["10.0.0.1", "10.0.0.2"], 1, &[8; 32]), id, 16).remove(1);
    let scratch = scratch(&timed((0..10_000).map(piece)));
    let (counts, ..) = replay(&scratch, "--workers 2");
    let dropped: u64 = counts[2].as_object().unwrap().values().map(crate::common::count).sum();
    assert_eq!((&counts[0], dropped), (&json!(10_000), 10_000));
}

/// The summary of a live run that has filtered all the frames of its port's two queues.
#[cfg(feature = "dpdk")]
fn live(queues: [Vec<Timed>; 2], config: &str) -> Value {
    use crate::common::{count, process::Background, wait_until, wire::stop};

    let scratch = scratch(&[]);
    scratch.write("config.toml", config);
    (0..2).for_each(|queue| scratch.write(&format!("queue{queue}"), frames::pcap(&queues[queue])));
    let port = "net_pcap0,rx_pcap=queue0,rx_pcap=queue1";
    let line = format!("run --port {port} --workers 3 --config config.toml --control socket --duration 120 {COMMON}");
    let firewall = Background::start(&mut scratch.command(&line.split(' ').collect::<Vec<_>>()));
    wait_until("all frames are filtered", || {
        let stats = scratch.run(&["ctl", "stats", "--json", "--control", "socket"]).stdout;
        let filtered = |stats: Value| (count(&stats["accepted"]) + count(&stats["dropped"])) as usize;
        serde_json::from_slice(&stats).is_ok_and(|stats| filtered(stats) == queues[0].len() + queues[1].len())
    });
    stop(firewall, "INT")
}

#[test]
#[cfg(feature = "dpdk")]
fn live_ports_find_them_related_whichever_queue_a_fragment_comes_on() {
    let frames = traffic(|_, _| {});
    // Each queue opens the flows itself, as nothing orders one queue's frames after another's.
    let (asks, errors) = frames.split_at(FLOWS);
    let queues = [0, 1].map(|queue| asks.iter().chain(errors.iter().skip(queue).step_by(2)).cloned().collect());
    assert_eq!(live(queues, "")["accepted"], FLOWS + frames.len());
}

#[test]
#[cfg(feature = "dpdk")]
fn no_reply_overtakes_the_fragments_of_its_request() {
    let exchange = |index: usize| {
        let [client, server] = [1, 2 + index].map(|host| format!("fd00::{host}"));
        let mut frames = fragments(&udp([&client, &server], [4000, 53], &[0; 60]), 1, 24);
        frames.rotate_left(index % 3);
        frames.push(udp([&server, &client], [53, 4000], &[0; 8]));
        frames
    };
    let frames = timed((0..FLOWS).flat_map(exchange));
    assert_eq!(live([frames, Vec::new()], "")["accepted"], 4 * FLOWS);
}

#[test]
#[cfg(feature = "dpdk")]
fn live_ports_time_out_the_fragments_that_they_hold() {
    let piece = |id| fragments(&ip(["10.0.0.1", "10.0.0.2"], 1, &[8; 32]), id, 16).remove(1);
    let summary = live([0..100, 100..200].map(|ids| timed(ids.map(piece))), "[timeouts]\nipv4_fragments = \"1s\"\n");
    assert_eq!([&summary["drops"]["fragment_timeout"], &summary["nic_dropped"]], [200, 0]);
}
