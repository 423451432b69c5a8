//! Reads the rules of `ip rule`.

use std::io;

use flowcache_route::{Rib, Rule, RuleAction};
use ipnet::IpNet;

use super::dump::{if_supported, list};
use crate::message::bytes_at;
use crate::{Attribute, Message, Request, Socket};

const HEADER: usize = 12;

const FRA_DST: u16 = 1;
const FRA_SRC: u16 = 2;
const FRA_IIFNAME: u16 = 3;
const FRA_GOTO: u16 = 4;
const FRA_PRIORITY: u16 = 6;
const FRA_FWMARK: u16 = 10;
const FRA_FLOW: u16 = 11;
const FRA_SUPPRESS_IFGROUP: u16 = 13;
const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
const FRA_TABLE: u16 = 15;
const FRA_FWMASK: u16 = 16;
const FRA_OIFNAME: u16 = 17;
const FRA_PAD: u16 = 18;
const FRA_L3MDEV: u16 = 19;
const FRA_PROTOCOL: u16 = 21;

const FIB_RULE_INVERT: u32 = 2;
const FIB_RULE_IIF_DETACHED: u32 = 8;

/// Gives both families' rules to a `Rib` that has the links already, and returns the obstacles among them.
pub fn read(socket: &mut Socket, rib: &mut Rib) -> io::Result<Vec<String>> {
    let mut obstacles = Vec::new();
    for (is_ipv6, family, command) in [(false, libc::AF_INET, "ip rule"), (true, libc::AF_INET6, "ip -6 rule")] {
        let request = Request::new(libc::RTM_GETRULE, 0, &[family as u8]).append(&[0; HEADER - 4]);
        let Some(parsed) = if_supported(list(socket, request, |message| Some(parse(message, rib))))? else { continue };
        for (Rule { priority, .. }, lacking) in &parsed {
            let sentence =
                |what| format!("`{command}` {priority} selects by {what}, which flowcache does not route by");
            obstacles.extend(lacking.map(sentence));
        }
        rib.set_rules(is_ipv6, parsed.into_iter().map(|(rule, _)| rule).collect());
    }
    Ok(obstacles)
}

/// A rule, and a selector of it that `Rule` lacks.
fn parse(message: Message, rib: &Rib) -> (Rule, Option<&'static str>) {
    let [_, destination_length, source_length, tos, table, _, _, action] = bytes_at(message.payload, 0);
    let flags = message.u32_at(8);
    let mut rule = Rule { is_inverted: flags & FIB_RULE_INVERT != 0, ..Rule::default() };
    let (mut table, mut target, mut lacking) = (table.into(), 0, (tos != 0).then_some("tos"));
    let prefix = |attribute: Attribute, length| IpNet::new(attribute.address()?, length).ok();
    for attribute in message.attributes(HEADER) {
        let (number, if_set) = (attribute.u32(), Some(attribute.u32()).filter(|&number| number != u32::MAX));
        match attribute.kind {
            FRA_DST => rule.destination = prefix(attribute, destination_length),
            FRA_SRC => rule.source = prefix(attribute, source_length),
            FRA_IIFNAME => {
                let link = rib.links().find(|link| link.name == attribute.text());
                if link.is_none() && flags & FIB_RULE_IIF_DETACHED == 0 {
                    lacking = Some("an interface's alternative name");
                }
                rule.in_link.get_or_insert(link.map_or(0, |link| link.index));
            }
            // These match only a bound socket's packets, and a VRF's.
            FRA_OIFNAME | FRA_L3MDEV => rule.in_link = Some(0),
            FRA_GOTO => target = number,
            FRA_PRIORITY => rule.priority = number,
            FRA_FWMARK => rule.mark = number,
            FRA_FWMASK => rule.mark_mask = number,
            FRA_SUPPRESS_IFGROUP => rule.suppress_ifgroup = if_set,
            FRA_SUPPRESS_PREFIXLEN => rule.suppress_prefixlength = if_set,
            FRA_TABLE => table = number,
            FRA_FLOW | FRA_PAD | FRA_PROTOCOL => {}
            other => lacking = Some(selector_name(other)),
        }
    }
    rule.action = match action {
        1 => RuleAction::Lookup(table),
        2 => RuleAction::Goto(target),
        3 => RuleAction::Nop,
        libc::RTN_UNREACHABLE => RuleAction::Unreachable,
        libc::RTN_PROHIBIT => RuleAction::Prohibit,
        _ => RuleAction::Blackhole,
    };
    let can_match = rule.in_link != Some(0);
    (rule, lacking.filter(|_| can_match))
}

fn selector_name(attribute: u16) -> &'static str {
    match attribute {
        12 => "tun_id",
        20 => "uidrange",
        22 => "ipproto",
        23 | 28 => "sport",
        24 | 29 => "dport",
        25 | 30 => "dscp",
        26 | 27 => "flowlabel",
        _ => "something new",
    }
}
