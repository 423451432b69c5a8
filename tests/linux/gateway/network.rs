//! The networks around the router, and the random routes, rules and sysctls that it gets.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use fastrand::Rng;

use crate::ip;

/// Link n is on network n. The last is not flowcache's.
pub const LINKS: [&str; 5] = ["lan", "wan", "dmz", "backup", "other"];
pub const PORTS: usize = 4;

pub const LAN: u8 = 0;
pub const WAN: u8 = 1;
pub const DMZ: u8 = 2;
pub const BACKUP: u8 = 3;
pub const OTHER: u8 = 4;
/// Behind a router on `lan`.
pub const BRANCH: u8 = 8;
/// Those that get a random route, or else take the default one.
pub const REMOTE: std::ops::Range<u8> = 20..26;
/// Addresses for NAT, which no link has.
pub const PUBLIC: u8 = 40;
pub const MAPPED: u8 = 41;

/// The router's number on every link, and those of its neighbours.
pub const OWN: u8 = 1;
pub const HOSTS: std::ops::Range<u8> = 3..7;
/// The host whose address others forge.
pub const STRANGER: u8 = 9;
pub const GATEWAY: u8 = 14;
/// The other next hop of a multipath route.
pub const TWIN: u8 = 15;

pub fn pick<T: Clone>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())].clone()
}

/// One IP version's addresses and words.
#[derive(Clone, Copy)]
pub struct Family {
    pub is_ipv6: bool,
}

pub const FAMILIES: [Family; 2] = [Family { is_ipv6: false }, Family { is_ipv6: true }];

impl Family {
    pub fn either<T>(self, ipv4: T, ipv6: T) -> T {
        if self.is_ipv6 { ipv6 } else { ipv4 }
    }

    pub fn host(self, network: u8, number: u8) -> IpAddr {
        let ipv6 = Ipv6Addr::new(0x2001, 0xdb8, network.into(), 0, 0, 0, 0, number.into());
        self.either(Ipv4Addr::new(10, network, 0, number).into(), ipv6.into())
    }

    /// An address with its network's length. Number 0 gives the network.
    pub fn prefix(self, network: u8, number: u8) -> String {
        format!("{}/{}", self.host(network, number), self.either(24, 64))
    }

    /// The commands that give an address, which is usable at once.
    pub fn add_address(self, link: u8, number: u8) -> String {
        let name = LINKS[usize::from(link)];
        format!("address add {} dev {name} {}\n", self.prefix(link, number), self.either("", "nodad"))
    }

    fn via(self, link: u8, number: u8) -> String {
        format!("via {} dev {}", self.host(link, number), LINKS[usize::from(link)])
    }

    /// Commands for `ip -batch`, which give the addresses, the neighbours and the routes that every router has.
    pub fn basics(self) -> String {
        let mut commands = String::new();
        for (link, name) in (0..).zip(LINKS) {
            commands += &self.add_address(link, OWN);
            for number in HOSTS.chain([OWN, STRANGER, GATEWAY, TWIN]) {
                let (address, mac) = (self.host(link, number), mac_text(link, number));
                commands += &format!("neighbour add {address} dev {name} lladdr {mac}\n");
            }
        }
        let (wan, lan) = (self.via(WAN, GATEWAY), self.via(LAN, GATEWAY));
        commands + &format!("route add default {wan}\nroute add {} {lan}\n", self.prefix(BRANCH, 0))
    }

    /// The same, with random rules and routes.
    pub fn configuration(self, random: &mut Rng) -> String {
        // Linux takes a short cut with sources while its rules are the default ones.
        let policy = if random.u8(..3) == 0 { String::new() } else { self.policy(random) };
        self.basics() + &policy + &(0..4).map(|_| self.route(random)).collect::<String>()
    }

    fn policy(self, random: &mut Rng) -> String {
        let mut commands = format!("rule add pref 1 to {} table main\n", self.prefix(OTHER, 0));
        commands += &format!("route add default {} onlink table 7\n", self.via(BACKUP, GATEWAY));
        if random.u8(..6) != 0 {
            // In Linux 7.3, IPv6's `fib` overlooks `suppress_prefixlength`.
            let inside = format!("to {}/44 table main", self.host(0, 0));
            commands += &format!("rule add pref 2 {}\n", self.either("table main suppress_prefixlength 0", &inside));
        }
        for priority in 3..random.u8(4..7) {
            let action = pick(random, &["table 7", "table 7", "table 7", "table 7", "prohibit", "blackhole"]);
            let selectors = [
                "fwmark 1".into(),
                "fwmark 2/2".into(),
                "iif dmz".into(),
                format!("from {}", self.host(LAN, random.u8(HOSTS))),
                format!("from {} to {}", self.prefix(BRANCH, 0), self.prefix(random.u8(REMOTE), 0)),
            ];
            commands += &format!("rule add pref {priority} {} {action}\n", pick(random, &selectors));
        }
        commands
    }

    /// A new route to one of the remote networks but the first.
    pub fn route(self, random: &mut Rng) -> String {
        let (to, wan) = (self.prefix(random.u8(REMOTE.start + 1..REMOTE.end), 0), self.via(WAN, GATEWAY));
        let route = match random.u8(..9) {
            0 | 1 => format!("{} {to}", pick(random, &["blackhole", "unreachable", "prohibit", "throw"])),
            2 | 3 => format!("{to} {wan} mtu {}", self.either(pick(random, &["576", "1000"]), "lock 1300")),
            4 | 5 => format!("{to} nexthop {wan} nexthop {}", self.via(WAN, TWIN)),
            6 => format!("{to} via inet6 {} dev wan", FAMILIES[1].host(WAN, GATEWAY)),
            _ => format!("{to} {} onlink", self.via(BACKUP, GATEWAY)),
        };
        format!("route replace {route}\n")
    }
}

/// An address's network and number.
pub fn place_of(address: IpAddr) -> (u8, u8) {
    let octets = ip::octets(address);
    (octets[if address.is_ipv6() { 5 } else { 1 }], octets[octets.len() - 1])
}

pub fn mac(link: u8, number: u8) -> [u8; 6] {
    [2, 0, 0, 0, link, number]
}

fn mac_text(link: u8, number: u8) -> String {
    mac(link, number).map(|byte| format!("{byte:02x}")).join(":")
}

pub fn links(mut mtu: impl FnMut() -> u16) -> String {
    let link = |(link, name)| format!("link set {name} address {} mtu {} up\n", mac_text(link, OWN), mtu());
    (0..).zip(LINKS).map(link).chain(["link set lo up\n".into()]).collect()
}

pub fn sysctls(random: &mut Rng) -> Vec<String> {
    let mut settings = vec![format!("ipv4.conf.all.src_valid_mark={}", random.u8(..2))];
    for name in LINKS {
        settings.push(format!("ipv4.conf.{name}.rp_filter={}", pick(random, &[0, 0, 1, 2])));
        settings.push(format!("ipv4.conf.{name}.forwarding={}", u8::from(random.u8(..30) != 0)));
    }
    settings
}

/// The frame in which a link's neighbour would pass a datagram to the router.
pub fn framed(link: u8, datagram: &[u8]) -> Vec<u8> {
    let layout = ip::Layout::of(datagram).unwrap();
    let sender = Some(place_of(layout.ends[0])).filter(|(network, _)| *network == link);
    let ether_type = if layout.is_ipv6 { [0x86, 0xdd] } else { [8, 0] };
    [&mac(link, OWN)[..], &mac(link, sender.map_or(GATEWAY, |(_, number)| number)), &ether_type, datagram].concat()
}
