//! A chart as part of the page: it fits any width, and has a legend and tooltips.

use super::html::element;
use crate::chart::{Plot, Series, Unit, escape};

/// How many columns show their values under the pointer.
const TOOLTIPS: usize = 30;

/// Empty if no line has a point.
pub fn draw(x: Unit, y: Unit, mut lines: Vec<Series>) -> String {
    let needs_legend = lines.len() > 1;
    lines.retain(|line| line.values().next().is_some());
    let Some(end) = lines.iter().flat_map(Series::values).map(|point| point.0).reduce(f64::max) else {
        return String::new();
    };
    let mut plot = Plot::fit(x, y, &lines);
    if end > 0.0 {
        plot.x.high = end;
    }
    let tooltips: String = (0..TOOLTIPS).map(|column| tooltip(column, &lines, &plot)).collect();
    let area = element("svg", "", &plot.draw((100.0, 100.0), 1)) + &element("div", "tooltips", &tooltips);
    let entry = |line: &Series| format!("<li {}>{}</li>", line.style, escape(&line.name));
    let legend: String = lines.iter().filter(|_| needs_legend).map(entry).collect();
    element("ul", "legend", &legend) + &element("div", "plot", &area)
}

fn tooltip(column: usize, lines: &[Series], Plot { x, y, .. }: &Plot) -> String {
    let width = (x.high - x.low) / TOOLTIPS as f64;
    let at = x.low + (column as f64 + 0.5) * width;
    let value = |line: &Series| Some(format!("{}: {}", line.name, y.unit.write(value_near(line, at, width)?)));
    let rows = std::iter::once(x.unit.write(at)).chain(lines.iter().filter_map(value));
    format!("<i data-tip=\"{}\"></i>", rows.map(|row| escape(&row)).collect::<Vec<_>>().join("&#10;"))
}

/// The value nearest to `at`, if the line comes within `reach` of it or passes it.
fn value_near(line: &Series, at: f64, reach: f64) -> Option<f64> {
    let is_there = line.values().any(|(x, _)| x <= at + reach) && line.values().any(|(x, _)| x >= at - reach);
    let nearest = line.points.iter().min_by(|one, other| (one.0 - at).abs().total_cmp(&(other.0 - at).abs()));
    nearest.filter(|_| is_there)?.1
}
