//! The panels that `t` shows in place of the flows. They come of the flow records so far.

use flowcache_base::text::span;
use flowcache_export::rankings::talkers::{Talker, Top};
use flowcache_export::rankings::worst::Connection;
use ratatui::Frame;
use ratatui::layout::Constraint::Fill;
use ratatui::layout::{Layout, Rect};
use ratatui::text::Line;
use ratatui::widgets::Paragraph;

use super::format::{count, fitted, panel, scaled};

const FIGURE_WIDTH: usize = 9;

pub fn draw(frame: &mut Frame, area: Rect, top: Option<&Top>) {
    let Some(top) = top else {
        let area = panel(frame, area, "Talkers", "");
        return frame.render_widget(Paragraph::new("This flowcache runs with --no-inspect."), area);
    };
    let bytes =
        |list: &[Talker]| list.iter().map(|it| (it.name.clone(), scaled(it.volume.bytes as f64) + "B")).collect();
    let worst = |list: &[Connection], figure: fn(&Connection) -> String| {
        list.iter().map(|it| (it.title(), figure(it))).collect()
    };
    let panels: [(_, _, Vec<_>); 4] = [
        ("Hosts", " bytes", bytes(&top.hosts)),
        ("Slowest", " round trip", worst(&top.slowest, |it| span(it.rtt_us.saturating_mul(1000)))),
        ("Server names", " bytes", bytes(&top.server_names)),
        ("Lossiest", " retransmissions", worst(&top.lossiest, |it| count(it.retransmissions as f64))),
    ];
    let halves = Layout::vertical([Fill(1); 2]).areas::<2>(area);
    let places = halves.into_iter().flat_map(|half| Layout::horizontal([Fill(2), Fill(3)]).spacing(2).areas::<2>(half));
    for ((title, column, rows), place) in panels.into_iter().zip(places) {
        let area = panel(frame, place, title, column);
        let width = usize::from(area.width).saturating_sub(FIGURE_WIDTH);
        let line = |(name, figure): &(String, String)| {
            Line::from(format!("{:<width$}{figure:>FIGURE_WIDTH$}", fitted(name, width)))
        };
        frame.render_widget(Paragraph::new(rows.iter().map(line).collect::<Vec<_>>()), area);
    }
}
