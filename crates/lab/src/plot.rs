//! A line chart as a self-contained SVG file.

use flowcache_export::terminal::printable;

const WIDTH: f64 = 800.0;
const HEIGHT: f64 = 440.0;
/// The plotting area's edges. The legend lies to its right.
const LEFT: f64 = 70.0;
const RIGHT: f64 = 630.0;
const TOP: f64 = 45.0;
const BOTTOM: f64 = 385.0;
/// Okabe and Ito's palette, which colour-blind readers can tell apart. Further lines repeat it with dashes.
const COLOURS: [&str; 7] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];
const DASHES: [&str; 3] = ["none", "7 4", "2 3"];
/// A line with more points than this has no dots.
const MAX_DOTS: usize = 40;

pub struct Chart {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub lines: Vec<Line>,
}

pub struct Line {
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

pub struct Axis {
    label: String,
    /// The base of a logarithmic axis.
    base: Option<f64>,
}

impl Axis {
    pub fn linear(label: &str) -> Self {
        Self { label: label.into(), base: None }
    }

    /// With ticks at powers of `base`. Points at 0 or below are left out.
    pub fn log(label: &str, base: u8) -> Self {
        Self { label: label.into(), base: Some(base.into()) }
    }

    fn warp(&self, value: f64) -> f64 {
        self.base.map_or(value, |base| value.log(base))
    }

    /// Fits round ticks around the values, which are already warped.
    fn fit(&self, values: impl Iterator<Item = f64>, pixels: (f64, f64)) -> Scale {
        let range = values.map(|value| (value, value)).reduce(|all, one| (all.0.min(one.0), all.1.max(one.1)));
        let (low, high) = range.unwrap_or((0.0, 1.0));
        let (low, high) = if high - low < 1e-9 { (low - 1.0, high + 1.0) } else { (low, high) };
        let rough = (high - low) / 8.0;
        let step = if self.base.is_some() { rough.ceil() } else { round_step(rough) };
        let (first, last) = ((low / step + 1e-6).floor() as i64, (high / step - 1e-6).ceil() as i64);
        Scale { step, first, last: last.max(first + 1), pixels, base: self.base }
    }
}

/// The least of 1, 2 or 5 times a power of ten that reaches `rough`.
fn round_step(rough: f64) -> f64 {
    let power = 10_f64.powf(rough.log10().floor());
    [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power).find(|step| *step >= rough).unwrap_or(10.0 * power)
}

/// An axis that runs from `first` to `last` steps.
struct Scale {
    step: f64,
    first: i64,
    last: i64,
    pixels: (f64, f64),
    base: Option<f64>,
}

impl Scale {
    fn pixel(&self, warped: f64) -> f64 {
        let share = (warped / self.step - self.first as f64) / (self.last - self.first) as f64;
        self.pixels.0 + share * (self.pixels.1 - self.pixels.0)
    }

    fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        (self.first..=self.last).map(|tick| {
            let warped = tick as f64 * self.step;
            let text = format!("{:.6}", self.base.map_or(warped, |base| base.powf(warped)));
            (self.pixel(warped), text.trim_end_matches('0').trim_end_matches('.').into())
        })
    }
}

impl Chart {
    pub fn to_svg(&self) -> String {
        let lines: Vec<_> = self.lines.iter().map(|line| self.warped(line)).collect();
        let x = self.x.fit(lines.iter().flatten().map(|point| point.0), (LEFT, RIGHT));
        let y = self.y.fit(lines.iter().flatten().map(|point| point.1), (BOTTOM, TOP));
        let mut parts = vec![
            format!(
                r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}" height="{HEIGHT}" {}>"#,
                r#"font-family="sans-serif" font-size="12""#
            ),
            format!(r#"<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>"#),
        ];
        parts.extend(self.labels());
        parts.extend(grid(&x, &y));
        for (index, (line, points)) in self.lines.iter().zip(&lines).enumerate() {
            let pixels: Vec<_> = points.iter().map(|point| (x.pixel(point.0), y.pixel(point.1))).collect();
            let row = TOP + 6.0 + index as f64 * ((HEIGHT - TOP - 10.0) / lines.len() as f64).min(18.0);
            parts.push(stroke(index, &pixels, pixels.len() <= MAX_DOTS));
            parts.push(stroke(index, &[(RIGHT + 14.0, row), (RIGHT + 40.0, row)], false));
            parts.push(text(RIGHT + 46.0, row + 4.0, "", &line.name));
        }
        parts.join("\n") + "\n</svg>\n"
    }

    fn warped(&self, line: &Line) -> Vec<(f64, f64)> {
        let points = line.points.iter().map(|&(x, y)| (self.x.warp(x), self.y.warp(y)));
        points.filter(|(x, y)| x.is_finite() && y.is_finite()).collect()
    }

    fn labels(&self) -> [String; 3] {
        [
            text(LEFT, 26.0, r#" font-size="15" font-weight="bold""#, &self.title),
            text(LEFT.midpoint(RIGHT), HEIGHT - 14.0, r#" text-anchor="middle""#, &self.x.label),
            text(-TOP.midpoint(BOTTOM), 20.0, r#" text-anchor="middle" transform="rotate(-90)""#, &self.y.label),
        ]
    }
}

fn grid(x: &Scale, y: &Scale) -> impl Iterator<Item = String> {
    let rule = |path: String| format!(r##"<path d="{path}" stroke="#ddd"/>"##);
    let upright = x.ticks().map(move |(at, label)| {
        rule(format!("M{at:.1} {TOP}V{BOTTOM}")) + &text(at, BOTTOM + 18.0, r#" text-anchor="middle""#, &label)
    });
    upright.chain(y.ticks().map(move |(at, label)| {
        rule(format!("M{LEFT} {at:.1}H{RIGHT}")) + &text(LEFT - 8.0, at + 4.0, r#" text-anchor="end""#, &label)
    }))
}

fn stroke(index: usize, pixels: &[(f64, f64)], has_dots: bool) -> String {
    let (colour, dashes) = (COLOURS[index % COLOURS.len()], DASHES[index / COLOURS.len() % DASHES.len()]);
    let points = pixels.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect::<Vec<_>>().join(" ");
    let dots = pixels.iter().map(|(x, y)| format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="2.5" fill="{colour}"/>"#));
    format!(
        r#"<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}"/>"#
    ) + &if has_dots { dots.collect() } else { String::new() }
}

fn text(x: f64, y: f64, attributes: &str, words: &str) -> String {
    let words = printable(words).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!(r#"<text x="{x:.1}" y="{y:.1}"{attributes}>{words}</text>"#)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn svg(points: &[(f64, f64)]) -> String {
        let lines = vec![Line { name: "a<b".into(), points: points.into() }];
        Chart { title: "R&D".into(), x: Axis::log("x", 2), y: Axis::linear("y"), lines }.to_svg()
    }

    #[test]
    fn points_span_the_area_between_round_ticks() {
        let svg = svg(&[(64.0, 0.1), (256.0, 0.3), (1024.0, 0.5)]);
        assert!(svg.contains(r#"points="70.0,385.0 350.0,215.0 630.0,45.0""#), "{svg}");
        for label in [">64<", ">512<", ">0.15<", ">R&amp;D<", ">a&lt;b<"] {
            assert!(svg.contains(label), "{label}");
        }
    }

    #[test]
    fn odd_data_gives_finite_coordinates() {
        for points in [&[][..], &[(8.0, 3.0)], &[(0.0, 1.0), (4.0, f64::NAN), (2.0, -5.0)]] {
            let svg = svg(points);
            assert!(!svg.contains("NaN") && !svg.contains("inf"), "{svg}");
        }
    }
}
