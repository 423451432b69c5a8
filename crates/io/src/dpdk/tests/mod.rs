//! The ports against real DPDK, on virtual devices that need no root.

mod events;
mod faults;
mod layouts;

use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use flowcache_packet::{BURST, Burst, Frame, Link, Nanos, build};

use super::{eal, replay};
use crate::capture::{Format, Reader, Writer};
use crate::device::kind::Devargs;
use crate::device::sizing::Demand;
use crate::live::{self, LivePort, Options};
use crate::port::{Closing, Losses, Poll, Port};

/// A process has one EAL, with one log and room for 32 devices.
fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

fn write_capture(path: &Path, frames: &[Vec<u8>]) {
    let mut writer = Writer::with_format(std::fs::File::create(path).unwrap(), Format::Pcap);
    frames.iter().for_each(|bytes| writer.write(&build::frame(bytes, 0)).unwrap());
    writer.finish().unwrap();
}

fn read_capture(path: &Path) -> Vec<Vec<u8>> {
    let mut reader = Reader::open(&[path.into()]).unwrap();
    std::iter::from_fn(|| reader.next_frame().unwrap().map(|frame| frame.bytes.to_vec())).collect()
}

/// Pcap devices that receive given frames, and write what they transmit to files.
struct Bench {
    directory: tempfile::TempDir,
    options: Options,
}

impl Bench {
    /// `devices` holds the frames of each queue of each device.
    fn new(name: &str, workers: usize, devices: &[&[&[Vec<u8>]]]) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let mut ports = Vec::new();
        for (number, queues) in devices.iter().enumerate() {
            let mut port = format!("net_pcap_{name}{number},tx_pcap={}/out{number}", directory.path().display());
            for (queue, frames) in queues.iter().enumerate() {
                let path = directory.path().join(format!("in{number}-{queue}"));
                write_capture(&path, frames);
                port += &format!(",rx_pcap={}", path.display());
            }
            ports.push(port);
        }
        Self { directory, options: Options { ports, workers, seed: 7, ..Options::default() } }
    }

    fn sent(&self, number: usize) -> Vec<Vec<u8>> {
        read_capture(&self.directory.path().join(format!("out{number}")))
    }

    /// Runs until the files are used up. Returns the port and bytes of each worker's frames.
    fn run(&self, accept: impl Fn(&Frame) -> bool) -> Vec<Vec<(u8, Vec<u8>)>> {
        let (mut ports, nic) = live::open(&self.options).unwrap();
        let mut seen = vec![Vec::new(); ports.len()];
        for _ in 0..100 {
            for (port, seen) in ports.iter_mut().zip(&mut seen) {
                turn(port, |frame| {
                    seen.push((frame.in_port, frame.bytes.to_vec()));
                    accept(frame)
                });
            }
        }
        assert!(ports.iter().all(|port| port.losses() == Losses::default()));
        assert_eq!(nic.close(ports).unwrap(), Closing::default());
        seen
    }
}

/// One turn of a poll loop.
fn turn(port: &mut impl Port, mut accept: impl FnMut(&Frame) -> bool) -> Poll {
    let poll = port.recv(1);
    if poll == Poll::Burst {
        let mut burst = Burst::new();
        port.frames(&mut burst);
        let accepted = burst.iter().enumerate().map(|(index, frame)| u64::from(accept(frame)) << index).sum();
        drop(burst);
        port.send(accepted);
    }
    poll
}

/// A datagram from each of `hosts` clients, or the answers to them, three times over.
fn traffic(hosts: usize, answers: bool) -> Vec<Vec<u8>> {
    let datagram = |index: usize| {
        let (client, server) = (format!("10.0.0.{}:4000", index % hosts), "10.0.1.1:53");
        if answers { build::udp(server, &client, index) } else { build::udp(&client, server, index) }
    };
    (0..3 * hosts).map(datagram).collect()
}

#[test]
fn two_ports_forward_what_is_accepted_in_order() {
    let _turn = take_turn();
    let mut asks = traffic(100, false);
    asks.push(build::tagged(&asks[1], 12));
    let answers = traffic(50, true);
    let bench = Bench::new("wire", 1, &[&[&asks], &[&answers]]);
    let passes = |bytes: &[u8]| bytes.len() < 150 || !bytes.len().is_multiple_of(3);
    let seen = bench.run(|frame| passes(frame.bytes));
    for (number, frames) in [asks, answers].into_iter().enumerate() {
        let on_port = seen[0].iter().filter(|(on, _)| usize::from(*on) == number).map(|(_, bytes)| bytes);
        assert!(on_port.eq(&frames));
        assert_eq!(bench.sent(1 - number), frames.into_iter().filter(|bytes| passes(bytes)).collect::<Vec<_>>());
    }
}

#[test]
fn a_passive_run_transmits_nothing() {
    let _turn = take_turn();
    let frames = traffic(10, false);
    let mut bench = Bench::new("passive", 1, &[&[&frames], &[&frames]]);
    bench.options.passive = true;
    assert_eq!(bench.run(|_| true)[0].len(), 2 * frames.len());
    assert!(bench.sent(0).is_empty() && bench.sent(1).is_empty());
}

#[test]
fn a_flow_and_its_errors_meet_one_worker_and_share_one_transmit_queue() {
    let _turn = take_turn();
    let (asks, mut answers) = (traffic(60, false), traffic(60, true));
    let client_of_error = |ask: &Vec<u8>| build::parse(ask).source().address.to_string();
    answers.extend(asks[..60].iter().map(|ask| build::icmp("10.9.9.9", &client_of_error(ask), 3, 0, &ask[14..42])));
    let client = |number: u8, bytes: &[u8]| bytes[if number == 0 { 29 } else { 33 }];

    let bench = Bench::new("steer", 3, &[&[&asks], &[&answers]]);
    let mut owners = [None; 60];
    for (worker, frames) in bench.run(|_| true).iter().enumerate() {
        assert!(!frames.is_empty());
        for (number, bytes) in frames {
            assert_eq!(*owners[usize::from(client(*number, bytes))].get_or_insert(worker), worker);
        }
    }
    for (number, mut frames) in [(0, asks), (1, answers)] {
        // A stable sort keeps each client's frames in their order.
        let mut sent = bench.sent(usize::from(1 - number));
        sent.sort_by_key(|bytes| client(number, bytes));
        frames.sort_by_key(|bytes| client(number, bytes));
        assert_eq!(sent, frames);
    }
}

#[test]
fn trusted_queues_keep_their_frames_and_one_worker_polls_them_all() {
    let _turn = take_turn();
    let (first, second) = (traffic(20, false), traffic(30, false));
    let mut bench = Bench::new("trust", 2, &[&[&first, &second]]);
    bench.options.trust_queues = true;
    assert_eq!(bench.run(|_| true).iter().map(Vec::len).collect::<Vec<_>>(), [60, 90]);
    assert_eq!(Bench::new("both", 1, &[&[&first, &second]]).run(|_| true)[0].len(), 150);
}

#[test]
fn chained_frames_are_seen_whole_and_leave_whole_among_others() {
    let _turn = take_turn();
    let frames = [8000, 10, 2006, 2007, 9000, 10].map(|len| build::udp("10.0.0.1:1", "10.0.0.2:2", len));
    for workers in [1, 3] {
        let bench = Bench::new(&format!("jumbo{workers}"), workers, &[&[&frames], &[&[]]]);
        let seen = bench.run(|frame| frame.wire_len as usize == frame.bytes.len() && frame.wire_len != 9042);
        assert!(seen.concat().iter().map(|(_, bytes)| bytes).eq(&frames));
        assert_eq!(bench.sent(1), [&frames[..4], &frames[5..]].concat());
    }
}

#[test]
fn injected_frames_leave_by_their_port_from_any_worker() {
    let _turn = take_turn();
    let bench = Bench::new("inject", 2, &[&[&[]], &[&[]]]);
    let (mut ports, nic) = live::open(&bench.options).unwrap();
    let frames = traffic(1, false);
    assert!(ports[0].inject(0, &frames[0]) && ports[1].inject(1, &frames[1]));
    assert_eq!(nic.close(ports).unwrap(), Closing::default());
    assert_eq!([bench.sent(0), bench.sent(1)], [&frames[..1], &frames[1..2]]);
}

fn open(ports: &[&str], workers: usize, mbufs: Option<u32>) -> anyhow::Result<(Vec<LivePort>, live::Nic)> {
    let ports = ports.iter().map(|port| port.to_string()).collect();
    live::open(&Options { ports, workers, mbufs, ..Options::default() })
}

fn endless_port(name: &str, directory: &Path) -> String {
    let path = directory.join("endless");
    write_capture(&path, &[traffic(100, false), traffic(100, true)].concat());
    format!("net_pcap_{name},rx_pcap={},infinite_rx=1", path.display())
}

#[test]
fn bad_ports_are_explained() {
    let _turn = take_turn();
    let directory = tempfile::tempdir().unwrap();
    let endless = endless_port("few", directory.path());
    for (ports, mbufs, expected) in [
        (&["3b:00"][..], None, "it is not an interface, such as eth0"),
        (&["absent0"], None, "there is no interface absent0"),
        (&[""], None, "names no device"),
        (&["net_af_packet0"], None, "needs iface=NAME"),
        (&["net_af_packet0,iface=absent0"], None, "there is no interface absent0"),
        (&["net_pcap0,rx_pcap=/absent.pcap"], None, "cannot read /absent.pcap"),
        (&["net_absent0"], None, "port net_absent0: cannot open it (check the driver's name"),
        (&["net_null0", "net_null0"], None, "two ports are called net_null0"),
        (&["net_null0"; 33], None, "1 to 32 ports, not 33"),
        (&[&endless], Some(1500), "--mbufs 1500 is too few: these ports and workers need 1752"),
    ] {
        let message = format!("{:#}", open(ports, 1, mbufs).err().unwrap());
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn flags_suit_the_ports_and_yield_to_the_users() {
    let flags = |port: &str, user: &str| {
        let user: Vec<_> = user.split_whitespace().map(str::to_owned).collect();
        let flags = eal::flags(&[Devargs::parse(port).unwrap()], Demand { mbufs: 1 << 14, room: 2048 }, &user);
        flags.join(" ").split_once("--no-telemetry ").unwrap().1.to_owned()
    };
    assert_eq!(flags("net_null0", ""), "--no-huge --no-shconf -m 65 --no-pci");
    assert_eq!(flags("net_null0", "-m512"), "--no-huge --no-shconf --no-pci -m512");
    assert_eq!(flags("net_null0", "--huge-dir=/mnt"), "--no-pci --huge-dir=/mnt");
    assert_eq!(flags("net_memif0", ""), "--no-huge --no-shconf -m 145 --no-pci");
    assert_eq!(flags("3B:00.1,mprq_en=1", ""), "--in-memory -a 0000:3b:00.1,mprq_en=1");
    assert_eq!(flags("0000:3b:00.1", "--no-huge"), "--no-shconf -m 145 -a 0000:3b:00.1 --no-huge");
}

/// Gives one burst, a checkpoint and the end, and remembers the verdicts.
struct Script<'a> {
    polls: std::vec::IntoIter<Poll>,
    frames: &'a [Frame<'a>],
    accepted: &'a mut u64,
}

impl Port for Script<'_> {
    fn recv(&mut self, _now: Nanos) -> Poll {
        self.polls.next().unwrap_or(Poll::Ended)
    }

    fn frames<'a>(&'a self, burst: &mut Burst<'a>) {
        burst.extend(self.frames.iter().copied());
    }

    fn send(&mut self, accepted: u64) {
        *self.accepted = accepted;
    }

    fn inject(&mut self, _out_port: u8, _bytes: &[u8]) -> bool {
        true
    }

    fn losses(&self) -> Losses {
        Losses::default()
    }
}

#[test]
fn a_replay_crosses_dpdk_unchanged_at_any_size() {
    let _turn = take_turn();
    let mut random = fastrand::Rng::with_seed(1);
    let noise: Vec<_> = (0..300_000).map(|_| random.u8(..)).collect();
    let frame = |(number, len): (u64, usize)| {
        let (bytes, wire_len) = (&noise[number as usize..][..len], len as u32 + 4);
        Frame { number, wire_len, link: Link::Ppp, in_port: number as u8 % 2, ..Frame::new(bytes, 10 * number) }
    };
    let sizes = [0, 1, 60, 2048, 2049, 65_535, 65_536, 262_144];
    let frames: Vec<_> = (1..=BURST as u64).zip(sizes.into_iter().cycle()).map(frame).collect();
    let fields = |frame: &Frame| (frame.time, frame.number, frame.wire_len, frame.link, frame.in_port);

    // More workers than one ring device has queues.
    let mut verdicts = [0; 17];
    let polls = vec![Poll::Burst, Poll::Checkpoint(5)];
    let scripts =
        verdicts.iter_mut().map(|accepted| Script { polls: polls.clone().into_iter(), frames: &frames, accepted });
    let (mut ports, rings) = replay::wrap(scripts.collect()).unwrap();
    for port in ports.iter_mut().step_by(16) {
        let mut expected = frames.iter();
        turn(port, |frame| {
            let original = expected.next().unwrap();
            assert!(frame.bytes == original.bytes && frame.bytes.as_ptr() != original.bytes.as_ptr());
            assert_eq!(fields(frame), fields(original));
            frame.in_port == 1
        });
        assert_eq!(expected.len(), 0);
        assert!(port.inject(0, &noise));
        assert_eq!([port.recv(0), port.recv(0)], [Poll::Checkpoint(5), Poll::Ended]);
    }
    assert_eq!(rings.close(ports).unwrap(), Closing::default());
    assert_eq!([verdicts[0], verdicts[16]], [0x5555_5555_5555_5555; 2]);
}
