//! Random rulesets. Each rule has a counter of its own, which shows that it matched a packet.

mod long_tail;

use std::collections::HashMap;
use std::ops::RangeInclusive;

use fastrand::Rng;

use super::network::*;

/// The ports that servers listen on.
pub const SERVICES: [u16; 4] = [53, 80, 443, 8080];
/// Soon exhausted. Linux would make room in it by ending closed TCP connections, so TCP does not get it.
pub const FEW_PORTS: RangeInclusive<u16> = 5000..=5002;
const MANY_PORTS: RangeInclusive<u16> = 30_000..=59_999;
const WITH_PORTS: &str = "meta l4proto { tcp, udp }";

/// What a NAT statement leaves to chance.
#[derive(Clone, Default)]
pub struct Freedom {
    pub ports: Option<RangeInclusive<u16>>,
    pub is_random: bool,
}

#[derive(Default)]
pub struct Ruleset {
    pub text: String,
    /// By counter, whose name is the kind of its rule and a number.
    pub freedoms: HashMap<String, Freedom>,
}

/// A kind of rule, its matches, its statement and its freedom.
struct Rule(&'static str, String, String, Freedom);

fn rule(kind: &'static str, matches: &str, statement: &str) -> Rule {
    Rule(kind, matches.into(), statement.into(), Freedom::default())
}

/// A NAT statement with a range of ports, or flags, or both.
fn free_rule(kind: &'static str, matches: &str, start: &str, ports: Option<RangeInclusive<u16>>, flags: &str) -> Rule {
    let range = ports.as_ref().map(|ports| format!(":{}-{}", ports.start(), ports.end())).unwrap_or_default();
    Rule(
        kind,
        matches.into(),
        format!("{start}{range} {flags}"),
        Freedom { ports, is_random: flags.contains("random") },
    )
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    First,
    /// Linux keeps no account for a connection that is older than the first rule to ask for one.
    Replacement,
    /// No statement leaves a port to chance.
    Replay,
}

struct Writer<'a> {
    random: &'a mut Rng,
    purpose: Purpose,
    family: Family,
    ruleset: Ruleset,
    declarations: String,
}

pub fn generate(random: &mut Rng, purpose: Purpose) -> Ruleset {
    let (ruleset, declarations) = Default::default();
    let mut writer = Writer { random, purpose, family: FAMILIES[0], ruleset, declarations };
    // A short ruleset reads little of a packet, and so lets more of them take the fast path.
    let most = pick(writer.random, &[0, 2, 4, 8]);
    if purpose != Purpose::Replay {
        writer.chain("filter hook ingress device lan priority 0", 0..=most / 2, Writer::ingress);
    }
    writer.chain("filter hook prerouting priority raw", 0..=most / 4, Writer::raw);
    writer.chain("filter hook prerouting priority mangle", 0..=most, Writer::marking);
    writer.chain("filter hook prerouting priority -140", 0..=most / 4, Writer::edit);
    writer.chain("nat hook prerouting priority dstnat", 2..=12, Writer::dnat);
    writer.chain("filter hook prerouting priority filter", 0..=most, |writer| writer.filter("prerouting"));
    writer.chain("filter hook forward priority mangle", 0..=most / 2, Writer::clamp);
    writer.chain("filter hook forward priority -140", 0..=most / 4, Writer::edit);
    writer.chain("filter hook forward priority -130", 0..=2 * most, Writer::long_tail);
    writer.chain("filter hook forward priority filter", 0..=2 * most, |writer| writer.filter("forward"));
    writer.chain("filter hook postrouting priority mangle", 0..=most / 2, |writer| writer.filter("postrouting"));
    writer.chain("nat hook postrouting priority srcnat", 2..=12, Writer::snat);
    writer.chain("filter hook postrouting priority 200", 0..=most, |writer| writer.filter("postrouting"));
    writer.chain("filter hook postrouting priority 300", 0..=most / 4, Writer::edit);
    let Writer { ruleset, declarations, .. } = writer;
    Ruleset { text: format!("table inet trial {{\n{declarations}{}}}\n", ruleset.text), ..ruleset }
}

impl Writer<'_> {
    fn chain(&mut self, hook: &str, count: RangeInclusive<usize>, make: fn(&mut Self) -> Rule) {
        let count = self.random.usize(count);
        if count == 0 {
            return;
        }
        self.ruleset.text += &format!("chain c{} {{\ntype {hook}\n", self.ruleset.text.len());
        if hook.contains("postrouting") {
            // The router's own answers and multicast reports meet this hook only in Linux.
            self.ruleset.text += "iifname != { lan, wan, dmz, backup } accept\nip6 daddr ff00::/8 accept\n";
        }
        for _ in 0..count {
            self.family = pick(self.random, &FAMILIES);
            let Rule(kind, matches, statement, freedom) = make(self);
            if self.purpose == Purpose::Replay && (freedom.is_random || freedom.ports.is_some()) {
                continue;
            }
            let (name, family) = (format!("{kind}_{}", self.ruleset.freedoms.len()), self.family);
            let line =
                format!("meta nfproto {} {matches} counter name {name} {statement}\n", family.either("ipv4", "ipv6"));
            self.ruleset.text += &line.replace("IP", family.either("ip", "ip6"));
            self.declarations += &format!("counter {name} {{ packets 0 bytes 0 }}\n");
            self.ruleset.freedoms.insert(name, freedom);
        }
        self.ruleset.text += "}\n";
    }

    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        pick(self.random, choices)
    }

    fn host(&mut self, networks: &[u8]) -> std::net::IpAddr {
        self.family.host(pick(self.random, networks), self.random.u8(HOSTS))
    }

    /// A host as it stands before a port.
    fn bracketed(&mut self, networks: &[u8]) -> String {
        let host = self.host(networks);
        self.family.either(host.to_string(), format!("[{host}]"))
    }

    fn network(&mut self) -> String {
        self.family.prefix(pick(self.random, &[LAN, LAN, WAN, DMZ, BRANCH, REMOTE.start, PUBLIC]), 0)
    }

    fn service(&mut self) -> String {
        format!("{WITH_PORTS} th dport {}", pick(self.random, &SERVICES))
    }

    fn raw(&mut self) -> Rule {
        match self.random.u8(..3) {
            0 => rule("fib", "fib saddr . iif oif missing", "drop"),
            1 => rule("mark", &self.service(), "meta mark set 1"),
            _ => rule("notrack", &format!("IP saddr {}", self.host(&[LAN, REMOTE.start])), "notrack"),
        }
    }

    fn marking(&mut self) -> Rule {
        let mark = self.random.u8(1..4);
        match self.random.u8(..7) {
            0 => rule("mark", &format!("ct state new {}", self.service()), &format!("ct mark set {mark}")),
            1 => rule("mark", "ct state new iifname backup", "ct mark set 1"),
            2 | 3 => rule("mark", self.pick(&["", "ct direction original"]), "meta mark set ct mark"),
            4 => rule("mark", &format!("IP saddr {}", self.host(&[LAN])), &format!("meta mark set {mark}")),
            5 => rule("mark", "meta mark != 0", "ct mark set meta mark"),
            _ => self.filter("prerouting"),
        }
    }

    fn clamp(&mut self) -> Rule {
        let size = self.pick(&["rt mtu", "rt mtu", "1300", "1460"]);
        rule("clamp", "tcp flags & (syn | rst) == syn", &format!("tcp option maxseg size set {size}"))
    }

    /// No TTL is set to 64 or 65, by which the router's own answers are known.
    fn edit(&mut self) -> Rule {
        let matches = ["ct state established".into(), "ct direction reply".into(), self.service(), String::new()];
        let (matches, ttl) = (pick(self.random, &matches), self.family.either("ip ttl", "ip6 hoplimit"));
        let statement = match self.random.u8(..4) {
            0 => format!("{ttl} set {}", self.pick(&["2", "9", "128"])),
            1 => self.family.either("ip ecn set ect0", "ip6 dscp set cs2").into(),
            _ => format!("IP dscp set {}", self.pick(&["af41", "ef", "cs0"])),
        };
        rule("edit", &matches, &statement)
    }

    fn filter(&mut self, hook: &str) -> Rule {
        let (kind, matches) = match self.random.u8(..if hook == "postrouting" { 9 } else { 12 }) {
            0 => ("state", format!("ct state {}", self.pick(&["new", "established", "related", "invalid"]))),
            1 | 2 => {
                let status = self.pick(&["dnat", "dnat", "snat", "snat", "seen-reply", "confirmed", "assured"]);
                // Whether UDP is assured depends on the clock.
                let only_tcp = if status == "assured" { "meta l4proto tcp" } else { "" };
                ("status", format!("{only_tcp} ct status {status}"))
            }
            3 => ("mark", format!("{} mark {}", self.pick(&["ct", "meta"]), self.random.u8(..4))),
            4 => ("address", format!("IP {} {}", self.pick(&["saddr", "daddr"]), self.network())),
            5 => {
                let (direction, end) = (self.pick(&["original", "reply"]), self.pick(&["saddr", "daddr"]));
                ("tuple", format!("ct {direction} IP {end} {}", self.network()))
            }
            6 => ("port", self.service()),
            7 => {
                ("header", self.pick(&[self.family.either("ip ttl 63", "ip6 hoplimit 63"), "meta length > 600"]).into())
            }
            8 if hook == "prerouting" => ("interface", format!("iifname {}", self.pick(&LINKS[..PORTS]))),
            8 => ("interface", format!("oifname {}", self.pick(&LINKS[..PORTS]))),
            _ => ("fib", format!("fib {}", self.pick(FIB_TESTS))),
        };
        let verdicts: &[_] = match hook {
            "forward" => &["drop", "reject", "reject with icmpx admin-prohibited", "reject with tcp reset", "accept"],
            _ => &["drop", "accept"],
        };
        match self.pick(verdicts) {
            _ if self.random.u8(..3) != 0 => rule(kind, &matches, ""),
            "accept" => rule(kind, &matches, "accept"),
            // Only some packets are refused, so that most connections get under way.
            // Linux tracks and translates its reset to an invalid segment as if the other end had sent it.
            "reject with tcp reset" => {
                // It also routes a reset anew, and ends a masqueraded connection if that takes another way.
                let part = self.pick(&["ct direction original", "ct status & snat == 0"]);
                let matches = format!("ct state new,established {part} meta l4proto tcp IP dscp cs1");
                rule("reject", &matches, "reject with tcp reset")
            }
            verdict => {
                rule(if verdict == "drop" { kind } else { "reject" }, &format!("{matches} IP dscp cs1"), verdict)
            }
        }
    }

    fn dnat(&mut self) -> Rule {
        let (family, service, inside) = (self.family, self.service(), [DMZ, DMZ, LAN, LAN, BRANCH, REMOTE.start + 1]);
        let places = [
            format!("IP daddr {}", family.host(WAN, OWN)),
            format!("IP daddr {}", family.prefix(PUBLIC, 0)),
            "fib daddr type local".into(),
            "iifname { wan, backup }".into(),
        ];
        let place = pick(self.random, &places);
        let (to_service, port) = (format!("{place} {service}"), pick(self.random, &SERVICES));
        let to_host = format!("dnat IP to {}", self.bracketed(&inside));
        let pool = format!("dnat IP to {}-{}", family.host(DMZ, HOSTS.start), family.host(DMZ, HOSTS.end - 1));
        match self.random.u8(..14) {
            0 => rule(
                "dnat",
                &format!("IP daddr {}", self.host(&[PUBLIC])),
                &format!("dnat IP to {}", self.host(&inside)),
            ),
            1 => rule("dnat", &place, &format!("dnat IP to {}", self.host(&inside))),
            2 | 3 => rule("dnat_port", &to_service, &format!("{to_host}:{port}")),
            4 => rule("dnat_port", &service, &format!("dnat to :{port}")),
            5 => rule("dnat_pool", &to_service, &format!("{pool} {}", self.pick(&["", "persistent"]))),
            6 => rule("dnat_range", &format!("{place} meta l4proto udp"), &format!("{to_host}:8079-8081")),
            7 => free_rule("dnat_random", &to_service, &to_host, Some(MANY_PORTS), "random"),
            8 => {
                let map = format!("{{ 80 : {}, 443 : {} }}", self.host(&inside), self.host(&inside));
                rule("dnat_map", &place, &format!("dnat IP to tcp dport map {map}"))
            }
            9 => {
                let map = format!("{{ 53 : {} . 8080, 80 : {} . 53 }}", self.host(&inside), self.host(&inside));
                rule("dnat_map", &place, &format!("dnat IP addr . port to udp dport map {map}"))
            }
            10 | 11 => {
                let [outside, inside] = [MAPPED, DMZ].map(|network| family.prefix(network, 0));
                let hosts =
                    format!("IP daddr {}-{}", family.host(MAPPED, HOSTS.start), family.host(MAPPED, HOSTS.end - 1));
                rule("dnat_prefix", &hosts, &format!("dnat IP prefix to IP daddr map {{ {outside} : {inside} }}"))
            }
            12 => self.balancer(&to_service),
            _ => rule("redirect", &format!("iifname lan {service}"), self.pick(&["redirect", "redirect to :3128"])),
        }
    }

    fn snat(&mut self) -> Rule {
        let family = self.family;
        let ways = [
            "oifname wan".into(),
            "oifname { wan, backup }".into(),
            format!("oifname != lan IP saddr {}", self.host(&[LAN, DMZ])),
            format!("IP saddr {}", family.prefix(pick(self.random, &[LAN, DMZ, BRANCH]), 0)),
        ];
        let way = pick(self.random, &ways);
        let (with_ports, udp) = (format!("{way} {WITH_PORTS}"), format!("{way} meta l4proto udp"));
        let (to_host, random) =
            (format!("snat IP to {}", self.bracketed(&[PUBLIC])), self.pick(&["random", "fully-random"]));
        let pool = |first| format!("snat IP to {}-{}", family.host(PUBLIC, first), family.host(PUBLIC, first + 4));
        match self.random.u8(..16) {
            0..3 => rule("masquerade", &way, "masquerade"),
            3 | 4 => rule("hairpin", "ct status dnat iifname lan oifname lan", "masquerade"),
            5 => free_rule("masquerade_random", &with_ports, "masquerade", None, random),
            6 => free_rule("masquerade_range", &udp, "masquerade to ", Some(FEW_PORTS), ""),
            7 => {
                free_rule("masquerade_range", &with_ports, "masquerade to ", Some(MANY_PORTS), self.pick(&["", random]))
            }
            8 => rule("snat", &way, &format!("snat IP to {}", self.host(&[PUBLIC]))),
            9 => free_rule("snat_range", &udp, &to_host, Some(FEW_PORTS), self.pick(&["", random])),
            10 => free_rule("snat_random", &way, &format!("snat IP to {}", self.host(&[PUBLIC])), None, random),
            11 => rule("snat_pool", &with_ports, &pool(100)),
            12 => rule("snat_persistent", &way, &format!("{} persistent", pool(110))),
            13 => {
                let pairs = [LAN, DMZ].map(|network| format!("{} : {}", self.host(&[network]), self.host(&[PUBLIC])));
                rule("snat_map", "oifname wan", &format!("snat IP to IP saddr map {{ {} }}", pairs.join(", ")))
            }
            14 => {
                let [outside, inside] = [MAPPED, DMZ].map(|network| family.prefix(network, 0));
                rule(
                    "snat_prefix",
                    "iifname dmz",
                    &format!("snat IP prefix to IP saddr map {{ {inside} : {outside} }}"),
                )
            }
            _ => {
                let pings = format!("{way} meta l4proto {}", family.either("icmp", "icmpv6"));
                free_rule("masquerade_range", &pings, "masquerade to ", Some(FEW_PORTS), "")
            }
        }
    }
}

const FIB_TESTS: &[&str] = &[
    "saddr . iif oif missing",
    "saddr . mark . iif oif exists",
    "saddr oif missing",
    "daddr oifname wan",
    "daddr . mark oifname backup",
    "daddr type local",
    "daddr . iif type local",
    "daddr type unicast",
    // Linux 7.3 gives IPv6's `throw` routes the type 9, where earlier kernels go on to find them unreachable.
    "daddr type { blackhole, unreachable, prohibit, 9 }",
    "saddr type != unicast",
];
