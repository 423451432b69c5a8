//! Writes a set's elements as nftables does.

use std::net::{Ipv4Addr, Ipv6Addr};

use flowcache_packet::Verdict;

use crate::rule::{Action, Type};
use crate::set::{Bounds, Elements, NamedSet};

impl NamedSet {
    pub(crate) fn write_elements(&self, elements: &Elements, ports: &[String], labels: &[String]) -> Vec<String> {
        let mut written = self.write_keys(elements, ports, labels);
        if self.is_map {
            for (key, &(action, _)) in written.iter_mut().zip(elements.entries.iter().chain(&elements.catch_all)) {
                *key += &format!(" : {}", write_action(action, self));
            }
        }
        written
    }

    pub(crate) fn write_keys(&self, elements: &Elements, ports: &[String], labels: &[String]) -> Vec<String> {
        let key = &self.key;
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
        Type::Mark => format!("{value:#010x}"),
        _ => of.name_of(value).map_or(value.to_string(), String::from),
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
        Action::Decide(_) | Action::Reject(_) | Action::LeaveToLinux | Action::Data(_) => "drop".into(),
    }
}
