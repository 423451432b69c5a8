//! The flags and settings for watching a run: latency files, the recording and the metrics.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Result, ensure};
use flowcache_base::units::Span;
use flowcache_export::recording::Recording;
use flowcache_export::summary::Summary;
use flowcache_export::terminal::span;
use indicatif::HumanCount;
use log::info;
use serde::{Deserialize, Deserializer, de};

use super::config::Config;
use super::dataplane::set;
use crate::runtime::watch::{HistogramFolder, HistogramLog, MetricsServer, Recorder};
use crate::runtime::{Mode, Pace, Plan};

const DEFAULT_INTERVAL: Duration = Duration::from_secs(1);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);
/// A recording names no more of its captures.
const INPUTS_NAMED: usize = 100;

/// The flags, which are also the keys of `[monitoring]`.
#[derive(Clone, Default, Deserialize, clap::Args)]
#[serde(default, deny_unknown_fields)]
pub struct Monitoring {
    /// Record the run, for `flowcache report`
    #[arg(long, value_name = "OUT.json", help_heading = "Monitoring")]
    record: Option<PathBuf>,
    /// Write a latency histogram (.hgrm) for each worker and each path into this folder
    #[arg(long, value_name = "FOLDER", help_heading = "Monitoring")]
    histograms: Option<PathBuf>,
    /// Write the same histograms for every interval, as an HdrHistogram log
    #[arg(long, value_name = "OUT.hlog", help_heading = "Monitoring")]
    histogram_log: Option<PathBuf>,
    /// The length of that log's intervals [default: 1s]
    #[arg(long, value_name = "DURATION", help_heading = "Monitoring")]
    histogram_interval: Option<Span>,
    /// Serve /metrics for Prometheus, and /health [default address: 127.0.0.1]
    #[arg(long, value_name = "[ADDRESS:]PORT", help_heading = "Monitoring")]
    metrics: Option<Listen>,
}

impl Monitoring {
    pub fn lay_over(&self, settings: &mut Self) {
        set(&mut settings.record, self.record.clone());
        set(&mut settings.histograms, self.histograms.clone());
        set(&mut settings.histogram_log, self.histogram_log.clone());
        set(&mut settings.histogram_interval, self.histogram_interval);
        set(&mut settings.metrics, self.metrics);
    }

    pub fn validate(&self) -> Result<()> {
        ensure!(self.interval() >= SHORTEST_INTERVAL, "the histogram interval must be at least {SHORTEST_INTERVAL:?}");
        let is_dash = self.histograms.as_ref().is_some_and(|folder| folder.as_os_str() == "-");
        ensure!(!is_dash, "--histograms needs a folder; --histogram - prints the one of all packets");
        Ok(())
    }

    /// Every file that a run will write.
    pub fn files(&self, is_live: bool, workers: usize) -> Vec<PathBuf> {
        let named = [&self.record, &self.histograms, &self.histogram_log].into_iter().flatten().cloned();
        let record = self.record.as_ref().and_then(|path| Recorder::side_file(path, is_live));
        let log = self.histogram_log.as_ref().and_then(|path| HistogramLog::side_file(path, is_live));
        let histograms = self.histograms.iter().flat_map(|folder| HistogramFolder::files(folder, workers));
        named.chain(record).chain(log).chain(histograms).collect()
    }

    pub fn paths_mut(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        [&mut self.record, &mut self.histograms, &mut self.histogram_log].into_iter().flatten()
    }

    fn interval(&self) -> Duration {
        self.histogram_interval.map_or(DEFAULT_INTERVAL, |span| Duration::from_nanos(span.0))
    }
}

/// Adds the services that the configuration asks for.
pub fn open(config: &Config, plan: &mut Plan, inputs: &[PathBuf]) -> Result<()> {
    let (settings, is_live) = (&config.monitoring, plan.mode.is_live());
    if let Some(path) = &settings.record {
        let recorder = Recorder::open(path, heading(config, plan.mode), plan.mode, inputs)?;
        plan.outputs.sinks.push(recorder.sink());
        plan.engine.wants_records = true;
        plan.services.push(Box::new(recorder));
    }
    if let Some(path) = &settings.histograms {
        plan.services.push(Box::new(HistogramFolder::open(path, config.workers(), inputs)?));
    }
    if let Some(path) = &settings.histogram_log {
        plan.services.push(Box::new(HistogramLog::open(path, settings.interval(), is_live, inputs)?));
    }
    if let Some(Listen(address)) = settings.metrics {
        let (server, address) = MetricsServer::open(address)?;
        info!("metrics: http://{address}/metrics");
        plan.services.push(Box::new(server));
    }
    Ok(())
}

fn heading(config: &Config, mode: Mode) -> Recording {
    let name = |path: &PathBuf| path.display().to_string();
    let captures = config.replay.files.iter().take(INPUTS_NAMED).map(name);
    let pace = match mode {
        Mode::Live { .. } => "live".into(),
        Mode::Replay(None) => "full speed".into(),
        Mode::Replay(Some(Pace::Realtime)) => "real time".into(),
        Mode::Replay(Some(Pace::PacketsPerSecond(rate))) => format!("{} packets/s", HumanCount(rate)),
    };
    Recording {
        pace: Some(pace),
        inputs: if mode.is_live() { config.live.ports.clone() } else { captures.collect() },
        rules: config.firewall.rules.as_ref().map(name),
        ..Recording::default()
    }
}

/// An address to listen on. A port alone means loopback.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Listen(SocketAddr);

impl FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let port = text.strip_prefix("localhost:").unwrap_or(text).parse::<u16>();
        let address = port.map(|port| (Ipv4Addr::LOCALHOST, port).into()).or_else(|_| text.parse());
        let advice = "write a port such as 9464, or an address and a port such as 0.0.0.0:9464 or [::1]:9464";
        address.map(Self).map_err(|_| format!("`{text}` is not a place to listen: {advice}"))
    }
}

impl<'de> Deserialize<'de> for Listen {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let written = toml::Value::deserialize(deserializer)?;
        written.as_str().map_or_else(|| written.to_string().parse(), str::parse).map_err(de::Error::custom)
    }
}

/// The most that the 99th percentile of latency may be.
#[derive(Clone, Copy)]
pub struct Budget(Span);

impl FromStr for Budget {
    type Err = String;

    /// A bare number would be seconds, and so a check that never fails.
    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim_end().ends_with(char::is_alphabetic) {
            true => text.parse().map(Self),
            false => Err(format!("`{text}` needs a unit, as in 800ns, 50us or 2ms")),
        }
    }
}

impl Budget {
    pub fn check(self, summary: &Summary) -> Result<()> {
        let (latency, Self(Span(budget))) = (&summary.latency_ns, self);
        ensure!(latency.count > 0, "no packet was timed, so --max-p99 has nothing to check");
        ensure!(latency.p99 <= budget, "p99 latency is {}, over the budget of {}", span(latency.p99), span(budget));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_alone_is_on_loopback() {
        let read = |value: &str| toml::from_str::<Monitoring>(&format!("metrics = {value}")).map(|read| read.metrics);
        for (value, address) in [
            ("9464", "127.0.0.1:9464"),
            ("'9464'", "127.0.0.1:9464"),
            ("'localhost:80'", "127.0.0.1:80"),
            ("'0.0.0.0:80'", "0.0.0.0:80"),
            ("'[::1]:80'", "[::1]:80"),
        ] {
            assert_eq!(read(value).unwrap(), Some(Listen(address.parse().unwrap())));
        }
        for value in ["65536", "-1", "true", "':80'", "'127.0.0.1'", "'http://127.0.0.1:80'"] {
            assert!(read(value).err().unwrap().message().contains("is not a place to listen"), "{value}");
        }
    }
}
