//! The elements of sets, as netlink carries them.

use std::time::Duration;

use flowcache_netlink::{Attribute, Message, Request};

use super::nfnetlink::{attributes, be32, kind, request};

pub const NEW: u16 = kind(libc::NFNL_SUBSYS_NFTABLES, libc::NFT_MSG_NEWSETELEM);
pub const GET: u16 = kind(libc::NFNL_SUBSYS_NFTABLES, libc::NFT_MSG_GETSETELEM);
pub const DELETE: u16 = kind(libc::NFNL_SUBSYS_NFTABLES, libc::NFT_MSG_DELSETELEM);

const NFTA_SET_ELEM_LIST_TABLE: u16 = 1;
const NFTA_SET_ELEM_LIST_SET: u16 = 2;
const NFTA_SET_ELEM_LIST_ELEMENTS: u16 = 3;
const NFTA_SET_ELEM_KEY: u16 = 1;
const NFTA_SET_ELEM_DATA: u16 = 2;
const NFTA_SET_ELEM_FLAGS: u16 = 3;
const NFTA_SET_ELEM_TIMEOUT: u16 = 4;
const NFTA_SET_ELEM_EXPIRATION: u16 = 5;
const NFTA_SET_ELEM_EXPR: u16 = 7;
const NFTA_SET_ELEM_KEY_END: u16 = 10;
const NFTA_SET_ELEM_EXPRESSIONS: u16 = 11;
const NFTA_LIST_ELEM: u16 = 1;
const NFTA_EXPR_NAME: u16 = 1;
const NFTA_DATA_VALUE: u16 = 1;
const NFTA_DATA_VERDICT: u16 = 2;
const NFTA_VERDICT_CODE: u16 = 1;
const NFTA_VERDICT_CHAIN: u16 = 2;
const INTERVAL_END: u32 = 1;

const FAMILIES: [(&str, i32); 6] = [
    ("inet", libc::NFPROTO_INET),
    ("ip", libc::NFPROTO_IPV4),
    ("ip6", libc::NFPROTO_IPV6),
    ("arp", libc::NFPROTO_ARP),
    ("bridge", libc::NFPROTO_BRIDGE),
    ("netdev", libc::NFPROTO_NETDEV),
];

/// A set's family, table and name. Tables and sets have the same attributes for them wherever they are named.
pub fn set_name(message: &Message) -> Option<String> {
    let (family, _) = FAMILIES.iter().find(|(_, number)| *number == i32::from(message.u8_at(0)))?;
    let [table, set] = [NFTA_SET_ELEM_LIST_TABLE, NFTA_SET_ELEM_LIST_SET].map(|kind| attributes(message).get(kind));
    Some(format!("{family} {} {}", table?.text(), set?.text()))
}

/// A request about the elements of the set that has this family, table and name.
pub fn request_for(set: &str, kind: u16, flags: i32) -> Request {
    let mut words = set.splitn(3, ' ');
    let [family, table, set] = [(); 3].map(|()| words.next().unwrap_or_default());
    let family = FAMILIES.iter().find(|(name, _)| *name == family).map_or(0, |&(_, number)| number as u8);
    request(kind, flags, family).text(NFTA_SET_ELEM_LIST_TABLE, table).text(NFTA_SET_ELEM_LIST_SET, set)
}

/// Gives such a request its elements: the values of each key, which are of these `types`, and its timeout.
pub fn append<'a>(
    request: Request,
    types: &[&str],
    elements: impl Iterator<Item = (&'a [u128], Option<Duration>)>,
) -> Request {
    let element = |request: Request, (values, timeout): (&[u128], Option<Duration>)| {
        let mut key = Vec::new();
        for (&value, &kind) in values.iter().zip(types) {
            let bytes = if kind == "mark" { u32::from_be(value as u32).into() } else { value }.to_be_bytes();
            key.extend(&bytes[bytes.len() - length_of(kind).unwrap_or(0)..]);
            key.resize(key.len().next_multiple_of(if types.len() > 1 { 4 } else { 1 }), 0);
        }
        request.nested(NFTA_LIST_ELEM, |request| {
            let request = request.nested(NFTA_SET_ELEM_KEY, |request| request.attribute(NFTA_DATA_VALUE, &key));
            let milliseconds = timeout.map(|time| (time.as_millis() as u64).max(1).to_be_bytes());
            // Linux puts an element off only if its timeout changes, or it is given an expiration.
            milliseconds.iter().fold(request, |request, time| {
                request.attribute(NFTA_SET_ELEM_TIMEOUT, time).attribute(NFTA_SET_ELEM_EXPIRATION, time)
            })
        })
    };
    request.nested(NFTA_SET_ELEM_LIST_ELEMENTS, |request| elements.fold(request, element))
}

/// The bytes of a value of this type.
pub fn length_of(kind: &str) -> Option<usize> {
    Some(match kind {
        "inet_proto" => 1,
        "inet_service" => 2,
        "ipv4_addr" | "mark" => 4,
        "ether_addr" => 6,
        "ipv6_addr" | "ifname" => 16,
        _ => return None,
    })
}

/// An element as Linux keeps it. Unless its key is a concatenation, a range is two of these.
#[derive(Clone, Debug, Default)]
pub struct Stored {
    /// Empty for `*`.
    pub key: Vec<u8>,
    pub last: Option<Vec<u8>>,
    /// Whether `key` is one past the end of a range.
    pub is_end: bool,
    pub verdict: Option<String>,
    /// Whether it has a statement that a packet can fail.
    pub has_limit: bool,
    pub expires_in: Option<Duration>,
}

impl Stored {
    /// Of a key without ranges or names.
    pub fn values(&self, types: &[&str]) -> Option<Vec<u128>> {
        let mut rest = &self.key[..];
        let value = |&kind: &&str| {
            let len = length_of(kind)?;
            let bytes = &rest.split_off(..if types.len() > 1 { len.next_multiple_of(4) } else { len })?[..len];
            let number = bytes.iter().fold(0, |number, &byte| number << 8 | u128::from(byte));
            Some(if kind == "mark" { u32::from_be(number as u32).into() } else { number })
        };
        types.iter().map(value).collect()
    }
}

pub fn read<'a>(message: &Message<'a>) -> impl Iterator<Item = Stored> + use<'a> {
    let stored = |element: Attribute| {
        let element = element.nested();
        let value = |kind| Some(element.get(kind)?.nested().get(NFTA_DATA_VALUE)?.value.to_vec());
        let expiration = element.get(NFTA_SET_ELEM_EXPIRATION);
        let several = element.get(NFTA_SET_ELEM_EXPRESSIONS).into_iter().flat_map(Attribute::nested);
        let mut names = several.chain(element.get(NFTA_SET_ELEM_EXPR)).filter_map(|it| it.nested().get(NFTA_EXPR_NAME));
        Stored {
            has_limit: names.any(|name| !matches!(&*name.text(), "counter" | "last")),
            key: value(NFTA_SET_ELEM_KEY).unwrap_or_default(),
            last: value(NFTA_SET_ELEM_KEY_END),
            is_end: element.get(NFTA_SET_ELEM_FLAGS).map_or(0, be32) & INTERVAL_END != 0,
            verdict: element.get(NFTA_SET_ELEM_DATA).and_then(verdict),
            expires_in: expiration.map(|time| Duration::from_millis(u64::from_be_bytes(time.bytes()))),
        }
    };
    attributes(message).get(NFTA_SET_ELEM_LIST_ELEMENTS).into_iter().flat_map(Attribute::nested).map(stored)
}

fn verdict(data: Attribute) -> Option<String> {
    let verdict = data.nested().get(NFTA_DATA_VERDICT)?.nested();
    let chain = verdict.get(NFTA_VERDICT_CHAIN).map(Attribute::text).filter(|name| is_plain(name));
    Some(match be32(verdict.get(NFTA_VERDICT_CODE)?) as i32 {
        libc::NF_ACCEPT => "accept".into(),
        libc::NF_DROP => "drop".into(),
        libc::NFT_CONTINUE => "continue".into(),
        libc::NFT_RETURN => "return".into(),
        libc::NFT_JUMP => format!("jump {}", chain?),
        libc::NFT_GOTO => format!("goto {}", chain?),
        _ => return None,
    })
}

/// Whether a name is read as one word.
pub fn is_plain(name: &str) -> bool {
    name.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_.".contains(letter))
}
