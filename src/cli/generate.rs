//! `flowcache gen`: writes traffic for experiments.

use std::io;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::ValueEnum;
use fastrand::Rng;
use flowcache_base::units::Count;
use flowcache_io::capture::{Format, Reader, Writer};
use flowcache_io::output::Output;
use flowcache_lab::generate::amplify::Overlay;
use flowcache_lab::generate::flows::{Flows, Population};
use flowcache_lab::generate::one_off::{Kind, OneOff};
use flowcache_lab::generate::popularity::{Catalogue, Requests};
use flowcache_lab::generate::{self, Blend, Limits, Mix, Paced, Pattern, Source};
use indicatif::HumanCount;
use log::{info, warn};

use super::output::bad_usage;

const MAX_FLOWS: u64 = 50_000_000;
const MAX_COPIES: u64 = 1 << 16;
const MADE_UP: &str = "Made-up traffic";
const MIXING: &str = "Mixing";

const EXAMPLES: &str = "\
Examples:
  flowcache gen --amplify 64 office.pcap --snap 64 --out dense.pcap
  flowcache gen office.pcap --mix syn-flood --share 0.5 --out attacked.pcap
  flowcache gen --traffic zipf --flows 100k --tcp 0.8 --ipv6 0.2 --out web.pcap
  flowcache gen --traffic even --flows 1M --packets 10M --out - | flowcache replay -
  flowcache gen --traffic popularity --out requests.csv";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group(clap::ArgGroup::new("base").required(true).args(["trace", "traffic"])))]
pub struct Args {
    /// A capture to start from, a folder of them, or - for standard input
    trace: Option<PathBuf>,
    /// Overlay this many time-shifted copies of the trace, each with its own addresses
    #[arg(long, value_name = "N", conflicts_with = "traffic", value_parser = count::<1, MAX_COPIES>)]
    amplify: Option<u64>,
    /// The file to write: pcap, or by its name .pcapng or .csv; - for standard output
    #[arg(long, short, value_name = "OUT.pcap")]
    out: PathBuf,
    /// Stop after this many [default: all of a trace; else 1M, or 4 a flow for even, or 2M for popularity]
    #[arg(long, value_name = "N", value_parser = count::<1, { u64::MAX }>)]
    packets: Option<u64>,
    /// Keep only this much of each frame
    #[arg(long, value_name = "BYTES", value_parser = count::<1, { u64::MAX }>)]
    snap: Option<u64>,
    /// The same seed gives the same file
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,

    /// Make traffic up, in place of a trace
    #[arg(long, value_name = "KIND", help_heading = MADE_UP)]
    traffic: Option<Traffic>,
    /// Flows at any one time [default: 10k]
    #[arg(long, value_name = "N", value_parser = count::<1, MAX_FLOWS>, help_heading = MADE_UP)]
    flows: Option<u64>,
    /// Of Zipf's law; 0 favours no flow [default: 1, or 0.8 for popularity]
    #[arg(long, value_name = "X", value_parser = exponent, help_heading = MADE_UP)]
    exponent: Option<f64>,
    /// The chance, at each packet, that a flow ends and is replaced [default: 0.01, or 0 for even]
    #[arg(long, value_name = "SHARE", value_parser = share, help_heading = MADE_UP)]
    churn: Option<f64>,
    /// The share of flows that are TCP, not UDP [default: 0]
    #[arg(long, value_name = "SHARE", value_parser = share, help_heading = MADE_UP)]
    tcp: Option<f64>,
    /// The share of flows that are IPv6 [default: 0]
    #[arg(long, value_name = "SHARE", value_parser = share, help_heading = MADE_UP)]
    ipv6: Option<f64>,
    /// The length of frames with data, or a range such as 60-1514 [default: 60]
    #[arg(long, value_name = "BYTES", value_parser = sizes, help_heading = MADE_UP)]
    size: Option<[u16; 2]>,
    /// Packets a second [default: 10M, or 1k for popularity]
    #[arg(long, value_name = "PPS", value_parser = count::<1, 1_000_000_000>, help_heading = MADE_UP)]
    rate: Option<u64>,

    /// Mix in made-up traffic of any kind but popularity
    #[arg(long, value_name = "KIND", hide_possible_values = true, help_heading = MIXING)]
    mix: Option<Traffic>,
    /// Its share of the packets [default: 0.5]
    #[arg(long, value_name = "SHARE", requires = "mix", value_parser = share, help_heading = MIXING)]
    share: Option<f64>,
    /// Let this many packets pass before it starts [default: 0]
    #[arg(long, value_name = "N", requires = "mix", value_parser = count::<0, { u64::MAX }>, help_heading = MIXING)]
    after: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Traffic {
    /// Two-way flows that come and go, a few of them with most of the packets
    Zipf,
    /// Two-way flows that all open first, then share the packets evenly at random
    Even,
    /// Nothing but first packets
    NewFlows,
    /// One host sends a SYN to each host and port of a network
    Scan,
    /// SYNs from forged sources to one server
    SynFlood,
    /// UDP from forged sources to one server
    UdpFlood,
    /// The popularity paper's synthetic requests
    Popularity,
}

fn count<const LEAST: u64, const MOST: u64>(text: &str) -> Result<u64, String> {
    match text.parse()? {
        Count(count) if count < LEAST => Err(format!("give at least {LEAST}")),
        Count(count) if count > MOST => Err(format!("give at most {}", HumanCount(MOST))),
        Count(count) => Ok(count),
    }
}

fn share(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|share| (0.0..=1.0).contains(share)).ok_or("give a fraction from 0 to 1")
}

fn exponent(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|exponent| (0.0..=10.0).contains(exponent)).ok_or("give a number from 0 to 10")
}

fn sizes(text: &str) -> Result<[u16; 2], String> {
    let (least, most) = text.split_once('-').unwrap_or((text, text));
    let sizes = [count::<60, 9216>(least)? as u16, count::<60, 9216>(most)? as u16];
    if sizes.is_sorted() { Ok(sizes) } else { Err("give the smaller size first".into()) }
}

impl Args {
    fn is_csv(&self) -> bool {
        self.out.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("csv"))
    }

    /// A flag that would do nothing is a mistake.
    fn check_flags_apply(&self) -> Result<()> {
        use Traffic::*;
        let flags: [(&str, bool, &[Traffic]); 6] = [
            ("flows", self.flows.is_some(), &[Zipf, Even, Popularity]),
            ("exponent", self.exponent.is_some(), &[Zipf, Popularity]),
            ("churn", self.churn.is_some(), &[Zipf, Even]),
            ("tcp", self.tcp.is_some(), &[Zipf, Even, NewFlows]),
            ("ipv6", self.ipv6.is_some(), &[Zipf, Even, NewFlows, Scan, SynFlood, UdpFlood]),
            ("size", self.size.is_some(), &[Zipf, Even, NewFlows, UdpFlood]),
        ];
        let is_used = |kind: &Traffic| [self.traffic, self.mix].contains(&Some(*kind));
        let Some((flag, _, kinds)) = flags.iter().find(|(_, is_given, kinds)| *is_given && !kinds.iter().any(is_used))
        else {
            return Ok(());
        };
        let names: Vec<_> =
            kinds.iter().filter_map(|kind| Some(kind.to_possible_value()?.get_name().to_owned())).collect();
        Err(bad_usage(format!("--{flag} applies only to these kinds of traffic: {}", names.join(", "))))
    }

    fn check(&self) -> Result<()> {
        use Traffic::*;
        let is_popularity = self.traffic == Some(Popularity);
        let is_two_way = |kind| matches!(kind, Some(Zipf | Even));
        let is_alike =
            self.mix.is_some() && (self.mix == self.traffic || is_two_way(self.mix) && is_two_way(self.traffic));
        let is_compressed = self.out.extension().is_some_and(|extension| extension == "gz" || extension == "zst");
        let mistakes = [
            (self.rate.is_some() && self.traffic.is_none(), "a trace keeps its own times, so --rate needs --traffic"),
            (self.mix == Some(Popularity), "popularity keeps its own times, so it cannot be mixed in"),
            (is_alike, "--mix needs another kind of traffic than --traffic, or they would share their flows"),
            (self.share == Some(1.0), "--share must be below 1; for that traffic alone, use --traffic"),
            (is_popularity && self.flows == Some(1), "popularity has two classes, so it needs at least 2 flows"),
            (is_compressed, "gen does not compress; pipe it, as in `--out - | zstd -o FILE`"),
            (
                self.is_csv() && (!is_popularity || self.mix.is_some() || self.snap.is_some()),
                "a .csv holds only `--traffic popularity`, with no --mix or --snap",
            ),
        ];
        match mistakes.iter().find(|(is_made, _)| *is_made) {
            Some((_, message)) => Err(bad_usage(*message)),
            None => self.check_flags_apply(),
        }
    }

    fn flows(&self) -> usize {
        self.flows.map_or(Catalogue::PAPER.contents, |flows| flows as usize)
    }

    fn limits(&self) -> Limits {
        let default = match self.traffic {
            None => u64::MAX,
            Some(Traffic::Popularity) => 2_000_000,
            Some(Traffic::Even) => 1_000_000.max(4 * self.flows() as u64),
            Some(_) => 1_000_000,
        };
        Limits { packets: self.packets.unwrap_or(default), snap: self.snap.map_or(usize::MAX, |snap| snap as usize) }
    }

    fn requests(&self, random: Rng) -> Requests {
        let catalogue = Catalogue {
            contents: self.flows(),
            exponent: self.exponent.unwrap_or(Catalogue::PAPER.exponent),
            requests_per_second: self.rate.unwrap_or(Catalogue::PAPER.requests_per_second),
        };
        Requests::new(catalogue, random)
    }

    /// `None` for popularity, which has its own times.
    fn pattern(&self, kind: Traffic, random: Rng) -> Option<Box<dyn Pattern>> {
        let (tcp, ipv6) = (self.tcp.unwrap_or(0.0), self.ipv6.unwrap_or(0.0));
        let blend = Blend { tcp, ipv6, sizes: self.size.unwrap_or([60; 2]) };
        let population =
            |exponent, churn| Population { flows: self.flows(), exponent, churn: self.churn.unwrap_or(churn) };
        Some(match kind {
            Traffic::Zipf => Box::new(Flows::new(population(self.exponent.unwrap_or(1.0), 0.01), blend, random)),
            Traffic::Even => Box::new(Flows::new(population(0.0, 0.0), blend, random).opened_first()),
            Traffic::NewFlows => Box::new(OneOff::new(Kind::NewFlows, blend, random)),
            Traffic::Scan => Box::new(OneOff::new(Kind::Scan, blend, random)),
            Traffic::SynFlood => Box::new(OneOff::new(Kind::SynFlood, blend, random)),
            Traffic::UdpFlood => Box::new(OneOff::new(Kind::UdpFlood, blend, random)),
            Traffic::Popularity => return None,
        })
    }

    fn made_up(&self, random: Rng) -> Box<dyn Source> {
        match self.traffic.and_then(|kind| self.pattern(kind, random.clone())) {
            Some(pattern) => Box::new(Paced::new(pattern, self.rate.unwrap_or(10_000_000))),
            None => Box::new(self.requests(random)),
        }
    }

    fn mix(&self) -> Option<Mix> {
        let mut random = Rng::with_seed(self.seed).fork();
        let pattern = self.pattern(self.mix?, random.fork())?;
        Some(Mix::new(pattern, self.share.unwrap_or(0.5), self.after.unwrap_or(0), random))
    }
}

pub fn run(args: Args) -> Result<()> {
    args.check()?;
    match write(&args).map(|report| info!("{report}")) {
        // Whoever was reading has seen enough.
        Err(error) if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) => Ok(()),
        written => written,
    }
}

/// Returns a line about what was written.
fn write(args: &Args) -> Result<String> {
    let mut output = Output::create(&args.out, args.trace.as_slice())?;
    let (limits, random) = (args.limits(), Rng::with_seed(args.seed));
    if args.is_csv() {
        args.requests(random).write_csv(limits.packets, &mut output)?;
        output.commit()?;
        return Ok(format!("wrote {} requests", HumanCount(limits.packets)));
    }
    let mut writer = Writer::with_format(output, Format::for_path(&args.out));
    let mut play = |source: &mut dyn Source| generate::write(source, args.mix(), limits, &mut writer);
    let packets = match &args.trace {
        None => play(&mut *args.made_up(random))?,
        Some(path) => {
            let mut trace = Reader::open(args.trace.as_slice())?;
            let packets = match args.amplify {
                None | Some(1) => play(&mut trace)?,
                Some(copies) => {
                    let overlay = Overlay::new(&mut trace, copies as usize, limits.snap, random);
                    play(&mut overlay.with_context(|| format!("cannot amplify {}", path.display()))?)?
                }
            };
            trace.warnings().iter().for_each(|warning| warn!("{warning}"));
            packets
        }
    };
    writer.finish()?.commit()?;
    Ok(format!("wrote {} packets, marked as derived", HumanCount(packets)))
}
