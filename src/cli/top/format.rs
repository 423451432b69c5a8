//! Figures and names, cut to fit narrow columns, and the panels that hold them.

use flowcache_base::text::printable;
use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::{Color, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Borders};

pub const ACCENT: Color = Color::Cyan;

/// Draws a ruled title, with the names of the columns on its right, and returns the room below.
pub fn panel(frame: &mut Frame, area: Rect, title: &str, columns: &str) -> Rect {
    let block = Block::new().borders(Borders::TOP).border_style(Color::DarkGray);
    let block = block.title(format!("{title} ").bold().fg(ACCENT)).title(Line::from(columns).gray().right_aligned());
    frame.render_widget(&block, area);
    block.inner(area)
}

/// Three digits and a prefix, such as `12.3 k`, to which the caller adds the unit.
pub fn scaled(value: f64) -> String {
    let prefixes = [(1e15, "P"), (1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    let (size, prefix) = prefixes.into_iter().find(|&(size, _)| value >= size * 0.9995).unwrap_or((1.0, ""));
    let value = value / size;
    let decimals = if prefix.is_empty() { 0 } else { usize::from(value < 99.95) + usize::from(value < 9.995) };
    format!("{value:.decimals$} {prefix}")
}

/// The same with no unit, such as `12.3k`.
pub fn count(value: f64) -> String {
    scaled(value).replace(' ', "")
}

/// Printable, and without its middle if it is too wide, since an address ends in its port.
pub fn fitted(text: &str, width: usize) -> String {
    let letters: Vec<_> = printable(text).chars().collect();
    if letters.len() <= width {
        return letters.into_iter().collect();
    }
    let (head, tail) = (width / 3, (width - width / 3).saturating_sub(1));
    letters[..head].iter().chain(&['…']).chain(&letters[letters.len() - tail..]).collect()
}

/// Never empty.
pub fn bar(value: u64, most: u64, width: usize) -> String {
    "■".repeat((value as f64 / most.max(1) as f64 * width as f64).ceil() as usize)
}

pub fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits_and_addresses_their_ports() {
        assert_eq!(
            [0.0, 999.0, 999.9, 9999.0, 123_456.0, 2.5e9].map(count),
            ["0", "999", "1.00k", "10.0k", "123k", "2.50G"]
        );
        assert_eq!([15, 0].map(|width| fitted("[2001:db8:1:2::13]:443", width)), ["[2001…::13]:443", "…"]);
    }
}
