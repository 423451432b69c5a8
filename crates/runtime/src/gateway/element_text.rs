//! Writes the elements that netlink tells of as nft would, for the compiler to read.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use super::elements::{Stored, is_plain, length_of};

/// An element in nft's words.
pub struct Element {
    pub key: String,
    /// With its verdict, if it has one.
    pub whole: String,
    pub expires_in: Option<Duration>,
}

/// Writes elements of a set whose `type` is `kind`. `None` if any has a form that we cannot write.
pub fn write(mut stored: Vec<Stored>, kind: &str, has_intervals: bool) -> Option<Vec<Element>> {
    let types: Vec<_> = kind.split(" : ").next()?.split(" . ").collect();
    if has_intervals && types.len() == 1 {
        stored = join_ranges(stored)?;
    }
    let write = |element: Stored| {
        let key = write_key(&element, &types).filter(|_| !element.has_limit)?;
        let whole = element.verdict.map_or_else(|| key.clone(), |verdict| format!("{key} : {verdict}"));
        Some(Element { key, whole, expires_in: element.expires_in })
    };
    stored.into_iter().map(write).collect()
}

/// A range that reaches the highest value has no end, and so cannot be told from one whose end we were not told of.
fn join_ranges(mut stored: Vec<Stored>) -> Option<Vec<Stored>> {
    // nft begins a set with the end of a range that is not there.
    stored.retain(|element| !element.is_end || element.key.iter().any(|&byte| byte != 0));
    stored.sort_by(|one, other| (&one.key, !one.is_end).cmp(&(&other.key, !other.is_end)));
    let join = |pair: &[Stored]| match pair {
        [start, end] if !start.is_end && end.is_end => {
            let mut last = end.key.clone();
            for byte in last.iter_mut().rev() {
                *byte = byte.wrapping_sub(1);
                if *byte != u8::MAX {
                    break;
                }
            }
            Some(Stored { last: Some(last), ..start.clone() })
        }
        _ => None,
    };
    stored.chunks(2).map(join).collect()
}

fn write_key(element: &Stored, types: &[&str]) -> Option<String> {
    let (mut first, mut last) = (&element.key[..], &element.last.as_ref().unwrap_or(&element.key)[..]);
    let mut parts = Vec::new();
    for &kind in types {
        // Linux keeps a range of marks or names in another byte order.
        let len = length_of(kind).filter(|_| !matches!(kind, "mark" | "ifname") || element.last.is_none())?;
        let padded = if types.len() > 1 { len.next_multiple_of(4) } else { len };
        let [low, high] = [&mut first, &mut last].map(|bytes| write_value(&bytes.split_off(..padded)?[..len], kind));
        parts.push(if low == high { low? } else { format!("{}-{}", low?, high?) });
    }
    first.is_empty().then(|| parts.join(" . "))
}

fn write_value(bytes: &[u8], kind: &str) -> Option<String> {
    let number = bytes.iter().fold(0, |number, &byte| number << 8 | u128::from(byte));
    Some(match kind {
        "ipv4_addr" => Ipv4Addr::from_bits(number as u32).to_string(),
        "ipv6_addr" => Ipv6Addr::from_bits(number).to_string(),
        "ether_addr" => bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(":"),
        "mark" => u32::from_ne_bytes(bytes.try_into().ok()?).to_string(),
        "ifname" => {
            let name = str::from_utf8(bytes).ok()?.trim_end_matches('\0');
            is_plain(name).then(|| format!("\"{name}\""))?
        }
        _ => number.to_string(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn texts(stored: &[(&[u8], bool)], kind: &str, has_intervals: bool) -> Option<Vec<String>> {
        let stored = stored.iter().map(|&(key, is_end)| Stored { key: key.into(), is_end, ..Stored::default() });
        Some(write(stored.collect(), kind, has_intervals)?.into_iter().map(|element| element.key).collect())
    }

    #[test]
    fn ranges_are_joined_in_any_order_or_not_at_all() {
        let ends: [(&[u8], _); 5] =
            [(&[1, 1], true), (&[1, 0], false), (&[1, 0], true), (&[0, 80], false), (&[0, 0], true)];
        assert_eq!(texts(&ends, "inet_service", true).unwrap(), ["80-255", "256"]);
        assert_eq!(texts(&ends[1..], "inet_service", true), None);
        assert_eq!(texts(&ends[..3], "inet_service", true), None);
    }

    #[test]
    fn a_concatenation_pads_each_part() {
        let key: &[u8] = &[6, 0, 0, 0, 10, 0, 0, 1, 0, 22, 0, 0];
        let kind = "inet_proto . ipv4_addr . inet_service";
        assert_eq!(texts(&[(key, false)], kind, false).unwrap(), ["6 . 10.0.0.1 . 22"]);
        assert_eq!(texts(&[(&key[..8], false)], kind, false), None);
        assert_eq!(texts(&[(&[], false)], "ipv4_addr", false), None);
    }
}
