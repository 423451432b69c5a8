//! Text that is safe and easy to read on a terminal.

use serde::Serialize;

/// At most three digits, in the unit that suits.
pub fn span(nanos: u64) -> String {
    let units = [(1e9, "s"), (1e6, "ms"), (1e3, "µs")];
    let (size, unit) = units.into_iter().find(|&(size, _)| nanos as f64 >= size * 0.9995).unwrap_or((1.0, "ns"));
    let value = nanos as f64 / size;
    let scale = 10f64.powi(i32::from(value < 100.0) + i32::from(value < 10.0));
    format!("{} {unit}", (value * scale).round() / scale)
}

/// Controls, what breaks or reorders a line, and what XML forbids.
fn is_unprintable(letter: char) -> bool {
    let is_layout =
        matches!(letter, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    letter.is_control() || is_layout || matches!(letter, '\u{fffe}' | '\u{ffff}')
}

/// Text from a user's file, with nothing left in it that could steer a terminal. It keeps its
/// number of characters, so tables stay aligned.
pub fn printable(text: &str) -> String {
    text.replace(is_unprintable, "\u{fffd}")
}

/// JSON with the true text. It escapes more than JSON must, so that it is printable as it is.
pub fn printable_json(value: &impl Serialize) -> serde_json::Result<String> {
    let mut json = String::new();
    for letter in serde_json::to_string(value)?.chars() {
        if is_unprintable(letter) { json += &format!("\\u{:04x}", u32::from(letter)) } else { json.push(letter) }
    }
    Ok(json)
}

/// The same for several lines.
pub fn printable_lines(text: &str) -> String {
    text.split('\n').map(printable).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_keep_three_digits() {
        let spans = [0, 999, 1000, 1234, 56_789, 999_900, 2_000_000_000].map(span);
        assert_eq!(spans, ["0 ns", "999 ns", "1 µs", "1.23 µs", "56.8 µs", "1 ms", "2 s"]);
    }
}
