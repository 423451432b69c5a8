//! `flowcache check`: validates rules or a configuration without running them.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Error, Result, anyhow};
use flowcache_base::text::printable;
use flowcache_base::units::Count;
use flowcache_rules::{Context, Mode};
use flowcache_runtime::{Policy, load_rules, read_model};

use super::flags::{set, set_list};
use super::output::print;
use super::session::{check_apart, output_paths};
use crate::config::{Config, all_of};

#[derive(clap::Args)]
pub struct Args {
    /// An nftables ruleset, or a .toml configuration with the rules and model that it names. Each is checked on its own
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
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
    all_of(args.files.iter().filter_map(|file| check(file, &args).err()))
}

fn check(file: &Path, args: &Args) -> Result<()> {
    if !Config::is_named_by(file) {
        let mut config = Config::default();
        config.firewall.rules = Some(file.into());
        // With a host's addresses, the rules are meant for that host.
        return check_named_files(config, args, args.host.is_empty(), true, Some(Mode::Any));
    }
    let (config, mut errors) = Config::load_valid_part(file)?;
    // A key that was left out would make others seem wrong.
    let is_whole = errors.is_empty();
    if is_whole {
        errors.extend(errors_of_a_run(&config).map(|error| anyhow!("{}: {error:#}", file.display())));
    }
    let note = match config.firewall.rules {
        _ if config.live.route => "; a gateway runs Linux's ruleset",
        None => "; it names no rules, so everything passes",
        Some(_) => "",
    };
    let is_wire = is_whole && config.is_wire();
    errors.extend(check_named_files(config, args, is_wire, is_whole, None).err());
    all_of(errors)?;
    print(format!("{}: ok{note}\n", printable(&file.to_string_lossy())))
}

/// What `run --config` would refuse on any machine, if no flag completed it.
fn errors_of_a_run(config: &Config) -> impl Iterator<Item = Error> {
    let policy = if config.live.ports.is_empty() { Policy::replay(None) } else { Policy::live() };
    let checks = [
        config.validate_gateway().and_then(|()| config.validate_pairs()),
        check_apart(&output_paths(config, policy), false),
        config.port_options().map(drop),
    ];
    checks.into_iter().filter_map(Result::err)
}

/// The model and the rules. Unless it `knows_ports`, the configuration does not restrict the interfaces. The
/// `mode` overrides its own.
fn check_named_files(
    mut config: Config,
    args: &Args,
    is_wire: bool,
    knows_ports: bool,
    mode: Option<Mode>,
) -> Result<()> {
    set(&mut config.model, args.model.clone());
    set_list(&mut config.firewall.host, &args.host);
    set(&mut config.firewall.rule_memory, args.rule_memory);
    let model = config.labels.unwrap_or(true).then(|| read_model(config.model.as_deref())).transpose()?;
    let replay = config.live.ports.is_empty();
    if !knows_ports {
        (config.live.ports, config.replay.sides) = Default::default();
    }
    let mut context = config.rules_context(!replay, model.map_or(Vec::new(), |model| model.class_names().to_vec()))?;
    set_list(&mut context.ports, &args.interfaces);
    (context.any_interface, context.is_wire) = (context.ports.is_empty(), is_wire);
    context.mode = mode.unwrap_or(context.mode);
    config.firewall.rules.map_or(Ok(()), |path| check_rules(&path, &context))
}

fn check_rules(path: &Path, context: &Context) -> Result<()> {
    let ruleset = load_rules(path, context)?;
    let chains = ruleset.rules().iter().filter(|rule| rule.is_policy).count();
    let count = |count: usize, thing: &str| format!("{count} {thing}{}", if count == 1 { "" } else { "s" });
    let (rules, chains) = (count(ruleset.rules().len() - chains, "rule"), count(chains, "base chain"));
    let mut report = format!("{}: ok, {rules} under {chains}", printable(&path.to_string_lossy()));
    if context.mode == Mode::Any {
        report += if ruleset.needs_gateway() { "; it needs a gateway" } else { "; it runs on a wire or a gateway" };
    }
    for reason in ruleset.left_to_linux() {
        report += &format!("\nleft to Linux: {}", printable(&reason.headline()));
    }
    if !ruleset.left_to_linux().is_empty() {
        report += "\nLinux forwards each connection whose first packet meets such a rule.";
    }
    for note in ruleset.notes() {
        report += &format!("\nnote: {}", printable(&note.headline()));
    }
    print(report + "\n")
}
