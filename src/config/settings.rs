//! The keys of the configuration, their defaults and their limits.

use std::io::Read;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Error, Result, ensure};
use flowcache_base::units::{Count, Span};
use flowcache_conntrack::Timeouts;
use flowcache_engine::FLOWS;
use flowcache_io::live::kind::bare_interface;
use flowcache_io::live::{self, MTUS};
use flowcache_io::port_map::{PortMap, PortSpec};
use flowcache_io::{MAX_PORTS, tap};
use flowcache_packet::{Decap, Keying};
use flowcache_route::Routes;
use flowcache_runtime::SnapshotSettings;
use serde::Deserialize;

use super::addresses::{self, SideAddresses};
use super::errors::{self, all_of};
use super::monitoring::Monitoring;
use super::output::OutputSettings;

const MAX_WORKERS: u64 = 128;
const FRAGMENT_MEMORY: RangeInclusive<u64> = 1 << 18..=1 << 30;
const MAX_FILE: u64 = 1 << 20;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub workers: Option<usize>,
    pub cores: Vec<usize>,
    pub seed: Option<u64>,
    pub model: Option<PathBuf>,
    pub labels: Option<bool>,
    pub inspect: Option<bool>,
    pub decap: Decap,
    pub replay: Replay,
    pub live: Live,
    pub firewall: Firewall,
    pub control: Control,
    pub table: Table,
    pub cache: flowcache_cache::Settings,
    pub classifier: flowcache_classify::Settings,
    pub timeouts: Timeouts,
    pub output: OutputSettings,
    pub monitoring: Monitoring,
    pub snapshot: SnapshotSettings,
    /// The file that it came from.
    #[serde(skip)]
    pub path: Option<PathBuf>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Replay {
    pub files: Vec<PathBuf>,
    pub nic: Nic,
    pub sides: Vec<PortSpec>,
    pub addresses: Vec<SideAddresses>,
    pub dedup: Option<Span>,
    /// Whether it is a gateway even without addresses, because its rules need one.
    #[serde(skip)]
    pub routes: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Nic {
    /// The virtual NIC
    #[default]
    Builtin,
    /// Real mbufs, through a DPDK ring port
    Dpdk,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Live {
    pub ports: Vec<String>,
    pub passive: bool,
    pub route: bool,
    pub mbufs: Option<Count>,
    pub eal: Option<String>,
    pub spin: bool,
    pub trust_queues: bool,
    pub duration: Option<Span>,
    pub mtu: Option<u16>,
    pub promiscuous: Option<bool>,
    pub pass_link: Option<bool>,
    pub user: Option<String>,
    pub keep_privileges: bool,
}

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Firewall {
    pub rules: Option<PathBuf>,
    pub dry_run: bool,
    pub pickup: bool,
    /// Unless it is set, on for live ports and off for replays.
    pub checksums: Option<bool>,
    pub non_ip: NonIp,
    pub host: Vec<IpAddr>,
    pub fragment_memory: Count,
    pub rule_memory: Option<Count>,
}

impl Default for Firewall {
    fn default() -> Self {
        Self {
            rules: None,
            dry_run: false,
            pickup: true,
            checksums: None,
            non_ip: NonIp::Accept,
            host: Vec::new(),
            fragment_memory: Count(flowcache_engine::FRAGMENT_MEMORY as u64),
            rule_memory: None,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum NonIp {
    Accept,
    Drop,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Control {
    pub socket: Option<PathBuf>,
    pub enabled: Option<bool>,
}

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Table {
    pub max_flows: Count,
    pub vlan_in_key: bool,
    pub tunnel_id_in_key: bool,
}

impl Default for Table {
    fn default() -> Self {
        Self { max_flows: Count(1_000_000), vlan_in_key: true, tunnel_id_in_key: true }
    }
}

impl Config {
    /// With no file, the defaults.
    pub fn load(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path else { return Ok(Self::default()) };
        let (config, errors) = Self::load_valid_part(path)?;
        all_of(errors).map(|()| config)
    }

    /// The configuration without the keys that cannot be read, and all its errors. Bad syntax leaves no configuration.
    pub fn load_valid_part(path: &Path) -> Result<(Self, Vec<Error>)> {
        let text = read_text(path).with_context(|| format!("cannot read {}", path.display()))?;
        let (mut config, mut errors) = errors::read::<Self>(path, text.strip_prefix('\u{feff}').unwrap_or(&text))?;
        errors.extend(config.errors().map(|error| error.context(path.display().to_string())));
        config.resolve_paths(path.parent().unwrap_or(Path::new("")));
        config.path = Some(path.into());
        Ok((config, errors))
    }

    pub fn is_named_by(path: &Path) -> bool {
        path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"))
    }

    pub fn sides(&self) -> Result<PortMap> {
        Ok(PortMap::new(&self.replay.sides).map_err(anyhow::Error::msg)?.inside(self.decap))
    }

    pub fn is_gateway(&self, reads_ports: bool) -> bool {
        if reads_ports { self.live.route } else { self.replay.routes || !self.replay.addresses.is_empty() }
    }

    pub fn replay_routes(&self) -> Result<Arc<Routes>> {
        addresses::routes(&self.sides()?, &self.replay.addresses)
    }

    pub fn keying(&self, reads_ports: bool) -> Keying {
        Keying {
            vlan: self.table.vlan_in_key && !self.is_gateway(reads_ports),
            offloaded_lengths: !reads_ports,
            decap: self.decap,
            tunnel_id: self.table.tunnel_id_in_key,
            tunnel_checksums: self.firewall.rules.is_some() && self.firewall.checksums.unwrap_or(reads_ports),
        }
    }

    /// A port with no name of its own has its interface's, or is `port0`, `port1` and so on.
    pub fn port_names(&self) -> Result<Vec<String>> {
        let name = |(index, port): (usize, &String)| {
            split_port(port).0.or(bare_interface(port)).map_or(format!("port{index}"), String::from)
        };
        let names: Vec<_> = self.live.ports.iter().enumerate().map(name).collect();
        let count = names.len();
        ensure!(count <= MAX_PORTS, "there are {count} ports, and flowcache takes at most {MAX_PORTS}");
        ensure!(
            count <= 2 || self.live.passive || self.live.route,
            "there are {count} ports, and a wire joins two: --route joins more, and --passive watches them"
        );
        for (index, name) in names.iter().enumerate() {
            ensure!(!names[..index].contains(name), "two ports are named {name}");
        }
        Ok(names)
    }

    /// What the ports are opened with, all but the seed and the fragment queue.
    pub fn port_options(&self) -> Result<live::Options> {
        let (live, (least, most)) = (&self.live, MTUS.into_inner());
        ensure!(live.mtu.is_none_or(|mtu| MTUS.contains(&mtu)), "mtu must be from {least} to {most}");
        Ok(live::Options {
            ports: live.ports.iter().map(|port| split_port(port).1.into()).collect(),
            names: self.port_names()?,
            workers: self.workers(),
            mbufs: live.mbufs.map(|count| u32::try_from(count.0)).transpose().context("--mbufs is too large")?,
            eal: shlex::split(live.eal.as_deref().unwrap_or("")).context("--eal has a quote that is never closed")?,
            passive: live.passive,
            trust_queues: live.trust_queues,
            seed: 0,
            fragments: None,
            keying: self.keying(true),
            mtu: live.mtu,
            promiscuous: live.promiscuous.unwrap_or(true),
            passes_link: live.pass_link.unwrap_or(!live.route),
            routes: live.route,
            taps: Vec::new(),
        })
    }

    /// What the rules may name, and which of their chains apply.
    pub fn rules_context(&self, reads_ports: bool, labels: Vec<String>) -> Result<flowcache_rules::Context> {
        Ok(flowcache_rules::Context {
            entry_only: if reads_ports { None } else { self.sides()?.entry_only() },
            ports: if reads_ports { self.port_names()? } else { self.sides()?.names().to_vec() },
            labels,
            host: self.firewall.host.clone(),
            replay: !reads_ports,
            any_interface: false,
            mode: if self.is_gateway(reads_ports) {
                flowcache_rules::Mode::Gateway
            } else {
                flowcache_rules::Mode::Wire
            },
            mtu: self.live.mtu,
            is_wire: reads_ports && self.is_wire(),
            memory: self.firewall.rule_memory.map(|bytes| bytes.0 as usize),
            ..Default::default()
        })
    }

    /// Whether a live run would forward between its ports.
    pub fn is_wire(&self) -> bool {
        self.live.ports.len() == 2 && !self.live.passive && !self.live.route
    }

    /// Whether a run filters, by a file of rules or by Linux's.
    pub fn has_rules(&self, reads_ports: bool) -> bool {
        self.firewall.rules.is_some() || self.is_gateway(reads_ports)
    }

    /// Refuses what a gateway cannot do, or leaves to Linux's own tools.
    pub fn validate_gateway(&self) -> Result<()> {
        let (live, firewall) = (&self.live, &self.firewall);
        let refusals = [
            (firewall.rules.is_some(), "--rules", "a gateway runs Linux's ruleset, so load the file with `nft -f`"),
            (firewall.dry_run, "--dry-run", "Linux enforces the same ruleset, so try new rules with `replay`"),
            (!firewall.host.is_empty(), "--host", "Linux runs the input and output chains itself"),
            (firewall.non_ip == NonIp::Drop, "--non-ip", "frames that are not IP go to Linux"),
            (self.decap.is_on(), "--decap", "a router forwards tunnels by their outer headers"),
            (live.passive, "--passive", "a gateway transmits"),
            (live.pass_link == Some(true), "--pass-link", "each tap shows its own port's link"),
            (live.promiscuous == Some(false), "--promiscuous off", "Linux chooses the addresses that a tap listens to"),
        ];
        if let Some((_, flag, why)) = refusals.iter().find(|(is_set, ..)| live.route && *is_set) {
            anyhow::bail!("{flag} cannot go with --route, as a flag or as a key: {why}");
        }
        for (port, name) in live.ports.iter().zip(self.port_names()?).filter(|_| live.route) {
            let is_named = split_port(port).0.or(bare_interface(port)).is_some();
            ensure!(is_named, "port {port} needs a name for its tap, as in wan={port}");
            tap::check_name(&name)?;
        }
        Ok(())
    }

    pub fn workers(&self) -> usize {
        self.workers.unwrap_or(self.cores.len().max(1))
    }

    pub fn validate(&self) -> Result<()> {
        all_of(self.errors())
    }

    /// The first error of each part.
    fn errors(&self) -> impl Iterator<Item = Error> {
        let checks = [
            within("workers", self.workers() as u64, 1..=MAX_WORKERS, None),
            within("max_flows", self.table.max_flows.0, FLOWS, None),
            within("fragment_memory", self.firewall.fragment_memory.0, FRAGMENT_MEMORY, Some("256Ki to 1Gi")),
            if self.replay.addresses.is_empty() { self.sides().map(drop) } else { self.replay_routes().map(drop) },
            self.port_names().map(drop),
            self.output.validate(),
            self.monitoring.validate(),
            self.cache.validate(),
            self.classifier.validate(),
        ];
        checks.into_iter().filter_map(Result::err)
    }

    /// What needs two settings to agree. A flag may give one of them, so loading a file does not ask this.
    pub fn validate_pairs(&self) -> Result<()> {
        let (firewall, snapshot) = (&self.firewall, &self.snapshot);
        let needs_rules = firewall.dry_run || firewall.non_ip == NonIp::Drop || !firewall.host.is_empty();
        ensure!(
            !needs_rules || firewall.rules.is_some(),
            "--dry-run, --host and --non-ip need --rules, or `rules` under [firewall], and cannot go with --route"
        );
        ensure!(
            snapshot.every.is_none() || snapshot.file.is_some(),
            "--snapshot-every needs --snapshot, or `file` under [snapshot]"
        );
        ensure!(snapshot.file.as_deref() != Some(Path::new("-")), "--snapshot needs a file, and not a pipe");
        let (cores, workers) = (self.cores.len(), self.workers());
        ensure!(cores == 0 || cores == workers, "`cores` names {cores} and `workers` is {workers}: name one for each");
        Ok(())
    }

    fn resolve_paths(&mut self, folder: &Path) {
        let optional =
            [&mut self.model, &mut self.firewall.rules, &mut self.classifier.chatcache.index].into_iter().flatten();
        let outputs = self.output.paths_mut().chain(self.monitoring.paths_mut()).chain(&mut self.control.socket);
        let outputs = outputs.chain(&mut self.snapshot.file);
        for path in optional.chain(outputs).chain(&mut self.replay.files).filter(|path| path.as_os_str() != "-") {
            *path = folder.join(&path);
        }
    }
}

fn within(key: &str, value: u64, range: RangeInclusive<u64>, in_words: Option<&str>) -> Result<()> {
    let plain = format!("{} to {}", range.start(), range.end());
    ensure!(range.contains(&value), "{key} is {value}, but must be from {}", in_words.unwrap_or(&plain));
    Ok(())
}

/// A port's name, if it has one, and its device.
fn split_port(port: &str) -> (Option<&str>, &str) {
    let is_name =
        |name: &str| !name.is_empty() && name.chars().all(|letter| letter.is_alphanumeric() || "_-.".contains(letter));
    match port.split_once('=') {
        Some((name, device)) if is_name(name) => (Some(name), device),
        _ => (None, port),
    }
}

fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE, "it is over 1 MiB, so it is not a configuration");
    ensure!(!bytes.contains(&0), "it is not UTF-8 text");
    // An accent in a comment, saved in some other encoding, is no reason to refuse the file.
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
