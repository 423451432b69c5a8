//! A line chart as a self-contained SVG file.

use flowcache_export::chart::{Plot, Series, Unit, escape};

const WIDTH: f64 = 800.0;
const HEIGHT: f64 = 440.0;
/// The plotting area. The legend lies to its right.
const LEFT: f64 = 70.0;
const TOP: f64 = 45.0;
const AREA: (f64, f64) = (560.0, 340.0);
/// Okabe and Ito's palette, which colour-blind readers can tell apart. Further lines repeat it with dashes.
const COLOURS: [&str; 7] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];
const DASHES: [&str; 3] = ["none", "7 4", "2 3"];
/// A line with more points than this has no dots.
const MAX_DOTS: usize = 40;

pub struct Chart {
    pub title: String,
    /// Each axis's label and scale. A logarithmic one leaves out points at 0 or below.
    pub x: (&'static str, Unit),
    pub y: (&'static str, Unit),
    pub lines: Vec<Line>,
}

pub struct Line {
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

impl Chart {
    pub fn to_svg(&self) -> String {
        let series: Vec<_> = self.lines.iter().enumerate().map(styled).collect();
        let area = Plot::fit(self.x.1, self.y.1, &series).draw(AREA, MAX_DOTS);
        let [title, x_label, y_label] = [&self.title, self.x.0, self.y.0].map(escape);
        let (legend, (width, height)) = (legend(&series), AREA);
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}" height="{HEIGHT}"
 font-family="sans-serif" font-size="12"><rect width="100%" height="100%" fill="white"/>
<text x="{LEFT}" y="26" font-size="15" font-weight="bold">{title}</text>
<svg x="{LEFT}" y="{TOP}" width="{width}" height="{height}" overflow="visible">
<text x="50%" y="100%" dy="41" text-anchor="middle">{x_label}</text>
<text x="-{}" y="-50" text-anchor="middle" transform="rotate(-90)">{y_label}</text>
{area}
{legend}</svg></svg>
"#,
            height / 2.0
        )
    }
}

fn styled((index, line): (usize, &Line)) -> Series {
    let (colour, dashes) = (COLOURS[index % COLOURS.len()], DASHES[index / COLOURS.len() % DASHES.len()]);
    let points = line.points.iter().map(|&(x, y)| (x, Some(y))).collect();
    Series { name: line.name.clone(), style: format!(r#"color="{colour}" stroke-dasharray="{dashes}""#), points }
}

fn legend(series: &[Series]) -> String {
    let spacing = ((HEIGHT - TOP - 10.0) / series.len() as f64).min(18.0);
    let entry = |(index, Series { name, style, .. }): (usize, &Series)| {
        let (x, y) = (AREA.0 + 14.0, 6.0 + index as f64 * spacing);
        format!(r#"<path d="M{x} {y:.1}h26" stroke="currentColor" stroke-width="2" {style}/>"#)
            + &format!("<text x=\"{x}\" y=\"{y:.1}\" dx=\"32\" dy=\"4\">{}</text>\n", escape(name))
    };
    series.iter().enumerate().map(entry).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn svg(points: &[(f64, f64)]) -> String {
        let lines = vec![Line { name: "a<b".into(), points: points.into() }];
        Chart { title: "R&D".into(), x: ("x", Unit::Log(2)), y: ("y", Unit::Linear), lines }.to_svg()
    }

    #[test]
    fn points_span_the_area_between_round_ticks() {
        let svg = svg(&[(64.0, 0.1), (256.0, 0.3), (1024.0, 0.5)]);
        assert!(svg.contains(r#"d="M0.00 340.00L280.00 170.00L560.00 0.00h0""#), "{svg}");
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
