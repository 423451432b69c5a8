//! `flowcache check`: validates rules or a configuration without running them.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};

use super::config::Config;
use super::dataplane::{set, set_list};
use super::print;
use super::run::port_options;
use super::session::{check_apart, output_paths};
use crate::rules::Context;
use crate::runtime::{Mode, load_rules, read_model};
use crate::units::Count;

#[derive(clap::Args)]
pub struct Args {
    /// An nftables ruleset, or a .toml configuration with the rules and model that it names
    file: PathBuf,
    /// Accept only these interface names [default: the configuration's, or any]
    #[arg(long = "interface", value_name = "NAME", value_delimiter = ',')]
    interfaces: Vec<String>,
    /// Check the input and output chains too, for a host with this address
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',')]
    host: Vec<IpAddr>,
    /// The model whose labels `ct label` may name [default: the starter model]
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    /// Refuse rules that need more memory than this [default: 2Gi]
    #[arg(long, value_name = "BYTES")]
    rule_memory: Option<Count>,
}

pub fn run(args: Args) -> Result<()> {
    let is_config = Config::is_named_by(&args.file);
    let mut config = if is_config { load_whole(&args.file)? } else { Config::default() };
    set(&mut config.firewall.rules, (!is_config).then(|| args.file.clone()));
    set(&mut config.model, args.model);
    set_list(&mut config.firewall.host, &args.host);
    let model = config.labels.unwrap_or(true).then(|| read_model(config.model.as_deref())).transpose()?;
    let replay = config.live.ports.is_empty();
    let mut ports = if replay { config.sides()?.names().to_vec() } else { config.port_names()? };
    set_list(&mut ports, &args.interfaces);
    let context = Context {
        any_interface: ports.is_empty(),
        ports,
        entry_only: if replay { config.sides()?.entry_only() } else { None },
        labels: model.map_or(Vec::new(), |model| model.class_names().to_vec()),
        host: config.firewall.host,
        replay,
        memory: args.rule_memory.or(config.firewall.rule_memory).map(|bytes| bytes.0 as usize),
    };
    if let Some(path) = &config.firewall.rules {
        check_rules(path, &context)?;
    }
    let note = if config.firewall.rules.is_none() { "; it names no rules, so everything passes" } else { "" };
    if is_config { print(format!("{}: ok{note}\n", args.file.display())) } else { Ok(()) }
}

/// Refuses what `run --config` would refuse on any machine, if no flag completed it.
fn load_whole(path: &Path) -> Result<Config> {
    let config = Config::load(path)?;
    let mode =
        if config.live.ports.is_empty() { Mode::Replay(None) } else { Mode::Live { spins: false, duration: None } };
    let checked =
        config.validate_pairs().and(check_apart(&output_paths(&config, mode), false)).and(port_options(&config));
    // Only the text is kept: here a mistake is bad input, and never bad usage.
    checked.map(|_| config).map_err(|error| anyhow!("{}: {error:#}", path.display()))
}

fn check_rules(path: &Path, context: &Context) -> Result<()> {
    let ruleset = load_rules(path, context)?;
    let chains = ruleset.rules().iter().filter(|rule| rule.is_policy).count();
    let count = |count: usize, thing: &str| format!("{count} {thing}{}", if count == 1 { "" } else { "s" });
    let (rules, chains) = (count(ruleset.rules().len() - chains, "rule"), count(chains, "base chain"));
    print(format!("{}: ok, {rules} under {chains}\n", path.display()))
}
