//! One run, or two side by side, as a single page that needs no network and runs no script.

mod charts;
mod html;
pub mod load;
mod overview;
mod run;
mod tables;

pub use run::Run;

use crate::chart::escape;
use html::{element, section, text};

const STYLE: &str = include_str!("page.css");
/// Should any text ever escape its quoting, it could still neither run nor load anything.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'";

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
