//! `flowcache doctor`: says whether this machine is ready for live ports. It only reads.

mod binding;
mod cores;
mod finding;
mod gateway;
mod machine;
mod memory;
mod permissions;
mod pmd;
mod ports;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use flowcache_base::text::printable;
use flowcache_io::live::kind::Kind;
use serde_json::json;

use super::flags::{set, set_list};
use super::output::{bad_usage, print_result};
use crate::config::Config;
use finding::{Finding, Run, Status};
use machine::Machine;

#[derive(clap::Args)]
pub struct Args {
    /// Check for the ports, cores and sizes of this configuration [default: for any port]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check for this port, written as for `run`
    #[arg(long = "port", value_name = "[NAME=]DEVICE")]
    ports: Vec<String>,
    /// Check for a gateway, and say what it would leave to Linux
    #[arg(long)]
    route: bool,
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

pub fn run(args: Args) -> Result<()> {
    let mut config = Config::load(args.config.as_deref())?;
    set_list(&mut config.live.ports, &args.ports);
    set(&mut config.workers, args.workers);
    set_list(&mut config.cores, &args.cores);
    config.live.route |= args.route;
    config.validate().and_then(|()| config.validate_gateway()).map_err(bad_usage)?;
    let options = config.port_options()?;
    let kinds = options.ports.iter().flat_map(|port| Kind::read(port)).collect();
    let (run, machine) = (Run { config, options, kinds }, Machine::at(&args.root)?);
    let checks = [
        build,
        ports::check,
        gateway::check,
        binding::check,
        pmd::check,
        memory::check,
        cores::check,
        permissions::check,
    ];
    let findings: Vec<_> = checks.into_iter().flat_map(|check| check(&machine, &run)).collect();
    let count = |status| findings.iter().filter(|finding| finding.status == status).count();
    let (problems, warnings) = (count(Status::Problem), count(Status::Warning));
    let report = json!({"problems": problems, "warnings": warnings, "findings": findings});
    print_result(args.json, &report, findings.iter().map(text).collect::<String>())?;
    ensure!(problems == 0, "{problems} {} in the way", if problems == 1 { "problem stands" } else { "problems stand" });
    Ok(())
}

fn build(_: &Machine, run: &Run) -> Vec<Finding> {
    let fix = "sudo apt-get install libdpdk-dev pkg-config && cargo install --path . --features dpdk";
    let needs_dpdk = run.is_survey() || run.kinds.iter().any(|kind| !matches!(kind, Kind::Interface(_)));
    vec![match cfg!(feature = "dpdk") {
        true => Finding::ok("build", "this flowcache has DPDK"),
        false if !needs_dpdk => Finding::ok("build", "these ports need no DPDK"),
        false => {
            run.severity().found("build", "this flowcache has no DPDK, so its ports must be Linux interfaces", fix)
        }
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
