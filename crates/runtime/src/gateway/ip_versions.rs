//! nft 1.0.6 leaves a rule's `meta nfproto` out of its listing if certain words follow, as if they implied it. The rule's
//! bytecode still has the test, so this puts it back.

use std::collections::HashMap;

const HIDING_WORDS: [&str; 4] = ["tcp reset", "ct protocol", "l4proto icmp", "l4proto ipv6-icmp"];

fn may_hide_version(rule: &str) -> bool {
    HIDING_WORDS.iter().any(|words| rule.contains(words))
}

/// Whether the listing has a rule that [`restore`] might change.
pub fn may_be_hidden(listing: &[u8]) -> bool {
    may_hide_version(&String::from_utf8_lossy(listing))
}

/// `listing` has handles, and `bytecode` is what `--debug=netlink` prints. Lines keep their numbers.
pub fn restore(listing: &[u8], bytecode: &[u8]) -> Vec<u8> {
    let bytecode = String::from_utf8_lossy(bytecode);
    let (versions, mut table, mut restored) = (versions(&bytecode), None, Vec::with_capacity(listing.len()));
    for bytes in listing.split_inclusive(|&byte| byte == b'\n') {
        let line = String::from_utf8_lossy(bytes);
        if let Some(rest) = line.strip_prefix("table ") {
            table = rest.strip_prefix("inet ").and_then(|rest| rest.split(' ').next()).map(str::to_owned);
        }
        // A chain's or a set's handle follows its brace, and may equal a rule's.
        let rule = line
            .trim_end()
            .rsplit_once(" # handle ")
            .filter(|(rule, _)| !rule.ends_with('{') && may_hide_version(rule));
        if let Some(version) =
            table.as_deref().zip(rule).and_then(|(table, (_, handle))| versions.get(&(table, handle)))
        {
            restored.extend(format!("meta nfproto {version}").bytes());
        }
        restored.extend(bytes);
    }
    restored
}

/// The IP version that a rule tests for, by its inet table and its handle.
fn versions(bytecode: &str) -> HashMap<(&str, &str), &'static str> {
    let (mut versions, mut rule, mut lines) = (HashMap::new(), None, bytecode.lines());
    while let Some(line) = lines.next() {
        if !line.starts_with([' ', '\t']) {
            let mut words = line.strip_prefix("inet ").unwrap_or_default().split(' ');
            rule = words.next().zip(words.nth(1));
        } else if line.trim() == "[ meta load nfproto => reg 1 ]" {
            let version = match lines.next().map(str::trim) {
                Some("[ cmp eq reg 1 0x00000002 ]") => Some("ipv4"),
                Some("[ cmp eq reg 1 0x0000000a ]") => Some("ipv6"),
                _ => None,
            };
            versions.extend(rule.zip(version));
        }
    }
    versions
}
