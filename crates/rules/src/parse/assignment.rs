//! `KEY set VALUE`, and `reset tcp option`.

use std::ops::Range;

use flowcache_packet::protocol::{DCCP, SCTP};

use super::builder::RuleBuilder;
use super::parsed::Restricted;
use super::parser::Parser;
use crate::diagnostic::{Result, Span};
use crate::rule::section::{MAX_SEGMENT_SIZE, Section};
use crate::rule::{AccountKey, CtKey, Expression, Field, Layer, Meta, Selector, Step, Target, Type, ether_type};

/// Who else reads a part of a packet.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reader {
    OnlyRules,
    /// A gateway writes its own.
    Link,
    Tracking,
    /// Tracking, routing, NAT and the chains' indexes.
    Key,
}

/// The bits that can be set, by header and EtherType. The others say where headers lie and what they are.
const WRITABLE: &[(Layer, Option<u128>, Range<u16>, Reader)] = &[
    (Layer::Link, None, 0..96, Reader::Link),
    (Layer::Link, None, 112..128, Reader::Link),
    (Layer::Link, None, 144..160, Reader::Link),
    (Layer::Network, Some(ether_type::IP), 0..16, Reader::OnlyRules),
    (Layer::Network, Some(ether_type::IP), 32..72, Reader::OnlyRules),
    (Layer::Network, Some(ether_type::IP), 80..96, Reader::OnlyRules),
    (Layer::Network, Some(ether_type::IP), 96..160, Reader::Key),
    (Layer::Network, Some(ether_type::IP6), 0..32, Reader::OnlyRules),
    (Layer::Network, Some(ether_type::IP6), 56..64, Reader::OnlyRules),
    (Layer::Network, Some(ether_type::IP6), 64..320, Reader::Key),
    (Layer::Transport, None, 0..32, Reader::Key),
    (Layer::Transport, None, 32..160, Reader::Tracking),
];

impl Parser<'_> {
    /// The rest of `KEY set VALUE`.
    pub(super) fn assignment(
        &mut self,
        rule: &mut RuleBuilder,
        key: &[Selector],
        types: &[Type],
        start: Span,
    ) -> Result<()> {
        let span = start.to(self.advance().span);
        let (&[Selector { field, mask: u128::MAX }], &[of]) = (key, types) else {
            return Err(span.error("only a single, whole field can be set"));
        };
        let is_zone = |id: u32| self.parsed.expressions[id as usize] == Expression::Account(AccountKey::Zone);
        let can_be_set = match field {
            Field::Mark | Field::Ct(CtKey::Mark) | Field::Meta(Meta::Priority | Meta::PacketKind { .. }) => true,
            Field::Computed(id) => is_zone(id),
            Field::Protocol => self.sources.text(start) == "ip",
            Field::Section { section: Section::TcpOption(_), offset, bits } => offset >= 16 && matches!(bits, 16 | 32),
            Field::Section { section, .. } => section == Section::Payload,
            _ => field.place().is_some(),
        };
        if !can_be_set {
            return Err(span.error("this cannot be set"));
        } else if matches!(field, Field::Meta(Meta::PacketKind { .. })) {
            rule.usage.restricted.push(Restricted::Prerouting);
        }
        let value = self.source(rule, of, None)?;
        let step = match self.target(rule, field, span) {
            Some(target) => Step::Assign(target, value.into()),
            None => rule.step_for_linux(span, "changing this part of a packet or its connection"),
        };
        rule.steps.push(step);
        Ok(())
    }

    fn target(&self, rule: &mut RuleBuilder, field: Field, span: Span) -> Option<Target> {
        let (target, reader) = match field {
            Field::Mark => return Some(Target::Mark),
            Field::Ct(CtKey::Mark) => return Some(Target::CtMark),
            Field::Meta(Meta::Priority) => return Some(Target::Priority),
            Field::Section { section: Section::TcpOption(kind), offset: offset @ 16..320, bits: bits @ (16 | 32) }
                if offset % 8 == 0 =>
            {
                let reader = if kind == MAX_SEGMENT_SIZE { Reader::OnlyRules } else { Reader::Tracking };
                (Target::TcpOption { kind, offset: (offset / 8) as u8, len: bits / 8 }, reader)
            }
            _ => {
                let (layer, offset, bits) = field.place()?;
                let fits = |(of, network, place, _): &&(Layer, Option<u128>, Range<u16>, Reader)| {
                    *of == layer
                        && network.is_none_or(|network| rule.network == Some(network))
                        && place.contains(&offset)
                        && offset + u16::from(bits) <= place.end
                };
                // We do not correct these protocols' checksums.
                let is_unsummed =
                    layer == Layer::Transport && [SCTP, DCCP].iter().any(|&it| rule.protocols.contains(&it.into()));
                (Target::Header { layer, offset, bits }, WRITABLE.iter().find(fits).filter(|_| !is_unsummed)?.3)
            }
        };
        if matches!(reader, Reader::Link | Reader::Key) && self.values.context.is_gateway() {
            return None;
        } else if matches!(reader, Reader::Tracking | Reader::Key) {
            rule.usage.tracked_edit.get_or_insert(span);
            rule.usage.edits_key |= reader == Reader::Key;
        }
        Some(target)
    }

    /// The rest of `reset tcp option KIND`.
    pub(super) fn strip_option(&mut self, rule: &mut RuleBuilder, start: Span) -> Result<Step> {
        let (kind, _) = self.tcp_option()?;
        self.need_transport(rule, start);
        rule.usage.tracked_edit.get_or_insert(start.to(self.previous));
        Ok(Step::StripOption(kind))
    }
}
