//! Writes a set's elements as nftables does.

use std::net::{Ipv4Addr, Ipv6Addr};

use flowcache_packet::{Nanos, Verdict};

use crate::rule::{Action, Rate, Statement, Type};
use crate::set::{Bounds, Defaults, Elements, MILLISECOND, NEVER, NamedSet, Options, SetState};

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

    /// The same for elements that have been entered in a state. Unless it `is_listing`, it leaves out the statements
    /// that the set declares.
    pub(super) fn write_with_state(
        &self,
        elements: &Elements,
        state: &SetState,
        (ports, labels): (&[String], &[String]),
        now: Nanos,
        is_listing: bool,
    ) -> Vec<String> {
        let mut written = self.write_keys(elements, ports, labels);
        for (key, &(action, _)) in written.iter_mut().zip(elements.entries.iter().chain(&elements.catch_all)) {
            let Some(element) = state.element(action) else { continue };
            let mut options = element.found().options(now);
            if !is_listing && options.statements == self.defaults.statements {
                options.statements.clear();
            }
            *key += &write_options(&options, &state.defaults);
            if self.is_map {
                *key += &format!(" : {}", write_action(element.action, self));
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

pub(super) fn write_range((low, high): Bounds, of: Type) -> String {
    let rest = high - low;
    let is_prefix = matches!(of, Type::Ipv4 | Type::Ipv6) && (low | rest.wrapping_add(1)) & rest == 0;
    match rest {
        0 => write_value(low, of),
        _ if is_prefix => format!("{}/{}", write_value(low, of), u32::from(of.bits()) - rest.count_ones()),
        _ if of == Type::Duration => format!("{}-{}", write_value(low, of), write_value(high, of)),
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
        Type::Duration => write_duration(value as Nanos * MILLISECOND),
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

/// Each with a space before it.
pub(super) fn write_options(options: &Options, defaults: &Defaults) -> String {
    let mut text = match options.timeout {
        NEVER if defaults.timeout == 0 => String::new(),
        NEVER => " timeout never".into(),
        timeout => format!(" timeout {} expires {}", write_duration(timeout), write_duration(options.expires)),
    };
    let over = |is_over| if is_over { "over " } else { "" };
    for (statement, [first, second]) in options.statements.iter().zip(options.states) {
        text += &match *statement {
            Statement::Counter => format!(" counter packets {first} bytes {second}"),
            Statement::Limit(Rate { amount, period, burst, counts_bytes, is_over }) => {
                let (unit, of) = if counts_bytes { (" bytes", "bytes") } else { ("", "packets") };
                let period = Rate::PERIODS.iter().find(|&&(_, length)| length == period).map_or("", |(name, _)| name);
                format!(" limit rate {}{amount}{unit}/{period} burst {burst} {of}", over(is_over))
            }
            Statement::Quota { bytes, is_over } => {
                format!(" quota {}{bytes} bytes used {} bytes", over(is_over), first.min(bytes))
            }
            Statement::Connections { most, is_over } => format!(" ct count {}{most}", over(is_over)),
        };
    }
    text
}

/// Such as `1h30m`, rounded up to a millisecond.
fn write_duration(time: Nanos) -> String {
    let (mut text, mut rest) = (String::new(), time.div_ceil(MILLISECOND));
    for (unit, length) in [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)] {
        text.extend((rest >= length).then(|| format!("{}{unit}", rest / length)));
        rest %= length;
    }
    if text.is_empty() { "0s".into() } else { text }
}
