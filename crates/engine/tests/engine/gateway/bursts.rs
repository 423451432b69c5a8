//! Bursts of whole connections give the same by the fast path and the shortcut as by the slow path alone.

use flowcache_route::{Rule, RuleAction};

use super::invariants::{BY_TUPLES, RULES};
use super::*;

const GUESTS: u8 = 3;

/// Wildcard verdicts stand for nearly all its walks. It has few ports to give, and marks that an `ip rule` reads.
const FEW_PORTS: &str = "table inet t {
    chain marks { type filter hook prerouting priority mangle
        ip saddr 10.0.0.6 th dport 81 counter meta mark set 2
        ip saddr 10.7.0.5 tcp flags & fin != 0 meta mark set 2
    }
    chain pre { type nat hook prerouting priority dstnat
        ip daddr 203.0.113.1 th dport 80 counter dnat ip to 10.2.0.8
    }
    chain through { type filter hook forward priority filter; policy drop
        ct state established counter accept
        ct state invalid counter drop
        iifname guests oifname dmz counter reject
        counter accept
    }
    chain post { type nat hook postrouting priority srcnat
        oifname wan iifname guests meta l4proto { tcp, udp } counter snat ip to 203.0.113.1:2000-2003
        oifname wan ip saddr 10.0.0.6 meta l4proto { tcp, udp } snat ip to 203.0.113.1:3000-3001 random
        oifname wan udp dport 81 snat ip to ip saddr map { 10.0.0.5 : 203.0.113.2, 10.2.0.8 : 203.0.113.3 }
        oifname wan counter masquerade
    }
}";

/// Its verdicts depend on routes, and on a set that packets fill.
const BY_HISTORY: &str = "table inet t {
    set barred { type ipv4_addr; flags dynamic, timeout; timeout 2s; }
    chain through { type filter hook forward priority filter
        ip saddr @barred counter drop
        ip saddr 10.0.0.6 tcp flags & rst != 0 add @barred { ip saddr }
        iifname wan udp sport 81 fib saddr . iif oif missing counter drop
        ip daddr 10.0.0.5 udp length > 1000 counter drop
    }
    chain post { type nat hook postrouting priority srcnat
        oifname wan meta nfproto ipv4 masquerade
    }
}";

/// Those of IPv4 and of IPv6, each with its interface. What comes from a TAP is the box's own.
const HOSTS: [&[(u8, &str)]; 2] = [
    &[
        (LAN, "10.0.0.5"),
        (LAN, "10.0.0.6"),
        (GUESTS, "10.7.0.5"),
        (DMZ, "10.2.0.8"),
        (WAN, "198.51.100.9"),
        (WAN, "198.51.100.10"),
        (TAPS + WAN, "203.0.113.1"),
    ],
    &[(LAN, "[fd00::5]"), (GUESTS, "[fd07::5]"), (WAN, "[2001:db8:9::9]"), (WAN, "[2001:db8:9::a]")],
];

/// One end's view of a connection.
struct Socket {
    interface: u8,
    own: String,
    peer: String,
    next: u32,
}

struct Conversation {
    /// The client's, and the server's.
    sockets: [Socket; 2],
    is_tcp: bool,
    /// The sender, flags and length of each packet that is still to come, the next one last.
    script: Vec<(usize, u8, usize)>,
}

/// A frame on its way in, and which end of which conversation has sent it.
struct Offer {
    in_port: u8,
    bytes: Vec<u8>,
    wire_len: u32,
    time: Nanos,
    sender: (usize, usize),
}

impl Conversation {
    /// Its few ports make for clashes and reuse.
    fn new(random: &mut fastrand::Rng) -> Self {
        let hosts = HOSTS[usize::from(random.u8(..4) == 0)];
        let client = random.usize(..hosts.len());
        let server = (client + random.usize(1..hosts.len())) % hosts.len();
        let ends = [(client, random.u16(2000..2006)), (server, random.u16(80..82))];
        let names = ends.map(|(host, port)| format!("{}:{port}", hosts[host].1));
        let mut sockets = [0, 1].map(|side| Socket {
            interface: hosts[ends[side].0].0,
            own: names[side].clone(),
            peer: names[1 - side].clone(),
            next: random.u32(..),
        });
        // Until it has had a packet, a server guesses. So a reply may share a burst with the first packet.
        if sockets[1].interface == WAN && client < 4 && hosts == HOSTS[0] {
            sockets[1].peer = format!("203.0.113.1:{}", ends[0].1);
        }
        let mut script = vec![(0, SYN, 0), (1, SYN | ACK, 0), (0, ACK, 0)];
        for _ in 0..random.u8(..12) {
            script.push((random.usize(..2), ACK, [0, 1, 30, 200, 1400][random.usize(..5)]));
        }
        let closer = random.usize(..2);
        match random.u8(..8) {
            0 => script = vec![(0, SYN, 0), (1, RST | ACK, 0)],
            1 => script.push((closer, RST | ACK, 0)),
            2 => {}
            _ => script.extend([(closer, FIN | ACK, 0), (1 - closer, FIN | ACK, 0), (closer, ACK, 0)]),
        }
        script.reverse();
        Self { sockets, is_tcp: random.u8(..3) != 0, script }
    }

    /// The next frame. A few are sent again later, have no hop left, or are answered by an error.
    fn speak(&mut self, random: &mut fastrand::Rng) -> Vec<u8> {
        let (side, flags, length) = *self.script.last().unwrap();
        let (ack, Socket { own, peer, next, .. }) = (self.sockets[1 - side].next, &mut self.sockets[side]);
        let packet = |from: &str, to: &str| match self.is_tcp {
            true => tcp(from, to, flags, *next, ack, length),
            false => udp(from, to, length),
        };
        let mut frame = packet(own, peer);
        if frame[12] == 8 && random.bool() {
            frame[20] = 0x40;
        }
        match random.u8(..60) {
            0..3 => {}
            3 => frame = with_ttl(frame, 1),
            4 => {
                let (sent, quoted) = (build::parse(&frame), unrouted(packet(peer, own)));
                let [from, to] = [sent.source(), sent.destination()].map(|end| end.address.to_string());
                frame = error(&from, &to, &quoted[..quoted.len().min(80)]);
            }
            _ => {
                *next = next.wrapping_add(length as u32 + u32::from(flags & (SYN | FIN) != 0));
                self.script.pop();
            }
        }
        build::summed(frame)
    }

    /// The server answers what it gets, from where it gets it.
    fn hear(&mut self, interface: u8, frame: &[u8]) {
        let (packet, server) = (build::parse(frame), &mut self.sockets[1]);
        if packet.key.has_transport_ports() {
            (server.interface, server.own, server.peer) = (interface, end(packet.destination()), end(packet.source()));
        }
    }
}

/// What has left for a burst, with the sender of each frame that was forwarded as it came.
type Departures = Vec<(Option<(usize, usize)>, u8, Vec<u8>)>;

impl Router {
    fn for_bursts(workers: usize, is_live: bool, wants_traces: bool) -> Self {
        let mut router = Self::new(workers, "");
        router.rib.set_neighbour(GUESTS, address("fd07::5"), Some(NEIGHBOUR_MAC));
        let by_dmz = RouteEntry::unicast(Link::index_of_port(DMZ), Some(address("10.2.0.8")));
        router.rib.tables().add(7, "198.51.100.0/24".parse().unwrap(), by_dmz, Placement::Last).unwrap();
        for (worker, engine) in (0..).zip(&mut router.workers) {
            let (mut settings, owners) = (settings(), is_live.then(|| router.owners.clone()));
            (settings.keying.vlan, settings.tracker.checksums) = (false, is_live);
            (settings.firewall.wants_traces, settings.tracker.timeouts.active) = (wants_traces, Span(20 * SECOND));
            settings.firewall.gateway =
                Some(GatewaySettings { routes: router.rib.snapshot(), owners, worker, leaves_all_to_linux: false });
            *engine = Engine::new(&settings, None, Some(compiled("", None))).unwrap();
        }
        router
    }

    /// Gives the old rules' counts.
    fn reload(&mut self, text: &str) -> impl PartialEq + std::fmt::Debug + use<> {
        let reload = |engine: &mut Engine| {
            let mut rules = compiled(text, engine.firewall().map(|firewall| firewall.rules.evaluator.generation()));
            engine.swap_rules(&mut rules);
            (rules.evaluator.hits(), rules.evaluator.counters())
        };
        self.workers.iter_mut().map(reload).collect::<Vec<_>>()
    }

    /// Moves a server to another interface or MTU, and lets marks choose routes or not.
    fn change_routes(&mut self, choice: u8) {
        let (interface, via) = if choice & 3 == 0 { (DMZ, "10.2.0.8") } else { (WAN, "203.0.113.254") };
        let route = RouteEntry::unicast(Link::index_of_port(interface), Some(address(via)));
        let by_mark = Rule { priority: 9, mark: 2, mark_mask: 2, action: RuleAction::Lookup(7), ..Rule::default() };
        let mut rules = Rule::defaults(false);
        rules.splice(1..1, (choice & 4 == 0).then_some(by_mark));
        self.rib.set_rules(false, rules);
        self.route("198.51.100.10/32", RouteEntry { mtu: (choice & 8 == 0).then_some(1300), ..route });
    }

    fn burst(&mut self, offers: &[Offer]) -> Departures {
        let mut queues = vec![Vec::new(); self.workers.len()];
        for offer in offers {
            let key = build::parse(&offer.bytes).key;
            queues[(key.low_address(false) ^ key.low_address(true)) as usize % self.workers.len()].push(offer);
        }
        self.now = offers.last().unwrap().time;
        let mut departures = Departures::new();
        // The second round is for what the workers hand over.
        for worker in (0..queues.len()).cycle().take(2 * queues.len()) {
            let (engine, offers) = (&mut self.workers[worker], std::mem::take(&mut queues[worker]));
            let frames: Vec<_> = offers
                .iter()
                .map(|&&Offer { in_port, ref bytes, wire_len, time, .. }| Frame {
                    in_port,
                    wire_len,
                    ..Frame::new(bytes, time)
                })
                .collect();
            for index in flowcache_base::cpu::bits(engine.process(&frames)) {
                let (gateway, offer) = (engine.gateway().unwrap(), offers[index]);
                let (way, changes) = (gateway.out_ports()[index], gateway.changes());
                let growth = if changes.are_others >> index & 1 == 1 { changes.others[index].growth() } else { 0 };
                let mut bytes = [&[0; 4], &offer.bytes[..]].concat().split_off((4 - growth) as usize);
                changes.apply(index, &mut bytes);
                match way.checked_sub(WORKERS) {
                    Some(owner) => queues[usize::from(owner)].push(offer),
                    None => departures.push((Some(offer.sender), way, bytes)),
                }
            }
            engine.housekeeping(self.now, Budget::Ample);
            let firewall = engine.firewall().unwrap();
            firewall.take_traces().for_each(drop);
            firewall.take_frames(|made| departures.push((None, made.out_port, made.frame.bytes.to_vec())));
        }
        departures
    }
}

/// A frame as it comes from an interface. A port may pad it, and a capture may cut it short.
fn on_the_wire(mut bytes: Vec<u8>, interface: u8, is_live: bool, random: &mut fastrand::Rng) -> (u8, Vec<u8>, u32) {
    let in_port = match interface {
        GUESTS if is_live => {
            bytes = build::tagged(&bytes, 7);
            LAN
        }
        TAPS.. if !is_live => interface - TAPS,
        _ => interface,
    };
    bytes[..6].copy_from_slice(&[2, 0, 0, 0, 0, if random.u8(..100) == 0 { 9 } else { in_port }]);
    bytes.resize([bytes.len(), bytes.len() + 4, 60, 60][random.usize(..4)].max(bytes.len()), 0);
    let wire_len = bytes.len() as u32;
    if !is_live && random.bool() {
        bytes.truncate(160);
    }
    (in_port, bytes, wire_len)
}

fn compare(seed: u64, workers: usize, is_live: bool) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut routers = [false, true].map(|is_traced| Router::for_bursts(workers, is_live, is_traced));
    let mut conversations: Vec<_> = (0..40).map(|_| Conversation::new(&mut random)).collect();
    let (mut texts, mut now) = ([FEW_PORTS, BY_TUPLES, FEW_PORTS, BY_HISTORY, RULES].iter().cycle(), routers[0].now);
    for round in 0..=400 {
        let place = format!("seed {seed}, burst {round}");
        if let Some(text) = (round % 80 == 0).then(|| texts.next().unwrap()) {
            let [usual, traced] = routers.each_mut().map(|router| router.reload(text));
            assert_eq!(usual, traced, "{place}");
        }
        if let choice @ 0..16 = random.u8(..) {
            routers.iter_mut().for_each(|router| router.change_routes(choice));
        }
        now += random.u64(..if round % 32 == 0 { 100 * SECOND } else { SECOND / 10 });

        // Only a replay keeps a connection's two directions in order within a burst.
        let (mut offers, only_side) = (Vec::new(), is_live.then(|| random.usize(..2)));
        let only_port = random.choice([None, None, Some(LAN), Some(WAN)]).unwrap();
        for _ in 0..random.usize(1..=3 * BURST) {
            let number = random.usize(..conversations.len());
            let Some(&(side, ..)) = conversations[number].script.last() else {
                conversations[number] = Conversation::new(&mut random);
                continue;
            };
            let interface = conversations[number].sockets[side].interface;
            if only_side.is_none_or(|only| only == side) && only_port.is_none_or(|only| only == interface % GUESTS) {
                let bytes = conversations[number].speak(&mut random);
                let (in_port, bytes, wire_len) = on_the_wire(bytes, interface, is_live, &mut random);
                now += if is_live { 0 } else { random.u64(..SECOND / 100) };
                offers.push(Offer { in_port, bytes, wire_len, time: now, sender: (number, side) });
            }
            if offers.len() == BURST {
                break;
            }
        }
        if offers.is_empty() {
            continue;
        }
        let [usual, traced] = routers.each_mut().map(|router| router.burst(&offers));
        usual.iter().zip(&traced).for_each(|(usual, traced)| assert_eq!(usual, traced, "{place}"));
        assert_eq!(usual.len(), traced.len(), "{place}");
        for (sender, way, bytes) in usual.iter().filter(|(_, way, _)| *way < TAPS) {
            let server = sender.filter(|&(_, side)| side == 0).map(|(number, _)| &mut conversations[number]);
            // The conversation may have been replaced since, by one of the other family.
            let is_same = |it: &&mut Conversation| it.sockets[0].own.contains('[') == build::parse(bytes).key.is_ipv6();
            let is_for_guest =
                ["10.7.0.5", "fd07::5"].map(address).contains(&build::parse(bytes).destination().address);
            server.filter(is_same).into_iter().for_each(|it| it.hear(if is_for_guest { GUESTS } else { *way }, bytes));
        }
    }

    let [usual, traced] = routers.each_mut().map(|router| {
        let mut records = router.records();
        records.sort_by_key(|record| (record.start, record.key.head, record.key.tail, record.id, record.packets));
        records
    });
    usual.iter().zip(&traced).for_each(|(usual, traced)| assert_eq!(usual, traced, "seed {seed}"));
    assert_eq!(usual.len(), traced.len(), "seed {seed}");
    let [usual, traced] = routers.each_ref().map(Router::counts);
    let slow = usual.slow_path.iter().sum::<u64>();
    assert!(usual.gateway.translated > 100 && slow < usual.packets * 19 / 20, "{usual:?}");
    let Counts { slow_path, cache, probe_hits, .. } = traced;
    assert_eq!(format!("{:?}", Counts { slow_path, cache, probe_hits, ..usual }), format!("{traced:?}"));
}

#[test]
fn a_live_gateways_bursts_give_the_same_by_every_path() {
    (1..=2).for_each(|workers| compare(workers as u64, workers, true));
}

#[test]
fn a_replays_bursts_give_the_same_by_every_path_though_frames_are_cut_short() {
    compare(3, 1, false);
}

#[test]
fn a_replay_takes_no_packet_for_a_reply_that_has_left_once_it_has_seen_a_translated_one() {
    let mut router = Router::for_bursts(1, false, false);
    router.reload(&nat_rules("", "", MASQUERADE));
    let [request, inside, outside] = [(LAN, HOST, REMOTE), (WAN, REMOTE, HOST), (WAN, REMOTE, PUBLIC)];
    let ttls = [request, inside, inside, outside, inside].map(|(in_port, from, to)| {
        let offer = Offer { in_port, bytes: udp(from, to, 18), wire_len: 60, time: router.now, sender: (0, 0) };
        router.burst(&[offer])[0].2[22]
    });
    assert_eq!(ttls, [63, 64, 64, 63, 63]);
}

#[test]
fn a_connection_that_finds_no_port_leaves_later_ones_the_same_ports_by_every_path() {
    let [usual, traced] = [false, true].map(|is_traced| {
        let mut router = Router::for_bursts(1, true, is_traced);
        router.reload(&nat_rules("", "", "meta l4proto udp snat ip to 203.0.113.1:2000-2003"));
        let datagram =
            |number| udp(&format!("10.0.0.5:{}", 4000 + number), &format!("198.51.100.{}:80", number / 5), 1);
        let sent: Sent = (5..50).flat_map(|number| router.send(LAN, datagram(number))).collect();
        assert_eq!(router.drops(DropCause::NatExhausted), 9);
        sent
    });
    assert_eq!(usual, traced);
}

#[test]
fn a_wildcard_verdict_opens_no_connection_that_linux_has() {
    let mut router = Router::new(1, &nat_rules("", "", MASQUERADE));
    let packet = build::parse(&udp(HOST, REMOTE, 1));
    assert!(router.owners.add_linux(&packet.key, packet.flipped));
    assert_eq!(router.one(LAN, udp(HOST, REMOTE, 1)).0, URGENT_TAPS + LAN);
}
