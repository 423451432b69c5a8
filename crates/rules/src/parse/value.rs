//! Gives written values their types.

use std::cell::{Cell, OnceCell};
use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::Path;

use flowcache_packet::{Nanos, SECOND};

use super::term::{Form, Term};
use super::{calendar, lexer};
use crate::context::{Context, Environment, Files, Mode};
use crate::diagnostic::{Problem, Result, Span, quote, suggestion};
use crate::rule::{LOOPBACK, Operator, Type, all_ones};
use crate::set::Bounds;

const MAX_INTERFACE_NAME: usize = 15;
/// Of a helper, an operating system or a kind of interface.
const MAX_NAME: usize = 16;
const LABEL_BITS: u128 = 128;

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

/// Four numbers or one. As in nft, a leading zero makes a number octal.
fn ipv4_address(text: &str) -> Option<u128> {
    let byte = |address: u128, part| Some(address << 8 | number(part).filter(|&byte| byte <= 0xff)?);
    if text.split('.').count() == 4 { text.split('.').try_fold(0, byte) } else { number(text) }
}

/// `MAJOR:MINOR` in hexadecimal, as tc writes it.
fn class_id(text: &str) -> Option<u128> {
    let half = |digits: &str| u16::from_str_radix(digits.trim_start_matches("0x"), 16).ok().map(u128::from);
    match text.split_once(':') {
        Some((major, minor)) => Some(half(major)? << 16 | half(minor)?),
        None if text == "root" => Some(u32::MAX.into()),
        None => number(text),
    }
}

/// For a label of Linux's, which may be written as the number of its bit.
pub fn check_label_bit(name: &str, span: Span) -> Result<()> {
    match number(name) {
        Some(LABEL_BITS..) => Err(span.error(format!("labels are numbered from 0 to {}", LABEL_BITS - 1))),
        _ => Ok(()),
    }
}

/// A number that tells a name from the others in its set.
fn stand_in(name: &str) -> u128 {
    ahash::RandomState::with_seeds(0, 0, 0, 0).hash_one(name).into()
}

type Names = OnceCell<HashMap<String, u16>>;

pub struct Values<'a> {
    pub context: &'a Context,
    pub files: &'a dyn Files,
    services: Names,
    protocols: Names,
    /// The first, where they are accepted because nft resolves them for a gateway.
    pub host_name: Cell<Option<Span>>,
    /// Interface names that are accepted though no port has them, with numbers that no port has.
    absent: HashMap<&'a str, u128>,
    /// Those that have been met since the parser last took them.
    pub absent_met: Vec<&'a str>,
}

impl<'a> Values<'a> {
    pub fn new(Environment { context, files }: Environment<'a>) -> Self {
        let (services, protocols, host_name, absent, absent_met) = Default::default();
        Self { context, files, services, protocols, host_name, absent, absent_met }
    }

    /// Adds the values that `term` stands for: one range, or several for interfaces and labels.
    pub fn ranges(&mut self, term: &Term<'a>, of: Type, ranges: &mut Vec<Bounds>) -> Result<()> {
        match &term.form {
            Form::Text(name) if of.is_interface() => self.interfaces(name, of, term.span, ranges)?,
            Form::Bitwise(Operator::Or, labels) if of == Type::Label => {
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
            Form::Bitwise(operator, parts) if of.is_numeric() => {
                let first = self.single(&parts[0], of)?;
                parts[1..].iter().try_fold(first, |left, part| Ok(operator.apply(left, self.single(part, of)?)))
            }
            Form::Text(text) if of.is_numeric() => match (self.read(text, of), all_ones(of.bits())) {
                (Some(value), most) if value <= most => Ok(value),
                (Some(_), most) => Err(term.span.error(format!("{} is above {most}, the most that fits", quote(text)))),
                (None, most) if self.context.mode == Mode::Any && is_host_name(text, of) => {
                    self.host_name.set(self.host_name.get().or(Some(term.span)));
                    Ok(stand_in(text) & most)
                }
                (None, _) => Err(unreadable(text, of, term.span)),
            },
            _ => Err(term.span.error(format!("expected a single value of type {}", of.name()))),
        }
    }

    fn read(&self, text: &str, of: Type) -> Option<u128> {
        let named = || of.constants().iter().find(|(name, _)| *name == text).map(|&(_, value)| value.into());
        match of {
            Type::Ipv4 if text == "localhost" => Some(Ipv4Addr::LOCALHOST.to_bits().into()),
            Type::Ipv6 if text == "localhost" => Some(Ipv6Addr::LOCALHOST.to_bits()),
            Type::Ipv4 => ipv4_address(text),
            Type::Ipv6 => text.parse().ok().map(Ipv6Addr::to_bits),
            Type::Duration => duration(text).map(|time| (time / (SECOND / 1000)).into()),
            Type::Mac => lexer::mac_address(text),
            Type::Service => {
                number(text).or_else(named).or_else(|| self.look_up(&self.services, "/etc/services", text))
            }
            Type::Protocol => {
                named().or_else(|| number(text)).or_else(|| self.look_up(&self.protocols, "/etc/protocols", text))
            }
            Type::Date => calendar::date(text, self.files),
            Type::Hour => calendar::hour(text, self.files),
            Type::Day => calendar::day(text),
            Type::ClassId => class_id(text).or_else(named),
            Type::User | Type::Group | Type::Realm => number(text).or(Some(stand_in(text) & all_ones(32))),
            Type::Text => (1..=MAX_NAME).contains(&text.len()).then(|| stand_in(text)),
            _ => named().or_else(|| number(text)),
        }
    }

    /// In a file whose lines have a name, a number and aliases.
    fn look_up(&self, known: &Names, path: &str, name: &str) -> Option<u128> {
        let known = known.get_or_init(|| {
            let bytes = self.files.read(Path::new(path)).unwrap_or_default();
            let mut known = HashMap::new();
            for line in lexer::without_comments(&String::from_utf8_lossy(&bytes)) {
                let mut words: Vec<_> = line.split_whitespace().collect();
                let Some(number) = words.get(1).and_then(|word| word.split('/').next()?.parse().ok()) else { continue };
                words.remove(1);
                for name in words {
                    known.entry(name.to_owned()).or_insert(number);
                }
            }
            known
        });
        known.get(name).map(|&number| number.into())
    }

    fn label(&self, name: &str, span: Span) -> Result<u128> {
        let labels = &self.context.labels;
        labels.iter().position(|label| label == name).map(|index| index as u128).ok_or_else(|| {
            if number(name).is_some() {
                return check_label_bit(name, span).err().unwrap_or(span.unsupported("a label of Linux's own"));
            }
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

fn is_host_name(text: &str, of: Type) -> bool {
    let ends_in_letters = text.rsplit_once('.').is_some_and(|(_, last)| last.chars().all(char::is_alphabetic));
    matches!(of, Type::Ipv4 | Type::Ipv6) && text.starts_with(char::is_alphabetic) && ends_in_letters
}

fn unreadable(text: &str, of: Type, span: Span) -> Problem {
    let what = match of {
        _ if is_host_name(text, of) => return span.cannot_run("host names are not resolved; write the address"),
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
