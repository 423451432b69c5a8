//! The name in a DNS message's first question.

use crate::findings::host_name;

const LONGEST_LABEL: u8 = 63;

pub fn question(message: &[u8]) -> Option<Box<str>> {
    let &[_, _, flags, _, 0, 1..=0xff, _, _, _, _, 0, _, ref rest @ ..] = message else { return None };
    matches!(flags >> 3 & 15, 0 | 4 | 5).then_some(())?;
    let (mut rest, mut name) = (rest, Vec::new());
    // Nothing comes before the first name that it could point to.
    while let len @ 1.. = *rest.split_off_first().filter(|&&len| len <= LONGEST_LABEL)? {
        name.extend_from_slice(rest.split_off(..len.into())?);
        name.push(b'.');
    }
    host_name(if name.is_empty() { b"." } else { &name })
}
