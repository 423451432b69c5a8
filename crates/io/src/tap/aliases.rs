//! The record of taps and ports. It is written in their aliases, which last exactly as long as they do.

use super::links::Link;

/// A tap's alias. The MAC address that it was last given follows.
pub const TAP: &str = "flowcache tap";
/// An interface's alias goes on with `NAME, was INTERFACE`, and then with any earlier alias after a semicolon.
const PORT: &str = "flowcache port ";
const LONGEST: usize = 255;

/// An interface that serves as a port, and what it had before.
pub struct Taken<'a> {
    pub port: &'a str,
    pub own_name: &'a str,
    pub own_alias: &'a str,
}

impl<'a> Taken<'a> {
    pub fn by_alias(alias: &'a str) -> Option<Self> {
        let (port, rest) = alias.strip_prefix(PORT)?.split_once(", was ")?;
        let (own_name, own_alias) = rest.split_once("; ").unwrap_or((rest, ""));
        Some(Self { port, own_name, own_alias })
    }

    pub(super) fn of(link: &'a Link) -> Option<Self> {
        Self::by_alias(&link.alias)
    }
}

pub fn is_our_tap(link: &Link) -> bool {
    link.is_tap && link.alias.starts_with(TAP)
}

pub fn for_tap(address: [u8; 6]) -> String {
    format!("{TAP} for {}", address.map(|byte| format!("{byte:02x}")).join(":"))
}

pub fn for_port(link: &Link, port: &str) -> String {
    let (own_name, own_alias) = Taken::of(link).map_or((&*link.name, &*link.alias), |it| (it.own_name, it.own_alias));
    let mut alias = format!("{PORT}{port}, was {own_name}{}{own_alias}", if own_alias.is_empty() { "" } else { "; " });
    alias.truncate(alias.floor_char_boundary(LONGEST));
    alias
}
