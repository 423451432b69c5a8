//! Reads whatever holds figures of a run as a recording, with as many parts as it has.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use hdrhistogram::Histogram;
use serde::Deserialize;
use serde_json::Value;

use super::run::Kind;
use crate::histograms::{Distribution, hgrm, hlog};
use crate::recording::timeline::{Sample, Timeline};
use crate::recording::{ALL, FORMAT, Recording, TIME_TO_LABEL, VERSION};
use crate::summary::Latency;

pub const ADVICE: &str = "make a recording with `flowcache replay CAPTURE --record run.json`, and report on that";
/// More than 128 workers have.
const MOST_TAGS: usize = 1000;
const LONGEST_TIME: u64 = 1 << 47;

pub fn load(text: &str) -> Result<(Kind, Recording)> {
    let text = &text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    let opens_with = |is_header: fn(&str) -> bool| text.trim_start().lines().take(20).any(is_header);
    if text.trim_start().starts_with('{') {
        from_json(text)
    } else if opens_with(hgrm::is_header) {
        let histograms = [(ALL.into(), Distribution::from_rows(hgrm::read(text)?))].into();
        Ok((Kind::Histogram, Recording { histograms, ..Recording::default() }))
    } else if opens_with(hlog::is_header) {
        Ok((Kind::HistogramLog, from_log(text)?))
    } else if text.trim().is_empty() {
        bail!("it is empty; {ADVICE}")
    } else {
        bail!("it is not a recording, a --json summary, a histogram, an interval log or a capture; {ADVICE}")
    }
}

fn from_json(text: &str) -> Result<(Kind, Recording)> {
    let mut parser = serde_json::Deserializer::from_str(text);
    let value = Value::deserialize(&mut parser).context("its JSON is damaged")?;
    ensure!(value.get("event_type").is_none(), "it holds flow records, which have no latencies; {ADVICE}");
    parser.end().context("it holds more than one run; give each in a file of its own")?;
    if value["format"] == FORMAT {
        let version = &value["version"];
        ensure!(*version == VERSION, "its format is version {version}, and this flowcache reads version {VERSION}");
        return Ok((Kind::Recording, serde_json::from_str(text).context("the recording is damaged")?));
    }
    ensure!(value["latency_ns"].is_object(), "it is JSON, but not a recording or a summary of a run; {ADVICE}");
    Ok((Kind::Summary, from_summary(value)?))
}

fn from_summary(summary: Value) -> Result<Recording> {
    let paths = summary["latency_by_path_ns"].as_object().into_iter().flatten().map(|(name, path)| (&**name, path));
    let mut histograms = BTreeMap::new();
    for (name, figures) in paths.chain([(ALL, &summary["latency_ns"]), (TIME_TO_LABEL, &summary["time_to_label_ns"])]) {
        let percentiles = Option::<Latency>::deserialize(figures).context("the summary is damaged")?;
        let timed = percentiles.filter(|percentiles| percentiles.max > 0);
        histograms.extend(timed.map(|percentiles| (name.into(), Distribution { percentiles, rows: Vec::new() })));
    }
    Ok(Recording { summary, histograms, ..Recording::default() })
}

fn from_log(text: &str) -> Result<Recording> {
    let (mut sums, mut timeline, mut sample) = (BTreeMap::new(), Timeline::default(), Sample::default());
    let (empty, mut origin) = (Histogram::<u64>::new_with_max(LONGEST_TIME, 3)?, None);
    for entry in hlog::read(text) {
        let hlog::Entry { tag, start, length, histogram } = entry?;
        let sum = sums.entry(tag.unwrap_or(ALL)).or_insert_with(|| empty.clone());
        histogram
            .iter_recorded()
            .for_each(|row| sum.saturating_record_n(row.value_iterated_to(), row.count_at_value()));
        ensure!(sums.len() <= MOST_TAGS, "it has over {MOST_TAGS} tags");
        if tag.is_none() {
            sample.seconds = (start - *origin.get_or_insert(start) + length).max(sample.seconds);
            sample.add_latencies(&histogram);
            timeline.push(sample.clone());
        }
    }
    ensure!(!sums.is_empty(), "the log has no interval yet");
    let histograms = sums.iter().map(|(&name, sum)| (name.into(), Distribution::of(sum))).collect();
    Ok(Recording { histograms, intervals: timeline.intervals(), ..Recording::default() })
}
