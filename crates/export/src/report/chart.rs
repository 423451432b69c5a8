//! A line chart that fits any width without a script: the lines are a stretched drawing, and the
//! labels are ordinary text placed by percentages.

use super::html::{element, escape, text};
use super::unit::Unit;

/// How many columns show their values under the pointer.
const PROBES: usize = 30;

pub struct Line {
    pub name: String,
    /// Its colour and dashes, as classes of the style sheet.
    pub class: String,
    /// From left to right. A point without a value breaks the line.
    pub points: Vec<(f64, Option<f64>)>,
}

impl Line {
    fn values(&self) -> impl Iterator<Item = (f64, f64)> {
        self.points.iter().filter_map(|&(x, y)| Some((x, y?))).filter(|(x, y)| x.is_finite() && y.is_finite())
    }

    fn path(&self, x: &Axis, y: &Axis) -> String {
        let stretches = self.points.split(|point| point.1.is_none()).filter(|stretch| !stretch.is_empty());
        let steps = stretches.map(|stretch| {
            let place = |point: &(f64, Option<f64>)| {
                format!("{:.2} {:.2}", x.percent(point.0), 100.0 - y.percent(point.1.unwrap_or_default()))
            };
            // The step of no length makes a lone point show.
            format!("M{}h0", stretch.iter().map(place).collect::<Vec<_>>().join("L"))
        });
        let lone = if self.values().nth(1).is_none() { " lone" } else { "" };
        format!("<path class=\"{}{lone}\" d=\"{}\"/>", self.class, steps.collect::<String>())
    }

    /// The value nearest to `at`, if the line comes within `reach` of it or passes it.
    fn value_near(&self, at: f64, reach: f64) -> Option<f64> {
        let is_there = self.values().any(|(x, _)| x <= at + reach) && self.values().any(|(x, _)| x >= at - reach);
        let nearest = self.points.iter().min_by(|one, other| (one.0 - at).abs().total_cmp(&(other.0 - at).abs()));
        nearest.filter(|_| is_there)?.1
    }
}

struct Axis {
    unit: Unit,
    ticks: Vec<f64>,
    low: f64,
    high: f64,
}

impl Axis {
    fn fit(unit: Unit, values: impl Iterator<Item = f64>) -> Self {
        let (least, most) = values.fold((f64::MAX, 0f64), |(least, most), value| (least.min(value), most.max(value)));
        let ticks = unit.ticks(least, most);
        let (low, high) = (ticks.first().copied().unwrap_or(0.0), ticks.last().copied().unwrap_or(1.0));
        Self { unit, ticks, low, high }
    }

    fn end_at(&mut self, end: f64) {
        self.high = end;
        self.ticks.retain(|&tick| tick <= end);
    }

    fn percent(&self, value: f64) -> f64 {
        let [value, low, high] = [value, self.low, self.high].map(|value| self.unit.warp(value));
        let share = (value - low) / (high - low);
        if share.is_finite() { 100.0 * share.clamp(0.0, 1.0) } else { 0.0 }
    }

    fn labels(&self, class: &str, side: &str) -> String {
        let label = |&tick: &f64| {
            let (place, label) = (self.percent(tick), text("span", "", &self.unit.write(tick)));
            format!("<div class=\"{class}\" style=\"{side}:{place:.2}%\">{label}</div>")
        };
        self.ticks.iter().map(label).collect()
    }
}

/// Empty if no line has a point.
pub fn draw(x: Unit, y: Unit, mut lines: Vec<Line>) -> String {
    let needs_legend = lines.len() > 1;
    lines.retain(|line| line.values().next().is_some());
    if lines.is_empty() {
        return String::new();
    }
    let values = || lines.iter().flat_map(Line::values);
    let (mut x, y) = (Axis::fit(x, values().map(|point| point.0)), Axis::fit(y, values().map(|point| point.1)));
    if let Some(end) = values().map(|point| point.0).filter(|&x| x > 0.0).reduce(f64::max) {
        x.end_at(end);
    }
    let paths: String = lines.iter().rev().map(|line| line.path(&x, &y)).collect();
    let drawing =
        format!("<svg viewBox=\"0 0 100 100\" preserveAspectRatio=\"none\" aria-hidden=\"true\">{paths}</svg>");
    let probes: String = (0..PROBES).map(|column| probe(column, &lines, &x, &y)).collect();
    let plot = [x.labels("x", "left"), y.labels("y", "bottom"), drawing, element("div", "probes", &probes)];
    let legend: String =
        lines.iter().filter(|_| needs_legend).map(|line| text("li", &line.class, &line.name)).collect();
    element("ul", "legend", &legend) + &element("div", "plot", &plot.concat())
}

fn probe(column: usize, lines: &[Line], x: &Axis, y: &Axis) -> String {
    let width = (x.high - x.low) / PROBES as f64;
    let at = x.low + (column as f64 + 0.5) * width;
    let value = |line: &Line| Some(format!("{}: {}", line.name, y.unit.write(line.value_near(at, width)?)));
    let rows = std::iter::once(x.unit.write(at)).chain(lines.iter().filter_map(value));
    format!("<i data-tip=\"{}\"></i>", rows.map(|row| escape(&row)).collect::<Vec<_>>().join("&#10;"))
}
