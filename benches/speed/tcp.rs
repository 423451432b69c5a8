//! Whole TCP connections against OVS-DPDK. Each pass over the capture opens and closes them all again.

use std::fs::{self, File};
use std::io::BufWriter;
use std::net::Ipv4Addr;

use anyhow::{Result, ensure};
use flowcache_io::capture::{Format, Writer};
use flowcache_packet::transport::{ACK, FIN, PSH, SYN};
use flowcache_packet::{Frame, SECOND, build};

use crate::bench::{Bench, looping};
use crate::peers;
use crate::samples::in_turns;

const CONNECTIONS: u32 = 10_000;
/// So many connections start between two packets of one, so that about a thousand are open and no burst has a flow twice.
const STAGGER: u32 = 100;
/// A handshake, two requests with their answers, and a close: whether the server sends, the flags and the bytes of data.
const STEPS: [(bool, u8, u32); 10] = [
    (false, SYN, 0),
    (true, SYN | ACK, 0),
    (false, ACK, 0),
    (false, PSH | ACK, 6),
    (true, PSH | ACK, 6),
    (false, PSH | ACK, 6),
    (true, PSH | ACK, 6),
    (false, FIN | ACK, 0),
    (true, FIN | ACK, 0),
    (false, ACK, 0),
];

fn packet(connection: u32, step: usize) -> Vec<u8> {
    let ends = [format!("{}:40000", Ipv4Addr::from_bits(0xc612_0001 + connection)), "198.19.0.1:5001".into()];
    let mut random = fastrand::Rng::with_seed(connection.into());
    let mut sequences = [random.u32(..1 << 31), random.u32(..1 << 31)];
    for &(is_reply, flags, data) in &STEPS[..step] {
        sequences[usize::from(is_reply)] += data + u32::from(flags & (SYN | FIN) != 0);
    }
    let (is_reply, flags, data) = STEPS[step];
    let (from, to) = (usize::from(is_reply), usize::from(!is_reply));
    let acknowledged = if flags & ACK != 0 { sequences[to] } else { 0 };
    let mut bytes =
        build::summed(build::tcp(&ends[from], &ends[to], flags, sequences[from], acknowledged, data as usize));
    bytes.resize(60, 0);
    bytes
}

fn write_capture(bench: &Bench, name: &str) -> Result<()> {
    let mut order: Vec<_> =
        (0..CONNECTIONS).flat_map(|number| (0..STEPS.len()).map(move |step| (number, step))).collect();
    order.sort_by_key(|&(number, step)| number + STAGGER * step as u32);
    let mut writer = Writer::with_format(BufWriter::new(File::create(bench.path(name))?), Format::Pcap);
    for (time, (number, step)) in (SECOND..).step_by(1000).zip(order) {
        writer.write(&Frame::new(&packet(number, step), time))?;
    }
    Ok(writer.finish()?.into_inner()?.sync_all()?)
}

/// A firewall that dropped packets, or took a SYN for part of the earlier connection, would have had less work.
fn check(firewall: &str, packets: f64, connections: f64, dropped: f64) -> Result<()> {
    ensure!(dropped == 0.0, "{firewall} dropped {dropped} of {packets} packets");
    let has_opened_all = (connections * STEPS.len() as f64 / packets - 1.0).abs() < 0.05;
    ensure!(has_opened_all, "{firewall} opened {connections} connections in {packets} packets");
    Ok(())
}

pub fn run(bench: &Bench) -> Result<()> {
    write_capture(bench, "tcp.pcap")?;
    bench.write("tcp.nft", &fs::read_to_string(bench.path("bench.nft"))?.replace("udp dport", "tcp dport"))?;
    let arguments = looping("tcp.pcap", 1, "--rules tcp.nft");
    let rates = in_turns(1 + usize::from(peers::has_ovs()), |contestant| {
        if contestant == 0 {
            let run = bench.flowcache(&arguments)?;
            check("flowcache", run.count("/packets")?, run.count("/flows")?, run.count("/dropped")?)?;
            run.count("/mpps")
        } else {
            let run = peers::ovs_tcp(bench, "tcp.pcap")?;
            check("OVS-DPDK", run.packets, run.connections, run.dropped).map(|()| run.mpps)
        }
    })?;
    println!("\nDPDK, whole TCP connections of {} packets, one core (Mpps)", STEPS.len());
    println!("  {:<22} {}", "perceptron", rates[0]);
    match rates.get(1) {
        Some(ovs) => {
            println!("  {:<22} {ovs}", "OVS-DPDK");
            println!("  perceptron / OVS-DPDK        {:.2}", rates[0].median() / ovs.median());
        }
        None => println!("  {}", peers::NO_OVS),
    }
    Ok(())
}
