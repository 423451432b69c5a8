//! Reads the objects of `ip nexthop`.

use std::io;

use ahash::AHashMap;
use flowcache_route::NextHop;

use super::dump::{if_supported, list};
use crate::{Attribute, Message, Request, Socket};

pub const RTM_NEWNEXTHOP: u16 = 104;
pub const RTM_DELNEXTHOP: u16 = 105;
const RTM_GETNEXTHOP: u16 = 106;
const HEADER: usize = 8;

const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP: u16 = 8;

/// With neither a next hop nor members, it is a blackhole.
struct Object {
    hop: Option<NextHop>,
    /// Ids and weights.
    members: Vec<(u32, u32)>,
}

pub fn id(message: Message) -> Option<u32> {
    message.attributes(HEADER).get(NHA_ID).map(Attribute::u32)
}

/// Each object's next hops, by its id.
pub fn read(socket: &mut Socket) -> io::Result<AHashMap<u32, Vec<NextHop>>> {
    let objects = if_supported(list(socket, Request::new(RTM_GETNEXTHOP, 0, &[0; HEADER]), parse))?;
    let objects: AHashMap<_, _> = objects.into_iter().flatten().collect();
    let member = |&(id, weight): &(u32, u32)| Some(NextHop { weight, ..objects.get(&id)?.hop.clone()? });
    let hops = |object: &Object| object.members.iter().filter_map(member).chain(object.hop.clone()).collect();
    Ok(objects.iter().map(|(&id, object)| (id, hops(object))).collect())
}

fn parse(message: Message) -> Option<(u32, Object)> {
    let attributes = message.attributes(HEADER);
    let hop = attributes.get(NHA_OIF).map(|link| NextHop {
        is_encapsulated: attributes.get(NHA_ENCAP).is_some(),
        ..NextHop::new(link.u32(), attributes.get(NHA_GATEWAY).and_then(Attribute::address))
    });
    let member = |&[a, b, c, d, low, high, _, _]: &[u8; 8]| {
        (u32::from_ne_bytes([a, b, c, d]), u32::from(u16::from_le_bytes([low, high])) + 1)
    };
    let members = attributes.get(NHA_GROUP).iter().flat_map(|group| group.value.as_chunks().0).map(member).collect();
    Some((id(message)?, Object { hop, members }))
}
