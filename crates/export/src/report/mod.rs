//! One run, or two side by side, as a single page that needs no network and runs no script.

mod chart;
mod charts;
mod html;
pub mod load;
mod overview;
mod tables;
mod unit;

use serde_json::Value;

use super::recording::Recording;
use html::{element, escape, section, text};
use load::Kind;

const STYLE: &str = include_str!("page.css");
/// Should any text ever escape its quoting, it could still neither run nor load anything.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'";

pub struct Run {
    /// The file that it came from.
    pub name: String,
    pub kind: Kind,
    pub recording: Recording,
}

impl Run {
    /// A field of the summary, by a path such as `/cache/hits`.
    fn field(&self, path: &str) -> &Value {
        self.recording.summary.pointer(path).unwrap_or(&Value::Null)
    }

    fn number(&self, path: &str) -> Option<f64> {
        self.field(path).as_f64()
    }

    fn is_dry_run(&self) -> bool {
        self.field("/firewall/would_drop").is_object()
    }
}

/// A run's letter and colour, by its place on the command line.
const SIDES: [(&str, &str); 2] = [("A", "a"), ("B", "b")];

fn badge(side: usize) -> String {
    text("b", &format!("badge {}", SIDES[side].1), SIDES[side].0)
}

fn ratio(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole)
}

/// `runs` holds one or two.
pub fn page(runs: &[Run]) -> String {
    let title = escape(&runs.iter().map(|run| run.name.as_str()).collect::<Vec<_>>().join(" and "));
    let body = [
        overview::header(runs),
        overview::figures(runs),
        section("Latency", &[charts::percentiles(runs), charts::latency(runs), tables::latency(runs)]),
        section("Latency in detail", &charts::parts(runs)),
        section("Traffic", &charts::traffic(runs)),
        section("Drops and rules", &[charts::drops(runs), tables::drops(runs), tables::rules(runs)]),
        section("Top talkers", &tables::talkers(runs)),
        text("footer", "", concat!("Made by flowcache ", env!("CARGO_PKG_VERSION"))),
    ];
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"{POLICY}\">\n\
         <title>flowcache: {title}</title>\n<style>\n{STYLE}</style>\n{}\n</html>\n",
        element("main", "", &body.concat())
    )
}
