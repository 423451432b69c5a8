//! `flowcache doctor`: says whether this machine is ready for live ports. It only reads.

mod cores;
mod machine;
mod memory;
mod permissions;
mod ports;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use flowcache_export::terminal::{printable, printable_json};
use flowcache_io::dpdk::Options;
use flowcache_io::dpdk::kind::Kind;
use serde::Serialize;
use serde_json::json;

use super::config::Config;
use super::dataplane::{set, set_list};
use super::{print, run::port_options, usage_error};
use machine::Machine;

#[derive(clap::Args)]
pub struct Args {
    /// Check for the ports, cores and sizes of this configuration [default: for any port]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check for this port, written as for `run`
    #[arg(long = "port", value_name = "[NAME=]DEVICE")]
    ports: Vec<String>,
    /// Check for this many poll loops [default: 1]
    #[arg(long, value_name = "N")]
    workers: Option<usize>,
    /// Check for workers on these cores, such as 2,3
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    cores: Vec<usize>,
    /// Read sys, proc, dev and etc under this folder, such as a copy from another machine
    #[arg(long, value_name = "FOLDER", default_value = "/")]
    root: PathBuf,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

/// The run that the machine should be ready for.
struct Wish {
    config: Config,
    options: Options,
    /// The ports whose text makes sense.
    kinds: Vec<Kind>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Status {
    Ok,
    /// The run would start, but not do its best.
    Warning,
    Problem,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    status: Status,
    message: String,
    /// A shell command.
    #[serde(skip_serializing_if = "Option::is_none")]
    fix: Option<String>,
}

impl Finding {
    fn ok(check: &'static str, message: impl Into<String>) -> Self {
        Self { check, status: Status::Ok, message: message.into(), fix: None }
    }
}

impl Status {
    fn found(self, check: &'static str, message: impl Into<String>, fix: impl Into<String>) -> Finding {
        Finding { check, status: self, message: message.into(), fix: Some(fix.into()) }
    }
}

impl Wish {
    fn new(args: &Args) -> Result<Self> {
        let mut config = args.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
        set_list(&mut config.live.ports, &args.ports);
        set(&mut config.workers, args.workers);
        set_list(&mut config.cores, &args.cores);
        config.validate().map_err(|error| usage_error(format!("{error:#}")))?;
        let options = port_options(&config)?;
        let kinds = options.ports.iter().flat_map(|port| Kind::read(port)).collect();
        Ok(Self { config, options, kinds })
    }

    /// With no port named, we cannot know that a lack will matter.
    fn is_survey(&self) -> bool {
        self.options.ports.is_empty()
    }

    fn severity(&self) -> Status {
        if self.is_survey() { Status::Warning } else { Status::Problem }
    }

    fn pci_addresses(&self) -> impl Iterator<Item = &str> {
        self.kinds.iter().filter_map(|kind| if let Kind::Pci(address) = kind { Some(&address[..]) } else { None })
    }

    /// The command that would start the run on `cores`.
    fn command(&self, cores: &[usize]) -> String {
        let file = self.config.path.iter().map(|path| format!(" --config {}", quoted(&path.to_string_lossy())));
        let ports = self.config.live.ports.iter().map(|port| format!(" --port {}", quoted(port)));
        let mut command: String = ["flowcache run".into()].into_iter().chain(file).chain(ports).collect();
        if self.is_survey() {
            command += " --port INTERFACE";
        }
        if !cores.is_empty() {
            command += &format!(" --workers {} --cores {}", cores.len(), listed(cores));
        }
        command
    }
}

fn quoted(word: &str) -> String {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "_-.,:/=".contains(letter);
    if word.chars().all(is_plain) { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

fn listed(cores: &[usize]) -> String {
    cores.iter().map(usize::to_string).collect::<Vec<_>>().join(",")
}

pub fn run(args: Args) -> Result<()> {
    let (wish, machine) = (Wish::new(&args)?, Machine::at(&args.root)?);
    let checks = [build, ports::check, memory::check, cores::check, permissions::check];
    let findings: Vec<_> = checks.into_iter().flat_map(|check| check(&machine, &wish)).collect();
    let count = |status| findings.iter().filter(|finding| finding.status == status).count();
    let (problems, warnings) = (count(Status::Problem), count(Status::Warning));
    print(match args.json {
        true => printable_json(&json!({"problems": problems, "warnings": warnings, "findings": findings}))? + "\n",
        false => findings.iter().map(text).collect(),
    })?;
    ensure!(problems == 0, "{problems} {} in the way", if problems == 1 { "problem stands" } else { "problems stand" });
    Ok(())
}

fn build(_: &Machine, wish: &Wish) -> Vec<Finding> {
    let fix = "sudo apt-get install libdpdk-dev pkg-config && cargo install --path . --features dpdk";
    vec![match cfg!(feature = "dpdk") {
        true => Finding::ok("build", "this flowcache has DPDK"),
        false => wish.severity().found("build", "this flowcache has no DPDK, so it only replays captures", fix),
    }]
}

fn text(Finding { check, status, message, fix }: &Finding) -> String {
    let status = match status {
        Status::Ok => "ok",
        Status::Warning => "warning",
        Status::Problem => "PROBLEM",
    };
    let line = |text: String| printable(&text) + "\n";
    let fix = fix.as_ref().map(|fix| line(format!("{:21}$ {fix}", "")));
    line(format!("{status:<8} {check:<11} {message}")) + &fix.unwrap_or_default()
}
