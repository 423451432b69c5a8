//! Gives written values their types.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::Path;

use flowcache_packet::{Nanos, SECOND};

use super::term::{Form, Term};
use super::{calendar, lexer};
use crate::context::{Context, Environment, Files, Mode};
use crate::diagnostic::{Problem, Result, Span, quote, suggestion};
use crate::rule::{LOOPBACK, Type, all_ones};
use crate::set::Bounds;

const MAX_INTERFACE_NAME: usize = 15;
/// Of a helper, an operating system or a kind of interface.
const MAX_NAME: usize = 16;

/// Decimal, hexadecimal after `0x`, or octal after `0`, as nft reads them.
pub fn number(text: &str) -> Option<u128> {
    let (digits, radix) = match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => (&text[2..], 16),
        [b'0', _, ..] => (text, 8),
        _ => (text, 10),
    };
    u128::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'))
}

/// A time such as `1h30m`, or a number of seconds.
pub fn duration(mut text: &str) -> Option<Nanos> {
    const UNITS: [(&str, Nanos); 5] =
        [("d", 86_400 * SECOND), ("h", 3600 * SECOND), ("m", 60 * SECOND), ("s", SECOND), ("ms", SECOND / 1000)];
    let (mut total, mut units): (Nanos, _) = (0, UNITS.iter());
    loop {
        let (count, rest) = text.split_at(text.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(text.len()));
        let (unit, rest) = rest.split_at(rest.find(|letter: char| letter.is_ascii_digit()).unwrap_or(rest.len()));
        let size = if unit.is_empty() { SECOND } else { units.find(|(name, _)| *name == unit)?.1 };
        (total, text) = (total.checked_add(count.parse::<Nanos>().ok()?.checked_mul(size)?)?, rest);
        if text.is_empty() {
            return Some(total);
        }
    }
}

/// `MAJOR:MINOR` in hexadecimal, as tc writes it.
fn class_id(text: &str) -> Option<u128> {
    let half = |digits| u16::from_str_radix(digits, 16).ok().map(u128::from);
    match text.split_once(':') {
        Some((major, minor)) => Some(half(major)? << 16 | half(minor)?),
        None if text == "root" => Some(u32::MAX.into()),
        None => number(text),
    }
}

/// A number that tells a name from the others in its set.
fn stand_in(name: &str) -> u128 {
    ahash::RandomState::with_seeds(0, 0, 0, 0).hash_one(name).into()
}

pub struct Values<'a> {
    pub context: &'a Context,
    pub files: &'a dyn Files,
    services: OnceCell<HashMap<String, u16>>,
    /// Interface names that are accepted though no port has them, with numbers that no port has.
    absent: HashMap<&'a str, u128>,
    /// Those that have been met since the parser last took them.
    pub absent_met: Vec<&'a str>,
}

impl<'a> Values<'a> {
    pub fn new(Environment { context, files }: Environment<'a>) -> Self {
        Self { context, files, services: OnceCell::new(), absent: HashMap::new(), absent_met: Vec::new() }
    }

    /// Adds the values that `term` stands for: one range, or several for interfaces and labels.
    pub fn ranges(&mut self, term: &Term<'a>, of: Type, ranges: &mut Vec<Bounds>) -> Result<()> {
        match &term.form {
            Form::Text(name) if of.is_interface() => self.interfaces(name, of, term.span, ranges)?,
            Form::Flags(labels) if of == Type::Label => {
                labels.iter().try_for_each(|label| self.ranges(label, of, ranges))?
            }
            Form::Prefix(parts) if of.is_numeric() => {
                let length = number(parts[1].text("a prefix length")?).filter(|&length| length <= of.bits().into());
                let length = length
                    .ok_or_else(|| parts[1].span.error(format!("expected a prefix length up to {}", of.bits())))?;
                let (value, rest) = (self.single(&parts[0], of)?, all_ones(of.bits()).unbounded_shr(length as u32));
                ranges.push((value & !rest, value | rest));
            }
            Form::Range(ends) if of.is_numeric() => match (self.single(&ends[0], of)?, self.single(&ends[1], of)?) {
                (low, high) if low > high && of == Type::Hour => ranges.extend([(0, high), (low, calendar::DAY - 1)]),
                (low, high) if low > high => return Err(term.span.error("this range ends before it starts")),
                range => ranges.push(range),
            },
            _ => ranges.push(self.single(term, of).map(|value| (value, value))?),
        }
        Ok(())
    }

    pub fn single(&self, term: &Term, of: Type) -> Result<u128> {
        match &term.form {
            Form::Text(name) if of == Type::Label => self.label(name, term.span),
            Form::Flags(flags) if of.is_numeric() => {
                flags.iter().try_fold(0, |all, flag| Ok(all | self.single(flag, of)?))
            }
            Form::Text(text) if of.is_numeric() => match (self.read(text, of), all_ones(of.bits())) {
                (Some(value), most) if value <= most => Ok(value),
                (Some(_), most) => Err(term.span.error(format!("{} is above {most}, the most that fits", quote(text)))),
                (None, _) => Err(unreadable(text, of, term.span)),
            },
            _ => Err(term.span.error(format!("expected a single value of type {}", of.name()))),
        }
    }

    fn read(&self, text: &str, of: Type) -> Option<u128> {
        let named = || of.constants().iter().find(|(name, _)| *name == text).map(|&(_, value)| value.into());
        match of {
            Type::Ipv4 if text.starts_with("0x") => number(text),
            Type::Ipv4 => text.parse::<Ipv4Addr>().ok().map(|address| address.to_bits().into()),
            Type::Ipv6 => text.parse().ok().map(Ipv6Addr::to_bits),
            Type::Duration => duration(text).map(|time| (time / (SECOND / 1000)).into()),
            Type::Mac => lexer::mac_address(text),
            Type::Service => number(text).or_else(named).or_else(|| self.system_service(text)),
            Type::Date => calendar::date(text, self.files),
            Type::Hour => calendar::hour(text, self.files),
            Type::Day => calendar::day(text),
            Type::ClassId => class_id(text).or_else(named),
            Type::User | Type::Group | Type::Realm => number(text).or(Some(stand_in(text) & all_ones(32))),
            Type::Text => (1..=MAX_NAME).contains(&text.len()).then(|| stand_in(text)),
            _ => named().or_else(|| number(text)),
        }
    }

    fn system_service(&self, name: &str) -> Option<u128> {
        let services = self.services.get_or_init(|| {
            let bytes = self.files.read(Path::new("/etc/services")).unwrap_or_default();
            let mut services = HashMap::new();
            for line in lexer::without_comments(&String::from_utf8_lossy(&bytes)) {
                let mut words: Vec<_> = line.split_whitespace().collect();
                let Some(port) = words.get(1).and_then(|word| word.split_once('/')?.0.parse().ok()) else { continue };
                words.remove(1);
                for name in words {
                    services.entry(name.to_owned()).or_insert(port);
                }
            }
            services
        });
        services.get(name).map(|&port| port.into())
    }

    fn label(&self, name: &str, span: Span) -> Result<u128> {
        let labels = &self.context.labels;
        labels.iter().position(|label| label == name).map(|index| index as u128).ok_or_else(|| {
            let hint = suggestion(name, labels.iter().map(String::as_str));
            span.cannot_run(match labels.is_empty() {
                true => "`ct label` needs a model to give labels, and none is loaded".into(),
                false => format!("the model has no label {}{hint}", quote(name)),
            })
        })
    }

    /// Whether it is one interface that has, or in a gateway could have, a number of its own.
    pub fn is_known_interface(&self, name: &str) -> bool {
        let may_be = self.context.any_interface && name.starts_with(char::is_alphabetic) && !name.ends_with('*');
        name == "lo" || may_be || self.context.ports.iter().any(|port| port == name)
    }

    fn interfaces(&mut self, name: &'a str, of: Type, span: Span, ranges: &mut Vec<Bounds>) -> Result<()> {
        let stem = name.strip_suffix('*').filter(|_| of == Type::InterfaceName);
        if stem.unwrap_or(name).is_empty() || stem.unwrap_or(name).len() > MAX_INTERFACE_NAME {
            return Err(span.error(format!("an interface name has from 1 to {MAX_INTERFACE_NAME} bytes")));
        }
        let fits = |port: &str| stem.map_or(port == name, |stem| port.starts_with(stem));
        let before = ranges.len();
        ranges.extend((0..).zip(&self.context.ports).filter(|(_, port)| fits(port)).map(|(port, _)| (port, port)));
        ranges.extend(fits("lo").then_some((LOOPBACK.into(), LOOPBACK.into())));
        if ranges.len() > before {
            return Ok(());
        }
        if !self.context.any_interface && self.context.mode != Mode::Gateway {
            let example = stem.map_or(name.into(), |stem| format!("{stem}0"));
            let flag = match self.context.replay {
                true => format!("say which packets come in on it, as in --side {example}=10.0.0.0/8"),
                false => format!("give a port that name with --port {example}=DEVARGS"),
            };
            return Err(span.cannot_run(format!("there is no interface {}: {flag}", quote(name))));
        }
        let unused = u128::from(LOOPBACK) + 1 + self.absent.len() as u128;
        let number = *self.absent.entry(name).or_insert(unused);
        self.absent_met.push(name);
        ranges.push((number, number));
        Ok(())
    }
}

fn unreadable(text: &str, of: Type, span: Span) -> Problem {
    let is_host_name =
        text.starts_with(|letter: char| letter.is_ascii_alphabetic()) && text.contains('.') || text == "localhost";
    let what = match of {
        Type::Ipv4 | Type::Ipv6 if is_host_name => {
            return span.cannot_run("host names are not resolved; write the address");
        }
        Type::Ipv4 => "an IPv4 address".into(),
        Type::Ipv6 => "an IPv6 address".into(),
        Type::InterfaceGroup => return span.unsupported("the name of an interface group, in place of its number,"),
        Type::Date => "a date such as \"2030-01-31 17:00\"".into(),
        Type::Hour => "a time of day such as \"17:00\"".into(),
        Type::Text => format!("a name of 1 to {MAX_NAME} bytes"),
        Type::Mac => "a MAC address".into(),
        Type::Service => "a port number or a known service".into(),
        Type::Integer(_) | Type::Mark => "a number".into(),
        _ => format!("a value of type {}", of.name()),
    };
    let hint = suggestion(text, of.constants().iter().map(|(name, _)| *name));
    span.error(format!("{} is not {what}{hint}", quote(text)))
}
