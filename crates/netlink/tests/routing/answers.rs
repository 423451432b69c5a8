//! After each batch of random `ip` commands, random packets must be routed as `ip route get` says.

use std::collections::BTreeMap;
use std::io::Write;
use std::net::IpAddr;
use std::process::{Command, Stdio};

use fastrand::Rng;
use flowcache_netlink::{Attribute, Protocol, Request, Socket};
use flowcache_packet::{address_of, bits_of};
use flowcache_route::{DropReason, Query, Route, Routes};

use crate::router::{LINKS, Router, eventually, run};

const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const RTA_IP_PROTO: u16 = 27;
const RTA_SPORT: u16 = 28;

struct Dice {
    random: Rng,
    is_ipv6: bool,
}

impl Dice {
    fn pick<'a>(&mut self, words: &[&'a str]) -> &'a str {
        words[self.random.usize(..words.len())]
    }

    fn maybe(&mut self, one_in: u32, words: impl FnOnce(&mut Self) -> String) -> String {
        if self.random.u32(..one_in) == 0 { words(self) } else { String::new() }
    }

    fn host(&self, network: usize, subnet: u8, host: u8) -> String {
        if self.is_ipv6 { format!("fd00:{network}:{subnet}::{host}") } else { format!("10.{network}.{subnet}.{host}") }
    }

    fn address(&mut self) -> IpAddr {
        let (network, subnet) = (self.random.usize(..6), self.random.u8(..2));
        let host = [1, 2, 7, 7, 9, 255][self.random.usize(..6)];
        self.host(network, subnet, host).parse().unwrap()
    }

    fn prefix(&mut self) -> String {
        let lengths = if self.is_ipv6 { [0, 30, 32, 48, 128] } else { [0, 14, 16, 24, 32] };
        ipnet::IpNet::new(self.address(), lengths[self.random.usize(..5)]).unwrap().trunc().to_string()
    }

    fn hop(&mut self) -> String {
        let (link, host) = (self.random.usize(..4), self.random.u8(7..10));
        let via = match self.random.u8(..8) {
            0 => String::new(),
            // Linux may overlook a lost carrier for such a next hop, so this link keeps its own.
            1 | 2 if link == 2 => format!("via inet6 fe80::{host}"),
            _ => format!("via {}", self.host(link, 0, host)),
        };
        format!("{via} dev {}", LINKS[link])
    }

    fn object(&mut self) -> u32 {
        self.random.u32(1..4) + 10 * u32::from(self.is_ipv6)
    }

    fn route(&mut self) -> String {
        let verb = self.pick(&["add", "append", "append", "prepend", "replace", "replace", "delete", "delete"]);
        let (table, metric) = (self.pick(&["main", "main", "1", "1000"]), self.random.u8(5..7));
        let place = format!("{} table {table} metric {metric}", self.prefix());
        // Each next hop of an IPv6 route has options of its own, but Linux lists only one's. So here they are alike.
        let options = match (table, metric) {
            ("1", 6) => format!("src {}", self.host(1, 0, 2)),
            (_, 6) => "mtu 1300".into(),
            _ if self.is_ipv6 => String::new(),
            _ => self.maybe(3, |dice| format!("mtu {}", dice.random.u16(600..1400))),
        };
        match self.random.u8(..12) {
            0 | 1 => format!("route {verb} {} {place}", self.pick(&["blackhole", "unreachable", "prohibit", "throw"])),
            // IPv6 caches one prefix length for all routes by an object, which upsets `suppress_prefixlength`.
            2 | 3 if self.is_ipv6 && table == "main" => String::new(),
            2 | 3 => format!("route {verb} {place} nhid {}", self.object() + self.random.u32(..2) * 3),
            4 | 5 => format!("route {verb} {place} {options} nexthop {} weight 2 nexthop {}", self.hop(), self.hop()),
            6 => format!("route delete {place}"),
            _ => format!("route {verb} {place} {options} {}", self.hop()),
        }
    }

    fn rule(&mut self) -> String {
        let priority = self.random.u8(1..9);
        let selectors = [
            self.maybe(8, |_| "not".into()),
            self.maybe(3, |dice| format!("from {}", dice.prefix())),
            self.maybe(3, |dice| format!("to {}", dice.prefix())),
            self.maybe(3, |dice| format!("iif {}", dice.pick(&["lan", "wan", "lo", "absent"]))),
            self.maybe(2, |dice| format!("fwmark {}", dice.pick(&["1", "2/2", "0/1"]))),
        ];
        let action = match self.random.u8(..12) {
            0 => self.pick(&["blackhole", "unreachable", "prohibit", "nop"]).into(),
            1 => format!("goto {}", priority + self.random.u8(1..3)),
            2 | 3 => format!("table main suppress_prefixlength {}", self.pick(&["0", "16", "32"])),
            _ => format!("table {}", self.pick(&["1", "1000"])),
        };
        format!("rule delete pref {priority}\nrule add pref {priority} {} {action}", selectors.join(" "))
    }

    fn command(&mut self) -> String {
        let link = self.random.usize(..4);
        let (name, length) = (LINKS[link], if self.is_ipv6 { 64 } else { 24 });
        match self.random.u8(..60) {
            0 => format!("link set {name}{} down", self.pick(&["", if link == 2 { "" } else { "-peer" }])),
            1..=4 => format!("link set {name} up\nlink set {name}-peer up"),
            5 => format!("address delete {}/{length} dev {name}", self.host(link, 0, self.random.clone().u8(1..3))),
            6..=10 => format!("address add {}/{length} dev {name}", self.host(link, 0, self.random.clone().u8(1..3))),
            11..=13 => format!("nexthop replace id {} {}", self.object(), self.hop().replace("inet6", "")),
            14 | 15 => format!("nexthop replace id {} group {},3/{}", self.object() + 3, self.object(), self.object()),
            16 => format!("nexthop {} id {}", self.pick(&["delete", "replace blackhole"]), self.object()),
            17..=20 => self.rule(),
            _ => self.route(),
        }
    }

    fn sysctl(&mut self) -> String {
        let (name, value) = match self.random.u8(..6) {
            0 => ("forwarding", self.pick(&["0", "1", "1", "1"])),
            1 | 2 => ("rp_filter", self.pick(&["0", "0", "1", "2"])),
            _ => {
                (self.pick(&["accept_local", "src_valid_mark", "ignore_routes_with_linkdown"]), self.pick(&["0", "1"]))
            }
        };
        let family = if name.starts_with("ignore") { self.pick(&["ipv4", "ipv6"]) } else { "ipv4" };
        format!("sysctl -q net.{family}.conf.{}.{name}={value}", self.pick(&["all", "lan", "wan", "dmz"]))
    }
}

/// A route, or the number of the error with which Linux refuses.
type Answer = Result<Route, i32>;

fn ours(routes: &Routes, query: &Query) -> Answer {
    match routes.route(query) {
        Route::Drop(DropReason::Blackhole | DropReason::Martian | DropReason::ReversePath) => Err(libc::EINVAL),
        Route::Drop(DropReason::Unreachable | DropReason::NotForwarding) => Err(libc::EHOSTUNREACH),
        Route::Drop(DropReason::NoRoute) => Err(libc::ENETUNREACH),
        Route::Drop(DropReason::Prohibit) => Err(libc::EACCES),
        route => Ok(route),
    }
}

/// The request of `ip route get`, and the source that Linux would choose. The port chooses among next hops.
fn ask(socket: &mut Socket, routes: &Routes, query: &Query, is_input: bool, port: u16) -> (Answer, Option<IpAddr>) {
    let (family, bits) = if query.is_ipv6 { (libc::AF_INET6, 128) } else { (libc::AF_INET, 32) };
    let destination = address_of(query.destination, query.is_ipv6);
    let mut request = Request::new(libc::RTM_GETROUTE, 0, &[family as u8, bits, bits, 0, 0, 0, 0, 0, 0, 0, 0, 0])
        .address(libc::RTA_DST, destination)
        .u32(libc::RTA_MARK, query.mark)
        .attribute(RTA_IP_PROTO, &[libc::IPPROTO_UDP as u8])
        .attribute(RTA_SPORT, &port.to_be_bytes());
    if is_input {
        let link = routes.interfaces()[usize::from(query.in_interface)].index;
        request = request.address(libc::RTA_SRC, address_of(query.source, query.is_ipv6)).u32(libc::RTA_IIF, link);
    }
    let (mut route, mut source) = (Route::Linux, None);
    let result = socket.get(request, |message| {
        let get = |kind| message.attributes(12).get(kind);
        source = get(libc::RTA_PREFSRC).and_then(Attribute::address);
        let link = get(libc::RTA_OIF).map(Attribute::u32);
        let interface = routes.interfaces().iter().position(|ours| Some(ours.index) == link);
        if let Some(interface) = interface.filter(|_| message.u8_at(7) == libc::RTN_UNICAST && get(RTA_ENCAP).is_none())
        {
            let via = get(RTA_VIA).map(|via| Attribute { value: &via.value[2..], ..via });
            let next_hop = via.or(get(libc::RTA_GATEWAY)).and_then(Attribute::address).unwrap_or(destination);
            let mtu = get(libc::RTA_METRICS).and_then(|metrics| metrics.nested().get(2)).map_or(1500, Attribute::u32);
            route = Route::Forward { interface: interface as u8, next_hop, mtu: mtu as u16 };
        }
    });
    let errno = result.err().map(|error| error.raw_os_error().unwrap());
    (errno.map_or(Ok(route), |errno| Err(if errno == libc::EXDEV { libc::EINVAL } else { errno })), source)
}

fn compare(socket: &mut Socket, routes: &Routes, query: &Query) -> Result<(), String> {
    let [source, destination] = [query.source, query.destination].map(|bits| address_of(bits, query.is_ipv6));
    let (from, mark, ours) = (LINKS[usize::from(query.in_interface)], query.mark, ours(routes, query));
    // Linux itself checks the source of what is left to it.
    let agrees =
        |linux: Answer| linux == ours || (ours, linux, query.is_ipv6) == (Ok(Route::Linux), Err(libc::EINVAL), false);
    if routes.interfaces()[usize::from(query.in_interface)].is_up
        && !(0..200).any(|port| agrees(ask(socket, routes, query, true, port).0))
    {
        let linux = ask(socket, routes, query, true, 0).0;
        return Err(format!(
            "{destination} from {source} iif {from} mark {mark}: we say {ours:?}, and Linux {linux:?}"
        ));
    }
    if let Some((route @ Route::Forward { .. }, source)) = routes.route_from_box(destination, mark)
        && !(0..200).any(|port| ask(socket, routes, query, false, port) == (Ok(route), Some(source)))
    {
        let linux = ask(socket, routes, query, false, 0);
        return Err(format!("{destination} mark {mark}: we say {route:?} from {source}, and Linux {linux:?}"));
    }
    Ok(())
}

#[test]
fn random_changes_give_linuxs_answers() {
    let Some(router) = Router::start() else { return };
    run("sysctl -q net.ipv4.fib_multipath_hash_policy=1 net.ipv6.fib_multipath_hash_policy=1");
    let seed = std::env::var("FLOWCACHE_TEST_SEED").map_or(0, |seed| seed.parse().unwrap());
    let (mut dice, mut socket) =
        (Dice { random: Rng::with_seed(seed), is_ipv6: false }, Socket::open(Protocol::Route).unwrap());
    let mut seen = BTreeMap::new();
    for round in 0..120 {
        dice.is_ipv6 = round % 2 == 1;
        let commands: String = (0..dice.random.u8(1..16)).map(|_| dice.command() + "\n").collect();
        let mut ip = Command::new("ip");
        ip.args([if dice.is_ipv6 { "-6" } else { "-4" }, "-force", "-batch", "-"]);
        let mut ip = ip.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        ip.stdin.take().unwrap().write_all(commands.as_bytes()).unwrap();
        ip.wait().unwrap();
        let sysctl = dice.maybe(6, Dice::sysctl);
        run(&sysctl);

        let queries = (0..200).map(|_| {
            let (source, destination) = (bits_of(dice.address()), bits_of(dice.address()));
            Query {
                source,
                destination,
                is_ipv6: dice.is_ipv6,
                in_interface: dice.random.u8(..3),
                mark: dice.random.u32(..4),
            }
        });
        let queries: Vec<_> = queries.collect();
        eventually(|| {
            let routes = router.now().routes;
            let (followed, fresh) = (routes.route_count(), Router::follow().now().routes.route_count());
            let result = queries.iter().try_for_each(|query| compare(&mut socket, &routes, query));
            let result =
                result.and_then(|()| (followed == fresh).then_some(()).ok_or(format!("{followed} routes of {fresh}")));
            result.map_err(|difference| {
                let family = if dice.is_ipv6 { "-6" } else { "-4" };
                let state = run(&format!(
                    "for what in '-br address' rule nexthop 'route show table all'; do ip {family} $what; done"
                ));
                format!("round {round}: {difference}\nafter\n{commands}{sysctl}\nwith\n{state}")
            })
        });
        for query in &queries {
            let route = format!("{:?}", router.now().routes.route(query));
            *seen.entry(route.split(' ').next().unwrap().to_string()).or_insert(0) += 1;
        }
    }
    // Forwarding, leaving to Linux, and each reason to drop.
    assert!(seed != 0 || (seen.len() == 9 && seen.values().all(|&count| count >= 20)), "{seen:?}");
}
