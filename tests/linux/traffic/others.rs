//! UDP, ICMP, GRE and protocols that connection tracking knows only by their number.

use std::net::IpAddr;

use super::{Message, Talk, fragments};
use crate::ip::{self, GRE, ICMP, ICMPV6, UDP, UDP_LITE};

/// Who sends each message: the client, then either end.
fn turns(talk: &mut Talk) -> Vec<usize> {
    (0..talk.random.usize(1..10)).map(|turn| if turn == 0 { 0 } else { talk.end() }).collect()
}

pub fn udp(talk: &mut Talk) {
    let protocol = if talk.one_in(20) { UDP_LITE } else { UDP };
    for from in turns(talk) {
        let length = talk.pick(&[0, 12, 40, 100, 512, 1400, 3000]);
        let stated = (8 + length as u16).to_be_bytes();
        let body = [talk.ports_from(from), stated.into(), vec![0; 2], talk.noise(length)].concat();
        talk.say(from, protocol, body);
    }
}

pub fn icmp(talk: &mut Talk) {
    let (protocol, pairs): (_, &[[u8; 2]]) = match talk.is_ipv6() {
        false => (ICMP, &[[8, 0], [8, 0], [8, 0], [13, 14], [15, 16], [17, 18], [10, 9], [42, 43]]),
        true => {
            (ICMPV6, &[[128, 129], [128, 129], [139, 140], [133, 134], [135, 136], [130, 131], [143, 132], [151, 152]])
        }
    };
    let types = talk.pick(pairs);
    for from in turns(talk) {
        let any = talk.random.u8(..);
        let icmp_type = if talk.one_in(6) { talk.pick(&[types[from ^ 1], any]) } else { types[from] };
        let (code, id) = (u8::from(talk.one_in(10)), talk.ports[usize::from(talk.one_in(10))].to_be_bytes());
        let length = talk.pick(&[2, 34, 58, 600]);
        let body = [vec![icmp_type, code, 0, 0, id[0], id[1]], talk.noise(length)].concat();
        talk.say(from, protocol, body);
    }
}

pub fn gre(talk: &mut Talk) {
    let headers: &[[u8; 4]] = &[[0, 0, 8, 0], [0x20, 0, 0x65, 0x58], [0x30, 1, 0x88, 0x0b], [0x30, 1, 8, 0]];
    let header = talk.pick(headers);
    for from in turns(talk) {
        let header = if talk.one_in(8) { talk.pick(headers) } else { header };
        let key = if talk.one_in(5) { vec![0; 4] } else { talk.ports_from(from) };
        let body = [header.into(), key, talk.noise(30)].concat();
        talk.say(from, GRE, body);
    }
}

pub fn unknown(talk: &mut Talk) {
    let other_icmp = if talk.is_ipv6() { ICMP } else { ICMPV6 };
    let protocols = [4, 41, 50, if talk.is_ipv6() { 50 } else { ip::AUTHENTICATION }, 59, 89, 112, 253, other_icmp];
    let protocol = talk.pick(&protocols);
    for from in turns(talk) {
        let length = talk.pick(&[0, 4, 24, 200]);
        let body = talk.noise(length);
        talk.say(from, protocol, body);
    }
}

/// IGMP, DCCP, IPComp or a mobility header, of small numbers, perhaps after an IPv4 option or a segment routing header.
pub fn rarity(talk: &mut Talk) -> Vec<u8> {
    let protocol = talk.pick(&[2, 33, 108, 135]);
    let body = (0..24).map(|_| talk.pick(&[0, 0, 1, 2, 17, 22])).collect();
    let mut datagram = Message::new(talk.hosts, protocol, body).datagram(talk);
    if talk.is_ipv6() && datagram[6] != 0 && talk.one_in(3) {
        let start = [datagram[6], 4, 4, 0, 1, talk.random.u8(..2), 0, talk.random.u8(..2)];
        datagram.splice(40..40, [start.to_vec(), talk.hosts.map(ip::octets).concat()].concat());
        datagram[6] = 43;
    } else if datagram[0] == 0x45 && talk.one_in(4) {
        let kind = talk.pick(&[7, 131, 137]);
        datagram.splice(20..20, talk.pick(&[[148, 4, 0, 0, 1, 1, 1, 1], [1, kind, 7, 4, 10, 0, 0, 9]]));
        datagram[0] = 0x47;
    }
    ip::seal(&mut datagram);
    datagram
}

/// An ICMP error that quotes the message, and mostly goes to its sender.
pub fn error_about(talk: &mut Talk, message: &Message) -> Message {
    let ([sender, receiver], is_ipv6) = (message.ends, talk.is_ipv6());
    let mut quote = message.datagram(talk);
    if talk.one_in(10) {
        quote = fragments::split(talk, quote.clone()).pop().unwrap_or(quote);
    }
    let (header, any) = (if is_ipv6 { 40 } else { 20 }, talk.random.usize(..70));
    if message.protocol != UDP_LITE {
        quote.truncate(talk.pick(&[header + 8, header + 8, 200, 500, any]));
    }
    let router = ip::host(is_ipv6, ip::is_lan(receiver), 2000);
    let ends =
        talk.pick(&[[receiver, sender], [receiver, sender], [router, sender], [router, sender], [sender, receiver]]);
    if is_ipv6 && talk.one_in(4) {
        return redirect(talk, ends, &quote);
    }
    let (protocol, types) = if is_ipv6 { (ICMPV6, [1, 1, 2, 3, 4, 100]) } else { (ICMP, [3, 3, 4, 5, 11, 12]) };
    let start = [talk.pick(&types), talk.random.u8(..5), 0, 0, 0, 0, 5, 0];
    Message::new(ends, protocol, [&start, &*quote].concat())
}

/// An ICMPv6 redirect, which counts only if it is from a neighbour and its first option is the quote.
fn redirect(talk: &mut Talk, [from, to]: [IpAddr; 2], quote: &[u8]) -> Message {
    let from = if talk.one_in(4) { from } else { "fe80::1".parse().unwrap() };
    let option = [talk.pick(&[4, 4, 4, 4, 2]), talk.pick(&[7, 7, 7, 7, 0]), 0, 0, 0, 0, 0, 0];
    let body =
        [&[137, u8::from(talk.one_in(8)), 0, 0, 0, 0, 0, 0][..], &ip::octets(to), &ip::octets(to), &option, quote]
            .concat();
    Message { hop_limit: talk.pick(&[255, 255, 255, 64]), ..Message::new([from, to], ICMPV6, body) }
}
