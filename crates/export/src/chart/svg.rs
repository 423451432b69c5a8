//! The plotting area of a chart: its grid, tick labels and lines.
//!
//! It fills whatever `<svg>` element it is put in, without a script. Only the lines are stretched: labels and dots are
//! placed by percentages, so they keep their size. The labels lie outside, and need a margin there.

use flowcache_base::text::printable;

use super::unit::Unit;

const GRID: &str = r#"stroke="gray" stroke-opacity=".25""#;
const STROKE: &str =
    r#"fill="none" stroke="currentColor" stroke-width="2" stroke-linecap="round" stroke-linejoin="round""#;

pub struct Series {
    pub name: String,
    /// The attributes that give it a `color` and dashes.
    pub style: String,
    /// A point without a value, or with one that its axis cannot show, breaks the line.
    pub points: Vec<(f64, Option<f64>)>,
}

impl Series {
    pub fn values(&self) -> impl Iterator<Item = (f64, f64)> {
        self.points.iter().filter_map(|&(x, y)| Some((x, y?))).filter(|(x, y)| x.is_finite() && y.is_finite())
    }
}

pub struct Axis {
    pub unit: Unit,
    pub low: f64,
    pub high: f64,
    ticks: Vec<f64>,
}

impl Axis {
    fn fit(unit: Unit, values: impl Iterator<Item = f64>) -> Self {
        let ranges = values.filter(|&value| unit.scale(value).is_finite()).map(|value| (value, value));
        let (least, most) = ranges.reduce(|all, one| (all.0.min(one.0), all.1.max(one.1))).unwrap_or((1.0, 1.0));
        let ticks = unit.ticks(least, most);
        Self { unit, low: ticks.first().copied().unwrap_or(0.0), high: ticks.last().copied().unwrap_or(1.0), ticks }
    }

    fn percent(&self, value: f64) -> Option<f64> {
        let [value, low, high] = [value, self.low, self.high].map(|value| self.unit.scale(value));
        Some((value - low) / (high - low)).filter(|share| share.is_finite()).map(|share| 100.0 * share.clamp(0.0, 1.0))
    }

    fn labels(&self) -> impl Iterator<Item = (f64, String)> {
        let shown = self.ticks.iter().filter(|&&tick| tick <= self.high);
        shown.filter_map(|&tick| Some((self.percent(tick)?, escape(&self.unit.write(tick)))))
    }
}

pub struct Plot<'a> {
    pub x: Axis,
    pub y: Axis,
    series: &'a [Series],
}

impl<'a> Plot<'a> {
    /// Both axes run between round values that enclose the points.
    pub fn fit(x: Unit, y: Unit, series: &'a [Series]) -> Self {
        let values = || series.iter().flat_map(Series::values);
        Self { x: Axis::fit(x, values().map(|point| point.0)), y: Axis::fit(y, values().map(|point| point.1)), series }
    }

    /// The lines are unstretched in an area of `size`. A series of at most `most_dots` points gets a dot at each.
    pub fn draw(&self, size: (f64, f64), most_dots: usize) -> String {
        let vertical = self.x.labels().map(|(at, label)| {
            format!(r#"<line x1="{at:.2}%" x2="{at:.2}%" y2="100%" {GRID}/>"#)
                + &format!(r#"<text x="{at:.2}%" y="100%" dy="1.5em" text-anchor="middle">{label}</text>"#)
        });
        let horizontal = self.y.labels().map(|(at, label)| (100.0 - at, label)).map(|(at, label)| {
            format!(r#"<line x2="100%" y1="{at:.2}%" y2="{at:.2}%" {GRID}/>"#)
                + &format!(r#"<text x="-7" y="{at:.2}%" dy=".35em" text-anchor="end">{label}</text>"#)
        });
        // The first series lies on top.
        let lines = self.series.iter().rev().map(|series| self.line(series, size, most_dots));
        vertical.chain(horizontal).chain(lines).collect::<Vec<_>>().join("\n")
    }

    fn line(&self, series: &Series, (width, height): (f64, f64), most_dots: usize) -> String {
        let place = |&(x, y): &(f64, Option<f64>)| Some((self.x.percent(x)?, 100.0 - self.y.percent(y?)?));
        let places: Vec<_> = series.points.iter().map(place).collect();
        let corner = |(x, y): &(f64, f64)| format!("{:.2} {:.2}", x * width / 100.0, y * height / 100.0);
        let runs = places.split(Option::is_none).filter(|run| !run.is_empty());
        // The step of no length makes a point between two gaps show.
        let path: String =
            runs.map(|run| format!("M{}h0", run.iter().flatten().map(corner).collect::<Vec<_>>().join("L"))).collect();
        let dot = |(x, y): &(f64, f64)| format!(r#"<circle cx="{x:.2}%" cy="{y:.2}%" r="3" fill="currentColor"/>"#);
        let has_dots = series.values().count() <= most_dots;
        let dots: String = places.iter().flatten().filter(|_| has_dots).map(dot).collect();
        let area = format!(r#"viewBox="0 0 {width} {height}" preserveAspectRatio="none" overflow="visible""#);
        format!(r#"<g {}><svg {area}><path d="{path}" {STROKE}/></svg>{dots}</g>"#, series.style)
    }
}

/// Safe between tags and in a quoted attribute.
pub fn escape(text: &str) -> String {
    let references = [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("\"", "&quot;"), ("'", "&#39;")];
    references.iter().fold(printable(text), |text, (letter, reference)| text.replace(letter, reference))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn series(points: Vec<(f64, Option<f64>)>) -> [Series; 1] {
        [Series { name: String::new(), style: String::new(), points }]
    }

    #[test]
    fn a_missing_value_breaks_the_line() {
        let series = series(vec![(0.0, Some(0.0)), (1.0, Some(1.0)), (2.0, None), (4.0, Some(0.5))]);
        let svg = Plot::fit(Unit::Amount, Unit::Share, &series).draw((400.0, 10.0), 2);
        assert!(svg.contains(r#"d="M0.00 10.00L100.00 0.00h0M400.00 5.00h0""#) && !svg.contains("circle"), "{svg}");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn an_axis_encloses_its_values_with_few_ticks(
            unit in prop::sample::select(vec![Unit::Amount, Unit::Nanos, Unit::Seconds, Unit::Linear, Unit::Log(2)]),
            values in prop::collection::vec((1.0..10f64, 0..12).prop_map(|(digits, power)| digits * 10f64.powi(power)), 1..4),
        ) {
            let axis = Axis::fit(unit, values.iter().copied());
            prop_assert!((2..=14).contains(&axis.ticks.len()) && axis.ticks.is_sorted(), "{:?}", axis.ticks);
            for value in values {
                let slack = 1e-4 * (axis.high - axis.low);
                prop_assert!(axis.low - slack <= value && value <= axis.high + slack, "{:?}", axis.ticks);
            }
        }
    }
}
