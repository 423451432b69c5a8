//! The configuration file. Flags override it, and its paths are relative to its own folder.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use serde::Deserialize;

use super::monitoring::Monitoring;
use crate::engine::{self, FLOWS};
use crate::flow::Timeouts;
use crate::packet::{Decap, Keying};
use crate::port::dpdk::kind::bare_interface;
use crate::port::sides::{Side, Sides};
use crate::runtime::SnapshotSettings;
use crate::units::{Count, Span};
use crate::{cache, classify};

const MAX_WORKERS: usize = 128;
const FRAGMENT_MEMORY: std::ops::RangeInclusive<u64> = 1 << 18..=1 << 30;
const MAX_FILE: u64 = 1 << 20;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub workers: Option<usize>,
    pub cores: Vec<usize>,
    pub seed: Option<u64>,
    pub model: Option<PathBuf>,
    pub labels: Option<bool>,
    pub decap: Decap,
    pub replay: Replay,
    pub live: Live,
    pub firewall: Firewall,
    pub control: super::control::Section,
    pub table: Table,
    pub cache: cache::Settings,
    pub classifier: classify::Settings,
    pub timeouts: Timeouts,
    pub output: super::exports::Settings,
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
    pub sides: Vec<Side>,
    pub dedup: Option<Span>,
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
            fragment_memory: Count(engine::FRAGMENT_MEMORY as u64),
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
    pub fn load(path: &Path) -> Result<Self> {
        let text = read_text(path).with_context(|| format!("cannot read {}", path.display()))?;
        let text = text.strip_prefix('\u{feff}').unwrap_or(&text);
        let mut config: Self = toml::from_str(text).map_err(|error| explain(path, text, &error))?;
        config.validate().with_context(|| path.display().to_string())?;
        config.anchor(path.parent().unwrap_or(Path::new("")));
        config.path = Some(path.into());
        Ok(config)
    }

    pub fn is_named_by(path: &Path) -> bool {
        path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"))
    }

    pub fn sides(&self) -> Result<Sides> {
        Ok(Sides::new(&self.replay.sides).map_err(anyhow::Error::msg)?.inside(self.decap))
    }

    pub fn keying(&self, is_live: bool) -> Keying {
        Keying {
            vlan: self.table.vlan_in_key,
            offloaded_lengths: !is_live,
            decap: self.decap,
            tunnel_id: self.table.tunnel_id_in_key,
            tunnel_checksums: self.firewall.rules.is_some() && self.firewall.checksums.unwrap_or(is_live),
        }
    }

    /// A port with no name of its own has its interface's, or is `port0` or `port1`.
    pub fn port_names(&self) -> Result<Vec<String>> {
        let name = |(index, port): (usize, &String)| {
            split_port(port).0.or(bare_interface(port)).map_or(format!("port{index}"), String::from)
        };
        let names: Vec<_> = self.live.ports.iter().enumerate().map(name).collect();
        ensure!(names.len() <= 2, "there are {} ports, and flowcache takes one or two", names.len());
        ensure!(names.len() < 2 || names[0] != names[1], "both ports are named {}", names[0]);
        Ok(names)
    }

    pub fn workers(&self) -> usize {
        self.workers.unwrap_or(self.cores.len().max(1))
    }

    pub fn validate(&self) -> Result<()> {
        let (workers, flows) = (self.workers(), self.table.max_flows.0);
        ensure!((1..=MAX_WORKERS).contains(&workers), "workers is {workers}, but must be from 1 to {MAX_WORKERS}");
        ensure!(FLOWS.contains(&flows), "max_flows is {flows}, but must be from {} to {}", FLOWS.start(), FLOWS.end());
        let memory = self.firewall.fragment_memory.0;
        ensure!(FRAGMENT_MEMORY.contains(&memory), "fragment_memory is {memory}, but must be from 256Ki to 1Gi");
        self.sides()?;
        self.port_names()?;
        self.output.validate()?;
        self.monitoring.validate()?;
        self.cache.validate()?;
        self.classifier.validate()
    }

    /// What needs two settings to agree. A flag may give one of them, so loading a file does not ask this.
    pub fn validate_pairs(&self) -> Result<()> {
        let (firewall, snapshot) = (&self.firewall, &self.snapshot);
        let needs_rules = firewall.dry_run || firewall.non_ip == NonIp::Drop || !firewall.host.is_empty();
        ensure!(
            !needs_rules || firewall.rules.is_some(),
            "--dry-run, --host and --non-ip need --rules, or `rules` under [firewall]"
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

    fn anchor(&mut self, folder: &Path) {
        let optional =
            [&mut self.model, &mut self.firewall.rules, &mut self.classifier.chatcache.index].into_iter().flatten();
        let outputs = self.output.paths_mut().chain(self.monitoring.paths_mut()).chain(&mut self.control.socket);
        let outputs = outputs.chain(&mut self.snapshot.file);
        for path in optional.chain(outputs).chain(&mut self.replay.files).filter(|path| path.as_os_str() != "-") {
            *path = folder.join(&path);
        }
    }
}

/// A port's name, if it has one, and its device.
pub fn split_port(port: &str) -> (Option<&str>, &str) {
    let is_name =
        |name: &str| !name.is_empty() && name.chars().all(|letter| letter.is_alphanumeric() || "_-.".contains(letter));
    match port.split_once('=') {
        Some((name, device)) if is_name(name) => (Some(name), device),
        _ => (None, port),
    }
}

fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    std::io::Read::read_to_end(&mut std::io::Read::take(std::fs::File::open(path)?, MAX_FILE + 1), &mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE, "it is over 1 MiB, so it is not a configuration");
    ensure!(!bytes.contains(&0), "it is not UTF-8 text");
    // An accent in a comment, saved in some other encoding, is no reason to refuse the file.
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// The file, line and column, and what is wrong there.
fn explain(path: &Path, text: &str, error: &toml::de::Error) -> anyhow::Error {
    let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or(text);
    let (line, column) =
        (before.split('\n').count(), before.chars().rev().take_while(|&letter| letter != '\n').count() + 1);
    let message = error.message().trim_end();
    let message = match message.rsplit_once(", expected ") {
        Some((found, wanted)) => match suggestion(found, wanted) {
            Some(suggestion) => format!("{found}; {suggestion}"),
            None => format!("{found}, expected {}", plain_name(wanted)),
        },
        None => message.into(),
    };
    anyhow!("{}:{line}:{column}: {}", path.display(), message.replace("unknown field", "unknown key"))
}

fn quoted(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

/// For a misplaced key its section, and for a misspelt name the one that was probably meant.
fn suggestion(found: &str, wanted: &str) -> Option<String> {
    let written = quoted(found).next().filter(|_| found.starts_with("unknown"))?.to_lowercase();
    let scored = quoted(wanted).map(|name| (strsim::jaro_winkler(&written, name), name));
    let likely = scored.filter(|&(score, _)| score > 0.8).max_by(|one, other| one.0.total_cmp(&other.0));
    let homes = if found.starts_with("unknown field") { homes_of(&written, "") } else { Vec::new() };
    match likely {
        Some((_, name)) => Some(format!("did you mean `{name}`?")),
        None => (!homes.is_empty()).then(|| format!("it belongs {}", homes.join(" or "))),
    }
}

/// The places within `section` that have this key. Serde lists a section's keys when it meets an unknown one.
fn homes_of(key: &str, section: &str) -> Vec<String> {
    let refusal = toml::from_str::<Config>(&format!("{section}0 = 0")).err();
    let keys = refusal.as_ref().and_then(|error| error.message().strip_prefix("unknown field `0`")).unwrap_or("");
    let place = section.strip_suffix('.').map_or("above the first section".into(), |name| format!("under [{name}]"));
    let here = quoted(keys).any(|name| name == key).then_some(place);
    here.into_iter().chain(quoted(keys).flat_map(|name| homes_of(key, &format!("{section}{name}.")))).collect()
}

/// Serde names Rust's types.
fn plain_name(wanted: &str) -> &str {
    match wanted {
        "a sequence" => "a list in square brackets",
        "a boolean" => "true or false",
        "usize" | "u64" => "a whole number",
        "u32" => "a whole number up to 4294967295",
        "u16" => "a whole number up to 65535",
        "f32" | "f64" => "a number",
        _ if wanted.starts_with("struct ") => "a section with keys of its own",
        _ => wanted,
    }
}
