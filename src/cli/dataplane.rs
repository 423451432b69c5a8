//! The flags that `replay` and `run` share.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::builder::BoolishValueParser;
use flowcache_base::units::Count;
use flowcache_packet::Decap;

use super::config::{Config, NonIp};
use super::monitoring::Monitoring;
use super::usage_error;

#[derive(clap::Args)]
pub struct Flags {
    /// Read settings from a TOML file; flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Count and judge the packets inside tunnels: all kinds, or some of vxlan, geneve, gre, erspan,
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
    #[arg(long, value_enum, value_name = "VERDICT", help_heading = "Firewall")]
    non_ip: Option<NonIp>,
    /// Refuse rules that need more memory than this [default: 2Gi]
    #[arg(long, value_name = "BYTES", help_heading = "Firewall")]
    rule_memory: Option<Count>,
    #[command(flatten)]
    control: super::control::Flags,

    #[command(flatten)]
    exports: super::exports::Flags,
    /// Print the summary as JSON
    #[arg(long, help_heading = "Output")]
    pub json: bool,
    #[command(flatten)]
    monitoring: Monitoring,
    #[command(flatten)]
    snapshot: super::snapshot::Flags,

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
    /// Key the hashes with this, so that a replay repeats exactly [default: random]
    #[arg(long, value_name = "N", help_heading = "Tuning")]
    seed: Option<u64>,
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
        let mut config = self.config.as_deref().or(fallback).map(Config::load).transpose()?.unwrap_or_default();
        let firewall = &mut config.firewall;
        set(&mut firewall.rules, self.rules.clone());
        firewall.dry_run |= self.dry_run;
        set_list(&mut firewall.host, &self.host);
        set(&mut firewall.pickup, self.pickup);
        set(&mut firewall.checksums, self.checksums);
        set(&mut firewall.non_ip, self.non_ip);
        set(&mut firewall.rule_memory, self.rule_memory);
        self.control.apply(&mut config.control);
        self.exports.lay_over(&mut config.output);
        self.monitoring.lay_over(&mut config.monitoring);
        self.snapshot.lay_over(&mut config.snapshot);
        set(&mut config.workers, self.workers);
        set_list(&mut config.cores, &self.cores);
        set(&mut config.table.max_flows, self.max_flows);
        set(&mut config.cache.policy, self.policy.clone());
        set(&mut config.cache.entries, self.cache_entries.map(|count| count.0 as usize));
        set(&mut config.model, self.model.clone());
        set(&mut config.labels, self.no_labels.then_some(false));
        set(&mut config.decap, self.decap);
        set(&mut config.seed, self.seed);
        config.validate().and_then(|()| config.validate_pairs()).map_err(|error| usage_error(format!("{error:#}")))?;
        Ok(config)
    }
}
