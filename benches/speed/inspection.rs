//! What names, TCP's health and the rankings cost, on made-up web traffic with whole payloads.

use std::fs::File;
use std::io::BufWriter;

use anyhow::{Result, ensure};
use fastrand::Rng;
use flowcache_inspect::build::{client_hello, crypto, initial, question, records, server_hello};
use flowcache_io::capture::{Format, Writer};
use flowcache_packet::{Frame, SECOND, build};

use crate::bench::Bench;
use crate::samples::{Samples, in_turns};

const FLOWS: u32 = 6000;
const PASSES: u32 = 30;
/// The flows start over this long, so that each has timed out before the next pass repeats it.
const SPAN: u64 = 900 * SECOND;
const SEGMENT: usize = 1400;

pub fn run(bench: &Bench) -> Result<()> {
    println!("\nVirtual NIC, one core, inspection of whole payloads (Mpps)");
    println!("{:<36} {:<20} {:<20} on / off", "", "off", "on");
    for most_segments in [400, 20] {
        let packets = write(bench, most_segments)?;
        for (mode, flags) in [("monitor", ""), ("firewall", "--rules stateful.nft")] {
            let rates = in_turns(2, |contestant| {
                let switch = ["--no-inspect", ""][contestant];
                let run = bench.flowcache(&format!("replay web.pcap --preload --loop {PASSES} {flags} {switch}"))?;
                ensure!(run.count("/dropped")? == 0.0 && run.count("/flows")? == f64::from(FLOWS * PASSES));
                ensure!(contestant == 0 || run.count("/top/server_names/0/flows")? > 0.0);
                run.count("/mpps")
            })?;
            let ratios = Samples(rates[0].0.iter().zip(&rates[1].0).map(|(off, on)| on / off).collect());
            let name = format!("{} packets a flow, {mode}", packets / FLOWS as usize);
            println!("{name:<36} {} {} {:.2}", rates[0], rates[1], ratios.median());
        }
    }
    Ok(())
}

/// Writes `web.pcap`, and says how many packets it has.
fn write(bench: &Bench, most_segments: u32) -> Result<usize> {
    let (mut random, mut frames) = (Rng::with_seed(1), Vec::new());
    for number in 0..FLOWS {
        let times = (SECOND + random.u64(..SPAN)..).step_by(SECOND as usize / 5);
        frames.extend(times.zip(flow(number, most_segments, &mut random)));
    }
    frames.sort_by_key(|&(time, _)| time);
    let mut writer = Writer::with_format(BufWriter::new(File::create(bench.path("web.pcap"))?), Format::Pcap);
    frames.iter().try_for_each(|(time, bytes)| writer.write(&Frame::new(bytes, *time)))?;
    writer.finish()?.into_inner()?.sync_all()?;
    Ok(frames.len())
}

/// Of ten flows, four are TLS, one is HTTP, one is QUIC and four are DNS. Half of the hellos have a post-quantum key, and
/// so take two packets. A download's length is spread evenly over its logarithm.
fn flow(number: u32, most_segments: u32, random: &mut Rng) -> Vec<Vec<u8>> {
    let (kind, site) = (number % 10, random.u32(..1000));
    let (name, port) =
        (format!("www.site{site}.example"), [443, 443, 443, 443, 80, 443, 53, 53, 53, 53][kind as usize]);
    let client = format!("10.0.{}.{}:{}", random.u8(..4), random.u8(1..255), 20_000 + number);
    let ends = [&client[..], &format!("198.18.{}.{}:{port}", site / 250, 1 + site % 250)];
    let hello = client_hello(name.as_bytes(), if random.bool() { 1400 } else { 300 });
    let mut noise = [0; SEGMENT];
    random.fill(&mut noise);
    let (first, answer) = match kind {
        0..4 => (records(&hello, 1 << 14).chunks(SEGMENT).map(Vec::from).collect(), records(&server_hello(true), 99)),
        4 => {
            let request = format!("GET / HTTP/1.1\r\nHost: {name}\r\nCookie: {}\r\n\r\n", "c".repeat(300));
            (vec![request.into()], b"HTTP/1.1 200 OK\r\n\r\n".into())
        }
        5 => {
            let packet = |(part, index): (&[u8], u8)| {
                let mut frames = crypto(1100 * usize::from(index), part);
                frames.resize(1200, 0);
                initial(1, &noise[..8], &noise[..8], index, &frames)
            };
            (hello.chunks(1100).zip(0..).map(packet).collect(), noise.into())
        }
        _ => return build::exchange(ends, &[(0, &question(&name)), (1, &noise[..random.usize(60..200)])]),
    };
    let mut payloads: Vec<(usize, &[u8])> = first.iter().map(|payload: &Vec<u8>| (0, &payload[..])).collect();
    payloads.extend([(1, &answer[..]), (0, &noise[..random.usize(100..600)])]);
    let acknowledgement = &noise[..if kind == 5 { 40 } else { 0 }];
    for segment in 0..f64::from(most_segments).powf(random.f64()) as u32 {
        payloads.push((1, &noise));
        payloads.extend((segment % 2 == 1).then_some((0, acknowledgement)));
    }
    if kind == 5 { build::exchange(ends, &payloads) } else { build::connection(ends, &payloads) }
}
