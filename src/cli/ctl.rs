//! `flowcache ctl`: reads and steers a running flowcache.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use flowcache_base::text::{printable, printable_json};
use flowcache_base::units::{Count, Span};
use flowcache_export::explain::Filter;
use flowcache_runtime::control::Client;
use flowcache_runtime::control::reply::{ChangedSet, FlowRow, Flows, Killed, Listing, Reloaded, Saved, SetRow};
use flowcache_runtime::control::request::{DEFAULT_FLOWS, Elements, MAX_REQUEST, Request, Sort, too_long};
use indicatif::{DecimalBytes, HumanCount};
use log::warn;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::output::{bad_usage, print};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    /// The socket that flowcache listens on [default: /run/flowcache/control.sock, or else that of the only `run`]
    #[arg(long, value_name = "PATH", global = true)]
    control: Option<PathBuf>,
    /// Print the answer as JSON
    #[arg(long, global = true)]
    json: bool,
    /// Give up if flowcache does not answer within this time [default: 2m, or 8s if it is frozen]
    #[arg(long, value_name = "TIME", global = true)]
    timeout: Option<Span>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the figures so far, with each rule's hits
    Stats,
    /// List open flows
    Flows {
        /// Such as 'host 10.0.0.5 and port 443', where `src` is the client [default: all]
        filter: Vec<String>,
        /// Put the flows with the most of this first
        #[arg(long, value_enum, default_value_t)]
        sort: Sort,
        /// List at most this many [default: 20]
        #[arg(long, value_name = "N")]
        limit: Option<Count>,
    },
    /// End open flows, so that their next packets meet the rules afresh
    Kill {
        /// As for `flows`
        #[arg(required = true)]
        filter: Vec<String>,
    },
    /// Read the rules again, or others in their place
    Reload {
        file: Option<PathBuf>,
        /// Bring the old rules back unless `ctl confirm` comes within this time, such as 60s
        #[arg(long, value_name = "TIME")]
        rollback_after: Option<Span>,
        /// Undo what `ctl set` and packets have done to sets, and reset quotas
        #[arg(long)]
        reset_sets: bool,
    },
    /// Keep the rules of `reload --rollback-after`
    Confirm,
    /// List or change the elements of a named set or map
    #[command(subcommand)]
    Set(SetCommand),
    /// Read the model again, or another in its place
    Model { file: Option<PathBuf> },
    /// Save the open flows and what the caches have learned
    Snapshot { file: Option<PathBuf> },
}

#[derive(clap::Subcommand)]
enum SetCommand {
    /// List a set's elements, or without a name the sets
    List { set: Option<String> },
    /// Add elements
    Add(ElementArgs),
    /// Remove elements
    #[command(visible_alias = "remove")]
    Delete(ElementArgs),
    /// Remove every element
    Flush { set: String },
}

#[derive(clap::Args)]
struct ElementArgs {
    /// Its name, or where that is not enough 'FAMILY TABLE NAME'
    set: String,
    /// As in nftables: 10.0.0.5, 10.1.0.0/16, '10.0.0.5 . 443' or '10.0.0.5 : drop'. `timeout 1h` after one has it expire
    #[arg(value_name = "ELEMENT", required_unless_present = "file")]
    elements: Vec<String>,
    /// Take the elements from a file, one to a line (- for standard input)
    #[arg(long, conflicts_with = "elements")]
    file: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    args.show(&args.request()?)
}

impl Args {
    fn request(&self) -> Result<Request> {
        // The server has a working directory of its own.
        let absolute = |file: &Option<PathBuf>| file.as_deref().map(std::path::absolute).transpose();
        Ok(match &self.command {
            Command::Stats => Request::Stats { text: !self.json },
            Command::Flows { filter, sort, limit } => Request::Flows {
                filter: (!filter.is_empty()).then(|| checked_filter(filter)).transpose()?,
                sort: *sort,
                limit: Some(limit.map_or(DEFAULT_FLOWS, |limit| limit.0 as usize)),
            },
            Command::Kill { filter } => Request::Kill { filter: checked_filter(filter)? },
            Command::Reload { file, rollback_after, reset_sets } => Request::Reload {
                file: absolute(file)?,
                rollback_after_ms: rollback_after.map(|span| span.0.div_ceil(1_000_000)),
                reset_sets: *reset_sets,
            },
            Command::Confirm => Request::Confirm {},
            Command::Set(SetCommand::List { set }) => {
                set.clone().map_or(Request::Sets {}, |set| Request::ListSet { set })
            }
            Command::Set(SetCommand::Add(elements)) => Request::AddElements(elements.read()?),
            Command::Set(SetCommand::Delete(elements)) => Request::DeleteElements(elements.read()?),
            Command::Set(SetCommand::Flush { set }) => Request::FlushSet { set: set.clone() },
            Command::Model { file } => Request::Model { file: absolute(file)? },
            Command::Snapshot { file } => Request::Snapshot { file: absolute(file)? },
        })
    }

    fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        Client::connect(self.control.as_deref(), self.timeout.map(|span| Duration::from_nanos(span.0)))?.ask(request)
    }

    fn show(&self, request: &Request) -> Result<()> {
        let text = match request {
            Request::Flows { .. } if self.json => return print_in_parts(flows_json(self.ask(request)?)),
            _ if self.json => return print(format!("{}\n", self.ask::<Json>(request)?.0)),
            Request::Stats { .. } | Request::Top { .. } => self.ask(request)?,
            Request::Flows { .. } => return print_in_parts(flow_table(self.ask(request)?)),
            Request::Kill { .. } => format!("killed {}\n", counted(self.ask::<Killed>(request)?.killed, "flow")),
            Request::Reload { .. } => reloaded(self.ask(request)?),
            Request::Confirm {} => self.ask::<Value>(request).map(|_| "confirmed: the rules stay\n".into())?,
            Request::Sets {} => set_table(&self.ask::<Vec<_>>(request)?),
            Request::ListSet { .. } => self.ask::<Listing>(request)?.elements.into_iter().map(|it| it + "\n").collect(),
            Request::AddElements(_) | Request::DeleteElements(_) | Request::FlushSet { .. } => {
                let ChangedSet { row: SetRow { set, elements, .. }, warnings, .. } = self.ask(request)?;
                warnings.iter().for_each(|warning| warn!("{warning}"));
                format!("{set} now has {}\n", counted(elements, "element"))
            }
            Request::Model { .. } => self.ask::<Value>(request).map(|_| "the model is loaded\n".into())?,
            Request::Snapshot { .. } => format!("saved {}\n", printable(&self.ask::<Saved>(request)?.file)),
        };
        print(text)
    }
}

impl ElementArgs {
    fn read(&self) -> Result<Elements> {
        let set = self.set.clone();
        let Some(path) = &self.file else {
            return Ok(Elements { set, elements: join_elements(&self.elements), source: None });
        };
        let source = if path == Path::new("-") { "standard input".into() } else { printable(&path.to_string_lossy()) };
        let elements = read_text(path).with_context(|| format!("cannot read {source}"))?;
        Ok(Elements { set, elements, source: Some(source) })
    }
}

/// Each argument is an element, but for an option and its time, which belong to the element before them.
fn join_elements(arguments: &[String]) -> String {
    let is_option = |word: Option<&str>| matches!(word, Some("timeout" | "expires"));
    let mut text = String::new();
    for argument in arguments {
        let goes_on = is_option(argument.split_whitespace().next()) || is_option(text.split_whitespace().next_back());
        text += if text.is_empty() {
            ""
        } else if goes_on {
            " "
        } else {
            ", "
        };
        text += argument;
    }
    text
}

fn read_text(path: &Path) -> Result<String> {
    let input: Box<dyn Read> =
        if path == Path::new("-") { Box::new(std::io::stdin()) } else { Box::new(std::fs::File::open(path)?) };
    let mut bytes = Vec::new();
    input.take(MAX_REQUEST as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= MAX_REQUEST, too_long());
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

fn checked_filter(words: &[String]) -> Result<String> {
    let text = words.join(" ");
    text.parse::<Filter>().map_err(|why| bad_usage(printable(&why)))?;
    Ok(text)
}

/// So that a long listing is not held a second time.
fn print_in_parts(mut parts: impl Iterator<Item = String>) -> Result<()> {
    loop {
        match parts.by_ref().take(256).collect::<String>() {
            text if text.is_empty() => return Ok(()),
            text => print(text)?,
        }
    }
}

/// A value as text, which takes far less memory than its tree.
#[derive(Deserialize)]
#[serde(try_from = "Value")]
struct Json(Box<str>);

impl TryFrom<Value> for Json {
    type Error = serde_json::Error;

    fn try_from(value: Value) -> serde_json::Result<Self> {
        printable_json(&value).map(|text| Self(text.into()))
    }
}

fn flows_json(Flows { matched, flows }: Flows<Vec<Json>>) -> impl Iterator<Item = String> {
    let rows =
        flows.into_iter().enumerate().map(|(index, row)| format!("{}{}", if index == 0 { "" } else { "," }, row.0));
    ["{\"flows\":[".into()].into_iter().chain(rows).chain([format!("],\"matched\":{matched}}}\n")])
}

fn counted(count: u64, thing: &str) -> String {
    format!("{} {thing}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

fn reloaded(Reloaded { file, warnings, rollback_in_seconds }: Reloaded) -> String {
    warnings.iter().for_each(|warning| warn!("{warning}"));
    let trial = |left| format!("the old rules come back in {left:.0} s, unless you run `flowcache ctl confirm`\n");
    format!("reloaded {}\n{}", printable(&file), rollback_in_seconds.map(trial).unwrap_or_default())
}

fn set_table(sets: &[SetRow]) -> String {
    let row = |set: &SetRow| {
        let note = if set.changed { "changed since it was loaded" } else { "" };
        Row::new(&[set.set.clone(), set.kind.clone(), HumanCount(set.elements).to_string(), note.into()])
    };
    table(&["SET", "TYPE", ">ELEMENTS", ""], sets.iter().map(row).collect()).collect()
}

impl From<FlowRow> for Row {
    fn from(flow: FlowRow) -> Self {
        let ([client, server], [snat, dnat]) = (flow.ends(), flow.translated_ends());
        let rule = flow.rule.as_deref().and_then(|place| place.rsplit('/').next());
        let comment = flow.comment.as_ref().map(|comment| format!("\"{comment}\""));
        let verdict: Vec<_> = [flow.action.as_deref(), rule, comment.as_deref()].into_iter().flatten().collect();
        Self::new(&[
            flow.proto.clone(),
            client,
            server,
            snat,
            dnat,
            flow.vlan.iter().map(u16::to_string).collect::<Vec<_>>().join("."),
            flow.tunnel.clone().unwrap_or_default(),
            flow.state.clone(),
            HumanCount(flow.packets()).to_string(),
            DecimalBytes(flow.bytes()).to_string(),
            if flow.pkts_dropped == 0 { String::new() } else { HumanCount(flow.pkts_dropped).to_string() },
            age(flow.age),
            flow.application(),
            flow.server_name.clone().unwrap_or_default(),
            verdict.join(" "),
        ])
    }
}

fn flow_table(Flows { matched, flows }: Flows<Vec<Row>>) -> impl Iterator<Item = String> {
    let headings = &[
        "PROTO", "CLIENT", "SERVER", "SNAT", "DNAT", "VLAN", "TUNNEL", "STATE", ">PACKETS", ">BYTES", ">DROPS", ">AGE",
        "APP", "NAME", "VERDICT",
    ];
    let listed = if flows.len() as u64 == matched { String::new() } else { format!("{} of ", flows.len()) };
    table(headings, flows).chain([format!("{listed}{}\n", counted(matched, "flow"))])
}

/// In its two largest units.
pub fn age(seconds: f64) -> String {
    match seconds as u64 {
        whole @ ..60 => format!("{whole}s"),
        whole @ ..3600 => format!("{}m{:02}s", whole / 60, whole % 60),
        whole @ ..86_400 => format!("{}h{:02}m", whole / 3600, whole / 60 % 60),
        whole => format!("{}d{:02}h", whole / 86_400, whole / 3600 % 24),
    }
}

/// A table's printable cells, with tabs between them.
#[derive(Deserialize)]
#[serde(from = "FlowRow")]
struct Row(String);

impl Row {
    fn new(cells: &[String]) -> Self {
        Self(cells.iter().map(|cell| printable(cell)).collect::<Vec<_>>().join("\t"))
    }
}

/// Its lines. A heading that starts with `>` aligns its column to the right. Empty columns are left out.
fn table(headings: &[&str], rows: Vec<Row>) -> impl Iterator<Item = String> {
    let titles: Vec<String> = headings.iter().map(|heading| heading.trim_start_matches('>').into()).collect();
    let mut widths = vec![0; headings.len()];
    for row in &rows {
        for ((width, cell), title) in widths.iter_mut().zip(row.0.split('\t')).zip(&titles) {
            if !cell.is_empty() {
                *width = cell.chars().count().max(title.len()).max(*width);
            }
        }
    }
    let line = move |row: Row| {
        let cell = |((cell, &width), heading): ((&str, &usize), &&str)| match heading.starts_with('>') {
            _ if width == 0 => String::new(),
            true => format!("{cell:>width$}  "),
            false => format!("{cell:<width$}  "),
        };
        row.0.split('\t').zip(&widths).zip(headings).map(cell).collect::<String>().trim_end().to_owned() + "\n"
    };
    (!rows.is_empty()).then(|| Row::new(&titles)).into_iter().chain(rows).map(line)
}
