//! A run's figures in Prometheus's text format.

mod families;

use std::collections::{BTreeMap, HashMap};

use flowcache_base::text::printable;
use flowcache_engine::LOOKUPS;
use hdrhistogram::Histogram;
use serde_json::Value;

use crate::summary::{Summary, Totals};
use families::{FAMILIES, LEFT_OUT};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";
/// Of one counter, over the whole run. The rest are summed under [`OVERFLOW`].
const MOST_SERIES: usize = 1000;
const OVERFLOW: &str = "overflow=\"true\"";
const LONGEST_LABEL: usize = 128;

/// Makes one page after another. It remembers the counters, so that none goes down or away when a
/// reload starts a rule's count afresh.
#[derive(Default)]
pub struct Exposition {
    counters: HashMap<&'static str, Counter>,
}

/// Values by their labels, as written between the braces.
type Series = BTreeMap<String, f64>;

impl Exposition {
    pub fn page(&mut self, summary: &Summary, workers: &[Totals]) -> String {
        let mut page = Page::default();
        let about = [("version", env!("CARGO_PKG_VERSION")), ("nic", summary.nic), ("policy", &summary.cache.policy)];
        page.family("info", "The version and main settings.", [(about.map(label).join(","), 1.0)]);
        self.fields(&mut page, serde_json::to_value(summary).unwrap_or_default());
        page.workers(workers);
        page.0
    }

    fn fields(&mut self, page: &mut Page, mut summary: Value) {
        for &(field, name, help) in FAMILIES {
            let mut series = Series::new();
            take(&mut summary, field, &[], &mut series);
            if name.ends_with("_total") {
                series = self.counters.entry(name).or_default().update(series);
            }
            page.family(name, help, series);
        }
        let mut rest = Series::new();
        leftovers(&summary, "", &mut rest);
        page.family("other", "Figures of the summary that have no metric of their own.", rest);
    }
}

/// Moves the numbers at a family's `field` out of `value`, and sums those whose labels are equal.
fn take(value: &mut Value, field: &str, labels: &[String], series: &mut Series) {
    let (step, rest) = field.split_once('/').unwrap_or((field, ""));
    let inside = step.trim_matches(['{', '}', '[', ']']);
    match value {
        _ if step.is_empty() => {
            if let Some(number) = number(&value.take()) {
                *series.entry(labels.join(",")).or_default() += number;
            }
        }
        Value::Object(fields) if step.starts_with('{') => {
            for (key, value) in fields {
                take(value, rest, &[labels, &[label((inside, key))]].concat(), series);
            }
        }
        Value::Object(fields) if step.ends_with('?') => {
            take(&mut fields.contains_key(step.trim_end_matches('?')).into(), rest, labels, series);
        }
        Value::Object(fields) => fields.get_mut(step).into_iter().for_each(|value| take(value, rest, labels, series)),
        Value::Array(elements) => {
            for element in elements {
                let own = inside.split(',').filter_map(|wanted| element_label(element, wanted));
                let labels: Vec<_> = labels.iter().cloned().chain(own).collect();
                take(element, rest, &labels, series);
            }
        }
        _ => {}
    }
}

/// `wanted` is a field, or a label's name and a field.
fn element_label(element: &Value, wanted: &str) -> Option<String> {
    let (name, field) = wanted.split_once('=').unwrap_or((wanted, wanted));
    let value = element.get(field)?;
    Some(label((name, &value.as_str().map_or_else(|| value.to_string(), String::from))))
}

/// The numbers that no family has taken, so that none is ever missing.
fn leftovers(value: &Value, path: &str, series: &mut Series) {
    match value {
        _ if LEFT_OUT.contains(&path) => {}
        Value::Object(fields) => fields
            .iter()
            .for_each(|(key, value)| leftovers(value, format!("{path}/{key}").trim_start_matches('/'), series)),
        Value::Array(elements) => elements.iter().for_each(|element| leftovers(element, path, series)),
        _ => number(value).into_iter().for_each(|number| *series.entry(label(("field", path))).or_default() += number),
    }
}

fn number(value: &Value) -> Option<f64> {
    value.as_f64().or(value.as_bool().map(f64::from))
}

fn label((name, value): (&str, &str)) -> String {
    let value: String = printable(value).chars().take(LONGEST_LABEL).collect();
    format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))
}

/// One counter's series.
#[derive(Default)]
struct Counter {
    /// What the summary last said.
    latest: Series,
    shown: Series,
}

impl Counter {
    fn update(&mut self, latest: Series) -> Series {
        for (labels, &value) in &latest {
            // Series that never count must leave room for those that do.
            let room = if value > 0.0 { MOST_SERIES } else { MOST_SERIES / 2 };
            let has_own = self.shown.contains_key(labels) || self.shown.len() < room;
            let gain = (value - self.latest.get(labels).unwrap_or(&0.0)).max(0.0);
            if has_own || gain > 0.0 {
                *self.shown.entry(if has_own { labels } else { OVERFLOW }.into()).or_default() += gain;
            }
        }
        self.latest = latest;
        self.shown.clone()
    }
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn family(&mut self, name: &str, help: &str, series: impl IntoIterator<Item = (String, f64)>) {
        for (index, (labels, value)) in series.into_iter().enumerate() {
            if index == 0 {
                self.heading(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
            }
            self.sample(name, &labels, value);
        }
    }

    fn heading(&mut self, name: &str, kind: &str, help: &str) {
        self.0 += &format!("# HELP flowcache_{name} {help}\n# TYPE flowcache_{name} {kind}\n");
    }

    fn sample(&mut self, name: &str, labels: &str, value: f64) {
        let labels = if labels.is_empty() { String::new() } else { format!("{{{labels}}}") };
        self.0 += &format!("flowcache_{name}{labels} {value}\n");
    }

    fn workers(&mut self, workers: &[Totals]) {
        let each = || workers.iter().enumerate().map(|(index, worker)| (label(("worker", &index.to_string())), worker));
        let packets = each().map(|(labels, worker)| (labels, worker.counts.packets as f64));
        self.family("worker_packets_total", "Frames that each worker handled.", packets);
        let flows = each().map(|(labels, worker)| (labels, worker.open_flows as f64));
        self.family("worker_open_flows", "Flows in each worker's table.", flows);

        let (latencies, short, long) = (Totals::sum(workers).latencies, bounds(2..9), bounds(5..12));
        self.heading("latency_seconds", "histogram", "Time from receive to verdict, by the packet's path.");
        for (path, histogram) in LOOKUPS.into_iter().zip(&latencies.paths) {
            self.histogram("latency_seconds", &label(("path", path)), histogram, &short);
        }
        self.heading("worker_latency_seconds", "histogram", "Time from receive to verdict, by worker.");
        for (labels, worker) in each() {
            self.histogram("worker_latency_seconds", &labels, &worker.latencies.packets(), &short);
        }
        self.heading("time_to_label_seconds", "histogram", "Time from a flow's first packet to its label.");
        self.histogram("time_to_label_seconds", "", &latencies.label, &long);
    }

    fn histogram(&mut self, name: &str, labels: &str, histogram: &Histogram<u64>, bounds: &[u64]) {
        let (mut counts, mut sum) = (vec![0; bounds.len() + 1], 0u128);
        for row in histogram.iter_recorded() {
            let nanos = histogram.median_equivalent(row.value_iterated_to());
            counts[bounds.partition_point(|&bound| bound < nanos)] += row.count_at_value();
            sum += u128::from(nanos) * u128::from(row.count_at_value());
        }
        let limits = bounds.iter().map(|&bound| (bound as f64 / 1e9).to_string()).chain(["+Inf".into()]);
        let mut below = 0;
        for (limit, count) in limits.zip(counts) {
            below += count;
            let labels = format!("{labels},{}", label(("le", &limit)));
            self.sample(&format!("{name}_bucket"), labels.trim_start_matches(','), below as f64);
        }
        self.sample(&format!("{name}_sum"), labels, sum as f64 / 1e9);
        self.sample(&format!("{name}_count"), labels, below as f64);
    }
}

/// In nanoseconds: 1, 2 and 5 times each of these powers of ten.
fn bounds(powers: std::ops::Range<u32>) -> Vec<u64> {
    powers.flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power))).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn samples(exposition: &mut Exposition, summary: Value) -> Vec<String> {
        let mut page = Page::default();
        exposition.fields(&mut page, summary);
        page.0.lines().filter_map(|line| line.strip_prefix("flowcache_")).map(String::from).collect()
    }

    #[test]
    fn labels_are_escaped_equal_ones_are_summed_and_only_the_seed_is_kept_back() {
        let app = json!({"label": "a\"} 1\n\\", "flows": 2});
        let summary = json!({"seed": 7, "apps": [app, app], "drops": {"rule": 3}, "new": {"thing": true}});
        let expected = [
            r#"dropped_packets_total{cause="rule"} 3"#,
            "app_flows_total{app=\"a\\\"} 1\u{fffd}\\\\\"} 4",
            r#"other{field="new/thing"} 1"#,
        ];
        assert_eq!(samples(&mut Exposition::default(), summary), expected);
    }

    #[test]
    fn an_error_shows_as_a_gauge() {
        let summary = json!({"exports": [{"kind": "csv", "error": "disk full"}, {"kind": "eve"}]});
        let expected = [r#"export_failing{kind="csv"} 1"#, r#"export_failing{kind="eve"} 0"#];
        assert_eq!(samples(&mut Exposition::default(), summary), expected);
    }

    #[test]
    fn a_counter_outlasts_a_reset_and_its_absence() {
        let mut exposition = Exposition::default();
        for (packets, shown) in [(json!(5), 5), (json!(0), 5), (json!(2), 7), (Value::Null, 7), (json!(1), 8)] {
            assert_eq!(samples(&mut exposition, json!({"packets": packets})), [format!("packets_total {shown}")]);
        }
    }

    #[test]
    fn series_are_bounded_and_still_add_up() {
        let mut exposition = Exposition::default();
        for round in 1..=3 {
            let rules: Vec<_> =
                (0..3000).map(|line| json!({"line": line + round * 3000, "packets": line % 2})).collect();
            let samples = samples(&mut exposition, json!({"firewall": {"rules": rules}}));
            let sum: u64 = samples.iter().map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum();
            assert_eq!((samples.len(), sum), (MOST_SERIES + 1, round * 1500));
        }
    }

    #[test]
    fn a_bucket_holds_what_is_at_or_below_its_bound() {
        let (mut page, mut histogram) = (Page::default(), Histogram::new(3).unwrap());
        [100, 101, 200, 699].into_iter().for_each(|nanos| histogram.record(nanos).unwrap());
        page.histogram("x", "", &histogram, &[100, 200]);
        let expected = "x_bucket{le=\"0.0000001\"} 1\nx_bucket{le=\"0.0000002\"} 3\nx_bucket{le=\"+Inf\"} 4\n\
                        x_sum 0.0000011\nx_count 4\n";
        assert_eq!(page.0.replace("flowcache_", ""), expected);
    }
}
