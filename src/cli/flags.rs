//! The flags that `replay` and `run` share.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::builder::BoolishValueParser;
use flowcache_base::units::{Count, Span};
use flowcache_export::records::ipfix::Collector;
use flowcache_packet::Decap;

use super::output::bad_usage;
use crate::config::{Config, Listen, NonIp};

#[derive(clap::Args)]
pub struct Flags {
    /// Read settings from a TOML file; flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Count and filter the packets inside tunnels: all kinds, or some of vxlan, geneve, gre, erspan,
    /// gtp, ipip and vxlan:PORT
    #[arg(long, value_name = "KINDS", num_args = 0..=1, require_equals = true, default_missing_value = "all")]
    decap: Option<Decap>,

    /// Filter by this nftables ruleset, and read it again on SIGHUP [default: only monitor]
    #[arg(long, value_name = "FILE", help_heading = "Firewall")]
    rules: Option<PathBuf>,
    /// Forward everything, and record what the rules would have dropped
    #[arg(long, help_heading = "Firewall")]
    dry_run: bool,
    /// Run the input and output chains too, for the host with this address
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',', help_heading = "Firewall")]
    host: Vec<IpAddr>,
    /// Let an ACK open a TCP connection whose handshake was not seen [default: on]
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true, help_heading = "Firewall")]
    pickup: Option<bool>,
    /// Check IP, TCP, UDP and ICMP checksums [default: on for ports, off for replays]
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true, help_heading = "Firewall")]
    checksums: Option<bool>,
    /// What to do with ARP and other frames that are not IP [default: accept, unless a bridge rule drops them]
    #[arg(long, value_name = "VERDICT", help_heading = "Firewall")]
    non_ip: Option<NonIp>,
    /// Refuse rules that need more memory than this [default: 2Gi]
    #[arg(long, value_name = "BYTES", help_heading = "Firewall")]
    rule_memory: Option<Count>,

    /// Let `ctl` and `top` in by a socket here [default: for `run`, one that they find; for a replay, none]
    #[arg(long, value_name = "PATH", help_heading = "Control")]
    control: Option<PathBuf>,
    /// Open no control socket
    #[arg(long, conflicts_with = "control", help_heading = "Control")]
    no_control: bool,

    /// Write flow records as EVE JSON lines (- for standard output)
    #[arg(long, value_name = "OUT", help_heading = "Output")]
    flows: Option<PathBuf>,
    /// Write flow records as CSV (- for standard output)
    #[arg(long, value_name = "OUT.csv", help_heading = "Output")]
    csv: Option<PathBuf>,
    /// Send flow records to an IPFIX collector, over UDP or TCP; repeat it for more
    #[arg(long, value_name = "udp://HOST:PORT", help_heading = "Output")]
    ipfix: Vec<Collector>,
    /// Send IPFIX as a record for each direction, which is what most collectors expect
    #[arg(long, help_heading = "Output")]
    ipfix_one_way: bool,
    /// Insert flow records into ClickHouse, as in http://HOST:8123. FLOWCACHE_CLICKHOUSE_USER and
    /// FLOWCACHE_CLICKHOUSE_PASSWORD give the credentials
    #[arg(long, value_name = "URL", help_heading = "Output")]
    clickhouse: Option<String>,
    /// Write the latency histogram in HdrHistogram's text format
    #[arg(long, value_name = "OUT.hgrm", help_heading = "Output")]
    histogram: Option<PathBuf>,
    /// Add the lines of `log` statements to this file [default: standard error]
    #[arg(long, value_name = "OUT", help_heading = "Output")]
    log: Option<PathBuf>,
    /// Print the summary as JSON
    #[arg(long, help_heading = "Output")]
    pub json: bool,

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

    /// Take up the flows in this file, if it exists, and save them there at the end
    #[arg(long, value_name = "FILE", help_heading = "Restart")]
    snapshot: Option<PathBuf>,
    /// Save the snapshot this often too, such as 30s, so that connections survive a crash
    #[arg(long, value_name = "TIME", help_heading = "Restart")]
    snapshot_every: Option<Span>,

    /// How many poll loops to run [default: 1]
    #[arg(long, value_name = "N", help_heading = "Tuning")]
    workers: Option<usize>,
    /// Pin the workers to these cores, such as 2,3
    #[arg(long, value_name = "LIST", value_delimiter = ',', help_heading = "Tuning")]
    cores: Vec<usize>,
    /// The size of each worker's flow table [default: 1M]
    #[arg(long, value_name = "N", help_heading = "Tuning")]
    max_flows: Option<Count>,
    /// The flow cache's policy: none, lru, perceptron, perceptron-paper and more [default: perceptron]
    #[arg(long, value_name = "NAME", help_heading = "Tuning")]
    policy: Option<String>,
    /// The size of each worker's flow cache [default: 4096]
    #[arg(long, value_name = "N", help_heading = "Tuning")]
    cache_entries: Option<Count>,
    /// Label flows with this ONNX model [default: the starter model]
    #[arg(long, value_name = "FILE", help_heading = "Tuning")]
    model: Option<PathBuf>,
    /// Do not label flows
    #[arg(long, conflicts_with = "model", help_heading = "Tuning")]
    no_labels: bool,
    /// Do not look for server names, the health of TCP or the top talkers
    #[arg(long, help_heading = "Tuning")]
    no_inspect: bool,
    /// Key the hashes with this, so that a replay repeats exactly [default: random]
    #[arg(long, value_name = "N", help_heading = "Tuning")]
    seed: Option<u64>,
}

/// Parses a number in this range.
pub fn within(least: f64, most: f64) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.parse().ok().filter(|number| (least..=most).contains(number));
        number.ok_or(format!("expected a number from {least} to {most}"))
    }
}

/// Replaces a setting if its flag was given.
pub fn set<T>(setting: &mut T, flag: Option<impl Into<T>>) {
    if let Some(value) = flag {
        *setting = value.into();
    }
}

/// The same for a flag that can be repeated.
pub fn set_list<T: Clone>(setting: &mut Vec<T>, flags: &[T]) {
    set(setting, (!flags.is_empty()).then_some(flags));
}

impl Flags {
    /// The configuration file, or else `fallback`, with the flags laid over it.
    pub fn config(&self, fallback: Option<&Path>) -> Result<Config> {
        let mut config = Config::load(self.config.as_deref().or(fallback))?;
        let Config { firewall, control, output, monitoring, snapshot, .. } = &mut config;
        set(&mut firewall.rules, self.rules.clone());
        firewall.dry_run |= self.dry_run;
        set_list(&mut firewall.host, &self.host);
        set(&mut firewall.pickup, self.pickup);
        set(&mut firewall.checksums, self.checksums);
        set(&mut firewall.non_ip, self.non_ip);
        set(&mut firewall.rule_memory, self.rule_memory);
        set(&mut control.socket, self.control.clone());
        set(&mut control.enabled, (self.no_control || self.control.is_some()).then_some(!self.no_control));
        set(&mut output.flows, self.flows.clone());
        set(&mut output.csv, self.csv.clone());
        set_list(&mut output.ipfix.collectors, &self.ipfix);
        output.ipfix.one_way |= self.ipfix_one_way;
        set(&mut output.clickhouse.url, self.clickhouse.clone());
        set(&mut output.histogram, self.histogram.clone());
        set(&mut output.log, self.log.clone());
        set(&mut monitoring.record, self.record.clone());
        set(&mut monitoring.histograms, self.histograms.clone());
        set(&mut monitoring.histogram_log, self.histogram_log.clone());
        set(&mut monitoring.histogram_interval, self.histogram_interval);
        set(&mut monitoring.metrics, self.metrics);
        set(&mut snapshot.file, self.snapshot.clone());
        set(&mut snapshot.every, self.snapshot_every);
        set(&mut config.workers, self.workers);
        set_list(&mut config.cores, &self.cores);
        set(&mut config.table.max_flows, self.max_flows);
        set(&mut config.cache.policy, self.policy.clone());
        set(&mut config.cache.entries, self.cache_entries.map(|count| count.0 as usize));
        set(&mut config.model, self.model.clone());
        set(&mut config.labels, self.no_labels.then_some(false));
        set(&mut config.inspect, self.no_inspect.then_some(false));
        set(&mut config.decap, self.decap);
        set(&mut config.seed, self.seed);
        config.validate().and_then(|()| config.validate_pairs()).map_err(bad_usage)?;
        Ok(config)
    }
}
