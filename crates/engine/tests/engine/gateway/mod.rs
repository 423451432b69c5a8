//! A live gateway's workers, with the test in the place of the ports, the steering and Linux.

mod bursts;
mod edits;
mod invariants;
mod linux;
mod merged;
mod nat;
mod routing;

use std::net::IpAddr;

use flowcache_conntrack::Owners;
use flowcache_packet::{Packet, TAPS, URGENT_TAPS, WORKERS};
use flowcache_route::{LOCAL_TABLE, Link, MAIN_TABLE, Placement, Rib, RouteEntry, RouteKind};

use super::*;

const LAN: u8 = 0;
const WAN: u8 = 1;
const DMZ: u8 = 2;
const NAMES: [&str; 4] = ["lan", "wan", "dmz", "guests"];
/// The last is on VLAN 7 of the first port.
const ADDRESSES: [[&str; 2]; 4] = [
    ["10.0.0.1/24", "fd00::1/64"],
    ["203.0.113.1/24", "2001:db8::1/64"],
    ["10.2.0.1/24", "fd02::1/64"],
    ["10.7.0.1/24", "fd07::1/64"],
];
const HOST: &str = "10.0.0.5:4000";
const REMOTE: &str = "198.51.100.9:80";
/// [`HOST`] when it is masqueraded.
const PUBLIC: &str = "203.0.113.1:4000";
const MASQUERADE: &str = "oifname wan masquerade";
const NEIGHBOUR_MAC: [u8; 6] = [2, 9, 9, 9, 9, 9];

/// What left, by the number of its way out. Frames of a port are given without their MAC addresses.
type Sent = Vec<(u8, Vec<u8>)>;

struct Router {
    workers: Vec<Engine>,
    rib: Rib,
    owners: Arc<Owners>,
    now: Nanos,
    allocations: u64,
}

fn nat_rules(prerouting: &str, forward: &str, postrouting: &str) -> String {
    format!(
        "table inet t {{
            chain pre {{ type nat hook prerouting priority dstnat\n{prerouting}\n}}
            chain through {{ type filter hook forward priority filter\n{forward}\n}}
            chain post {{ type nat hook postrouting priority srcnat\n{postrouting}\n}}
        }}"
    )
}

fn compiled(text: &str, previous: Option<&Generation>) -> Box<Rules> {
    let context =
        Context { ports: NAMES.map(Into::into).into(), mode: flowcache_rules::Mode::Gateway, ..Default::default() };
    let ruleset = Arc::new(flowcache_rules::compile_text(text, &context).unwrap());
    let numbers = ruleset.rules().iter().map(|rule| rule.line).collect();
    Box::new(Rules { evaluator: Evaluator::new(Generation::new(ruleset, previous), 1), numbers })
}

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn links() -> Vec<Link> {
    let link = |(id, (name, addresses)): (u8, (&str, [&str; 2]))| Link {
        addresses: addresses.map(|own| own.parse::<ipnet::IpNet>().unwrap().into()).into(),
        attachment: Some(if id == 3 { (LAN, 7) } else { (id, 0) }),
        mac: [2, 0, 0, 0, 0, id % 3],
        ..Link::port(id, name)
    };
    (0..).zip(NAMES.into_iter().zip(ADDRESSES)).map(link).collect()
}

impl Router {
    fn new(workers: usize, rules: &str) -> Self {
        let mut rib = Rib::new(3);
        rib.set_links(links());
        let owners = Arc::new(Owners::new(settings().seed, 4096 * workers, workers));
        let mut router = Self { workers: Vec::new(), rib, owners, now: 1000 * SECOND, allocations: 0 };
        for link in links() {
            for own in &link.addresses {
                let direct = RouteEntry::unicast(link.index, None);
                let local = RouteEntry { kind: RouteKind::Local, ..direct.clone() };
                router.rib.tables().add(LOCAL_TABLE, own.address.into(), local, Placement::Last).unwrap();
                router.route(&own.network.to_string(), direct);
            }
        }
        for (everything, gateway) in [("0.0.0.0/0", "203.0.113.254"), ("::/0", "2001:db8::fe")] {
            router.route(everything, RouteEntry::unicast(Link::index_of_port(WAN), Some(address(gateway))));
        }
        let hosts = [(0, "10.0.0.5"), (0, "10.0.0.6"), (0, "fd00::5"), (2, "10.2.0.8"), (3, "10.7.0.5")];
        for (interface, host) in hosts.into_iter().chain([(1, "203.0.113.254"), (1, "2001:db8::fe")]) {
            router.rib.set_neighbour(interface, address(host), Some(NEIGHBOUR_MAC));
        }
        router.start(workers, rules);
        router
    }

    fn start(&mut self, workers: usize, rules: &str) {
        self.start_with(workers, rules, settings());
    }

    fn start_with(&mut self, workers: usize, rules: &str, settings: Settings) {
        let engine = |worker| {
            let (mut settings, owners) = (settings.clone(), Some(self.owners.clone()));
            (settings.keying.vlan, settings.tracker.checksums) = (false, true);
            settings.firewall.gateway =
                Some(GatewaySettings { routes: self.rib.snapshot(), owners, worker, leaves_all_to_linux: false });
            Engine::new(&settings, None, Some(compiled(rules, None))).unwrap()
        };
        self.workers = (0..workers as u8).map(engine).collect();
    }

    fn route(&mut self, prefix: &str, route: RouteEntry) {
        self.rib.tables().add(MAIN_TABLE, prefix.parse().unwrap(), route, Placement::Replace).unwrap();
        self.publish();
    }

    fn publish(&mut self) {
        self.workers.iter_mut().for_each(|engine| engine.gateway().unwrap().swap_routes(&mut self.rib.snapshot()));
    }

    /// Takes a frame in, addressed to the port and with its checksums filled in.
    fn send(&mut self, in_port: u8, frame: Vec<u8>) -> Sent {
        self.send_as_it_is(in_port, build::summed(frame))
    }

    fn send_as_it_is(&mut self, in_port: u8, mut frame: Vec<u8>) -> Sent {
        if in_port < TAPS {
            frame[..6].copy_from_slice(&[2, 0, 0, 0, 0, in_port]);
        }
        let key = build::parse(&frame).key;
        let steered = (key.low_address(false) ^ key.low_address(true)) as usize % self.workers.len();
        self.give(if in_port < TAPS { steered } else { 0 }, in_port, frame)
    }

    fn give(&mut self, worker: usize, in_port: u8, frame: Vec<u8>) -> Sent {
        let (engine, mut sent) = (&mut self.workers[worker], Sent::new());
        let mut forwarded = 0;
        let measured = allocation_counter::measure(|| {
            forwarded = engine.process(&[Frame { in_port, ..Frame::new(&frame, self.now) }]);
            engine.housekeeping(self.now, Budget::Ample);
        });
        self.allocations += measured.count_total;
        if forwarded == 1 {
            let mut frame = [&[0; 4], &frame[..]].concat();
            engine.rewrites().iter().for_each(|(_, rewrite)| rewrite.apply(&mut frame[4..]));
            let gateway = engine.gateway().unwrap();
            let changes = gateway.changes();
            frame.drain(..(4 - if changes.are_others == 1 { changes.others[0].growth() } else { 0 }) as usize);
            changes.apply(0, &mut frame);
            sent.push((gateway.out_ports()[0], frame));
        }
        engine.firewall().unwrap().take_frames(|made| sent.push((made.out_port, made.frame.bytes.to_vec())));
        let pass_on = |(way, frame): (u8, Vec<u8>)| match way.checked_sub(WORKERS) {
            Some(owner) => self.give(owner.into(), in_port, frame),
            None => vec![(way, frame[12..].to_vec())],
        };
        sent.into_iter().flat_map(pass_on).collect()
    }

    /// Gives what leaves while time passes.
    fn idle(&mut self, time: Nanos) -> Sent {
        self.now += time;
        let mut sent = Sent::new();
        for engine in &mut self.workers {
            (0..100).for_each(|_| engine.housekeeping(self.now, Budget::Ample));
            engine.firewall().unwrap().take_frames(|made| sent.push((made.out_port, made.frame.bytes[12..].to_vec())));
        }
        sent
    }

    /// Checks that a frame leaves as another.
    #[track_caller]
    fn forwards(&mut self, in_port: u8, frame: Vec<u8>, out_port: u8, expected: Vec<u8>) {
        assert_eq!(self.send(in_port, frame), [(out_port, routed(expected))]);
    }

    /// The one packet that leaves for a frame.
    #[track_caller]
    fn one(&mut self, in_port: u8, frame: Vec<u8>) -> (u8, Packet) {
        let [(way, bytes)] = &self.send(in_port, frame)[..] else { panic!("not one packet") };
        (*way, parse(bytes))
    }

    fn counts(&self) -> Counts {
        let mut counts = Counts::default();
        self.workers.iter().for_each(|engine| engine.add_counts(&mut counts));
        assert_eq!(counts.packets, counts.accepted + counts.drops.iter().sum::<u64>());
        counts
    }

    fn drops(&self, cause: DropCause) -> u64 {
        self.counts().drops[cause as usize]
    }

    fn records(&mut self) -> Vec<Record> {
        let mut records = Vec::new();
        for engine in &mut self.workers {
            while engine.shut_down_some(self.now) {}
            records.extend(engine.events().filter_map(FlowEvent::into_record));
        }
        records.sort_by_key(|record| record.key.head);
        records
    }
}

fn parse(sent: &[u8]) -> Packet {
    build::parse(&[&[0; 12], sent].concat())
}

fn end(endpoint: flowcache_packet::Endpoint) -> String {
    std::net::SocketAddr::new(endpoint.address, endpoint.port).to_string()
}

fn with_ttl(mut frame: Vec<u8>, ttl: u8) -> Vec<u8> {
    let place = if frame[12] == 8 { 22 } else { 21 };
    frame[place] = ttl;
    frame
}

/// A frame as it is after one hop.
fn routed(frame: Vec<u8>) -> Vec<u8> {
    unrouted(with_ttl(frame, 63))
}

fn unrouted(frame: Vec<u8>) -> Vec<u8> {
    build::summed(frame).split_off(12)
}

/// An ICMP error that quotes a packet without its MAC addresses.
fn error(from: &str, to: &str, quoted: &[u8]) -> Vec<u8> {
    icmp(from, to, if from.contains(':') { 1 } else { 3 }, 0, &quoted[2..])
}
