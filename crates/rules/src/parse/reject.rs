//! `reject`, and the answer that it gives.

use flowcache_packet::protocol::TCP;

use super::builder::RuleBuilder;
use super::parsed::{Family, Restricted};
use super::parser::Parser;
use crate::diagnostic::Result;
use crate::rule::{Reject, Type, ether_type};

const PORT_UNREACHABLE: (u8, u8) = (3, 4);
/// The codes of ICMP and ICMPv6, by the number of each reason that both can give.
const ICMPX_CODES: [(u8, u8); 4] = [(0, 0), PORT_UNREACHABLE, (1, 3), (13, 1)];

impl Parser<'_> {
    pub(super) fn reject(&mut self, rule: &mut RuleBuilder) -> Result<Reject> {
        let start = self.previous;
        rule.usage.restricted.push(Restricted::Reject);
        let (mut v4_code, mut v6_code) = PORT_UNREACHABLE;
        if !self.eat("with") {
            return Ok(Reject::Icmp { v4_code, v6_code });
        }
        let with = self.one_of(&["tcp", "icmp", "icmpv6", "icmpx"])?;
        if with == "tcp" {
            self.expect("reset")?;
            self.need_transport(rule, start.to(self.previous));
            return rule.need_protocol(TCP, start.to(self.previous)).map(|()| Reject::TcpReset);
        }
        self.eat("type");
        let span = start.to(self.token.span);
        match with {
            "icmpx" if matches!(rule.family, Family::Ip | Family::Ip6) => {
                return Err(span.error("`icmpx` is for inet and bridge tables"));
            }
            "icmpx" => (v4_code, v6_code) = ICMPX_CODES[self.value(Type::IcmpxCode)? as usize],
            "icmp" => {
                v4_code = rule.need_network(ether_type::IP, span).and_then(|()| self.value(Type::IcmpCode))? as u8
            }
            _ => v6_code = rule.need_network(ether_type::IP6, span).and_then(|()| self.value(Type::Icmpv6Code))? as u8,
        }
        Ok(Reject::Icmp { v4_code, v6_code })
    }
}
