//! A set's elements on their own, outside a ruleset: read for a change, or written for a listing.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use flowcache_packet::Verdict;

use crate::diagnostic::{Result, Source, Sources};
use crate::draft::{self, Family, Name, Object, Table};
use crate::named::NamedSet;
use crate::program::Action;
use crate::set::{Bounds, Elements};
use crate::text::lexer::Class;
use crate::text::term::Form;
use crate::text::{Parser, Type, names, quote};
use crate::{Context, Files};

impl NamedSet {
    /// Commas or line ends part the elements, and braces may surround them.
    pub(crate) fn parse_elements<'a>(
        &'a self,
        is_deletion: bool,
        file: &'a Source,
        sources: &'a Sources,
        context: &'a Context,
        files: &'a dyn Files,
    ) -> Result<Elements> {
        let mut parser = Parser::new(file, sources, context, files);
        let target =
            |(name, id): &'a (String, u32)| ((Object::Chain, name.as_str()), Name { id: *id, is_declared: true });
        let names: HashMap<_, _> = self.targets.iter().map(target).collect();
        parser.draft.tables.push(Table { family: Family::Inet, name: "", names, is_dormant: false, is_deleted: false });
        let shape = &self.shape;
        let mut set =
            draft::Set { key: shape.key.clone(), has_intervals: shape.has_intervals, ..draft::Set::default() };
        loop {
            while parser.eat("\n") || parser.eat(",") {}
            if parser.token.class == Class::End {
                break;
            }
            let element = parser.element()?;
            // A map's element is deleted by its key, but a listing with verdicts will do too.
            set.is_map = shape.is_map && (!is_deletion || matches!(element.form, Form::Mapping(_)));
            parser.add_to(0, &mut set, &element)?;
            if parser.token.class != Class::End && !matches!(parser.next(), "\n" | ",") {
                return Err(parser.expected("`,` or the end of the line"));
            }
        }
        let is_target = |name: &str| self.targets.iter().any(|(target, _)| target == name);
        match parser.references.iter().map(|reference| reference.name).find(|name| !is_target(name.text)) {
            None => Ok(set.elements),
            Some(name) => Err(name.span.error(format!(
                "the map did not lead to chain {} when it was loaded; add this element to its file, and reload",
                quote(name.text)
            ))),
        }
    }

    pub(crate) fn write_elements(&self, elements: &Elements, ports: &[String], labels: &[String]) -> Vec<String> {
        let mut written = self.write_keys(elements, ports, labels);
        if self.shape.is_map {
            for (key, &(action, _)) in written.iter_mut().zip(elements.entries.iter().chain(&elements.catch_all)) {
                *key += &format!(" : {}", write_action(action, self));
            }
        }
        written
    }

    pub(crate) fn write_keys(&self, elements: &Elements, ports: &[String], labels: &[String]) -> Vec<String> {
        let key = &self.shape.key;
        let write_key = |bounds: &[Bounds]| {
            let parts = bounds.iter().zip(key).map(|(&bounds, &of)| match of {
                Type::Label => format!("\"{}\"", labels.get(bounds.0 as usize).map_or("", String::as_str)),
                _ if of.is_interface() => format!("\"{}\"", ports.get(bounds.0 as usize).map_or("lo", String::as_str)),
                _ => write_range(bounds, of),
            });
            parts.collect::<Vec<_>>().join(" . ")
        };
        elements.iter().map(|(key, _)| write_key(key)).chain(elements.catch_all.map(|_| "*".into())).collect()
    }
}

fn write_range((low, high): Bounds, of: Type) -> String {
    let rest = high - low;
    let is_prefix = matches!(of, Type::Ipv4 | Type::Ipv6) && (low | rest.wrapping_add(1)) & rest == 0;
    match rest {
        0 => write_value(low, of),
        _ if is_prefix => format!("{}/{}", write_value(low, of), u32::from(of.bits()) - rest.count_ones()),
        // A name would swallow the dash.
        _ if !matches!(of, Type::Ipv4 | Type::Ipv6 | Type::Mac) => format!("{low}-{high}"),
        _ => format!("{}-{}", write_value(low, of), write_value(high, of)),
    }
}

fn write_value(value: u128, of: Type) -> String {
    match of {
        Type::Ipv4 => Ipv4Addr::from_bits(value as u32).to_string(),
        Type::Ipv6 => Ipv6Addr::from_bits(value).to_string(),
        Type::Mac => value.to_be_bytes()[10..].iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(":"),
        Type::Service => value.to_string(),
        _ => {
            let named = names::constants(of).iter().find(|&&(_, number)| u128::from(number) == value);
            named.map_or(value.to_string(), |&(name, _)| name.into())
        }
    }
}

fn write_action(action: Action, named: &NamedSet) -> String {
    let name = |chain: u32| named.targets.iter().find(|&&(_, id)| id == chain).map_or("", |(name, _)| name);
    match action {
        Action::Continue => "continue".into(),
        Action::Return => "return".into(),
        Action::Jump(chain) => format!("jump {}", name(chain)),
        Action::Goto(chain) => format!("goto {}", name(chain)),
        Action::Decide(Verdict::Accept) => "accept".into(),
        Action::Decide(_) | Action::Reject(_) => "drop".into(),
    }
}
