//! The gateway's traffic: UDP in 60-byte frames between clients on lan and servers beyond wan, as each port receives it.

use std::fs::File;
use std::io::BufWriter;
use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;
use flowcache_io::capture::{Format, Writer};
use flowcache_packet::{Frame, SECOND, build};

use crate::bench::Bench;

pub const PUBLIC: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);
const SERVERS: u32 = 4093;

/// Where the million routes lie, and so the servers: a /24 for each number.
pub fn network(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x2000_0000 + (number << 8))
}

/// Its client and its server. No two flows to one server have the same port, so NAT keeps the ports.
fn flow(number: u32) -> [SocketAddrV4; 2] {
    let client = Ipv4Addr::from_bits(0x0a01_0000 + number % 65_521);
    let server = Ipv4Addr::from_bits(network(number % SERVERS * 241).to_bits() + 1);
    [SocketAddrV4::new(client, 1024 + (number / SERVERS) as u16), SocketAddrV4::new(server, 5001)]
}

/// Writes a frame for each pair of ends, to the MAC address that DPDK gives its pcap device of this number.
fn write(bench: &Bench, name: &str, device: u8, packets: impl Iterator<Item = [SocketAddrV4; 2]>) -> Result<()> {
    let mut writer = Writer::with_format(BufWriter::new(File::create(bench.path(name))?), Format::Pcap);
    for (time, [from, to]) in (SECOND..).step_by(1000).zip(packets) {
        let mut bytes = build::summed(build::udp(&from.to_string(), &to.to_string(), 18));
        bytes[..6].copy_from_slice(&[2, b'p', b'c', b'a', b'p', device]);
        // As in the wire's benchmark, UDP has no checksum.
        bytes[40..42].fill(0);
        writer.write(&Frame::new(&bytes, time))?;
    }
    Ok(writer.finish()?.into_inner()?.sync_all()?)
}

/// Writes `lanN.pcap`, with the replies that a gateway gets in `natN.pcap` and those that a wire gets in `wanN.pcap`, for each
/// queue N. As under RSS, a packet's two addresses choose its queue, so a translated reply may come on another.
pub fn two_way(bench: &Bench, flows: u32, queues: u32) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    let queue_of = |ends: &[SocketAddrV4; 2]| {
        fastrand::Rng::with_seed((ends[0].ip().to_bits() ^ ends[1].ip().to_bits()).into()).u32(..queues)
    };
    for (name, device) in [("lan", 0), ("nat", 1), ("wan", 1)] {
        let mut numbers: Vec<_> = (0..flows.max(10_000)).map(|number| number % flows).collect();
        random.shuffle(&mut numbers);
        let packet = |&number: &u32| match (name, flow(number)) {
            ("lan", request) => request,
            ("nat", [client, server]) => [server, SocketAddrV4::new(PUBLIC, client.port())],
            (_, [client, server]) => [server, client],
        };
        for queue in 0..queues {
            let packets = numbers.iter().map(packet).filter(|ends| queue_of(ends) == queue);
            write(bench, &format!("{name}{queue}.pcap"), device, packets)?;
        }
    }
    Ok(())
}

/// Writes `new.pcap`, of first packets only.
pub fn first_packets(bench: &Bench, flows: u32) -> Result<()> {
    write(bench, "new.pcap", 0, (0..flows).map(flow))
}
