//! Flowtables. Every connection takes our fast path, so they only have to load.

use flowcache_packet::CtState;
use flowcache_packet::protocol::{TCP, UDP};

use super::builder::RuleBuilder;
use super::parsed::{Object, Restricted};
use super::parser::Parser;
use crate::diagnostic::{Result, Span};
use crate::rule::Field;

pub const FLOWTABLE: Object = Object::Inert("flowtable");

impl Parser<'_> {
    pub(super) fn note_flowtable(&mut self, name: Span) {
        let note =
            "a flowtable changes nothing: every connection takes the fast path anyway, and still meets the rules";
        self.parsed.notes.push(name.error(note));
    }

    /// The rest of `flow add @NAME`.
    pub(super) fn flow_add(&mut self, rule: &mut RuleBuilder) -> Result<()> {
        let name = self.expect("@").and_then(|()| self.name("a flowtable's name"))?;
        self.refer(rule.table, FLOWTABLE, name, None);
        rule.usage.restricted.push(Restricted::Flowtable);
        rule.needs_tracking = true;
        // Linux goes on with the rule only for a connection that it can offload.
        if !self.at_item_end() && self.next() != "comment" {
            rule.require(Field::State, CtState::Established as u128);
            self.require_one_of(rule, Field::Protocol, &[TCP.into(), UDP.into()], name.span);
        }
        Ok(())
    }
}
