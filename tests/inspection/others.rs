//! Other projects' captures, against tshark and nDPI. `--nocapture` shows the figures.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::process::Command;

use flowcache_io::capture::{Format, Reader, Writer};
use flowcache_packet::{Frame, Keying, Link, Packet, Part, SECOND};
use serde_json::Value;

use crate::common::scratch::Scratch;
use crate::common::{has_programs, shared, succeeded};
use crate::{records, tshark};

/// The shared captures a day apart in one of Ethernet, since the tools are slow to start, and its records.
fn merged(program: &str) -> Option<(Scratch, Vec<Value>)> {
    let folder = shared("data/captures").filter(|_| has_programs(&[program]))?;
    let files = ["pcapplusplus", "suricata-verify", "tcpdump", "zeek"].map(|it| folder.join(it).read_dir().unwrap());
    let paths: BTreeSet<_> = files.into_iter().flatten().map(|file| file.unwrap().path()).collect();
    let (scratch, mut writer) = (Scratch::new(), Writer::with_format(Vec::new(), Format::Pcap));
    for (day, path) in (10_000..).zip(paths.into_iter().filter(|path| path.extension().is_some())) {
        // A few are of link types that are refused.
        let (Ok(mut reader), mut first) = (Reader::open(&[path]), None) else { continue };
        while let Ok(Some(frame)) = reader.next_frame() {
            let packet = Packet::of(&frame, Keying::default());
            let kind = if packet.key.is_ipv6() { [0x86, 0xdd] } else { [8, 0] };
            let bytes = match frame.link {
                _ if packet.part == Part::None => continue,
                Link::Ethernet => frame.bytes.to_vec(),
                _ => [&[2; 12][..], &kind, &frame.bytes[packet.network as usize..]].concat(),
            };
            let time = day * 86_400 * SECOND + (frame.time - *first.get_or_insert(frame.time)).min(86_000 * SECOND);
            let wire_len = frame.wire_len.max(frame.bytes.len() as u32) + bytes.len() as u32 - frame.bytes.len() as u32;
            writer.write(&Frame { wire_len, ..Frame::new(&bytes, time) }).unwrap();
        }
    }
    scratch.write("all.pcap", writer.finish().unwrap());
    let (_, all) = records(&scratch, "all.pcap", &["--decap"]);
    Some((scratch, all))
}

/// Ports tell the flows apart well enough, and are the same inside a tunnel and out.
type Ports = BTreeSet<String>;

fn ports_of(record: &Value) -> Ports {
    ["src_port", "dest_port"].map(|end| record[end].to_string()).into()
}

/// Takes the innermost of tshark's `tcp.port`, or else of `udp.port`.
fn innermost(tcp: &str, udp: &str) -> Ports {
    if tcp.is_empty() { udp } else { tcp }.rsplit(',').take(2).map(String::from).collect()
}

#[test]
fn names_are_those_that_tshark_finds() {
    let Some((scratch, all)) = merged("tshark") else { return };
    // PPTP's is a tunnel that `--decap` does not open.
    let naming = "(tls.handshake.extensions_server_name || (http.host && tcp) || dns.qry.name) \
        && !icmp && !icmpv6 && !(gre && ppp)";
    let fields = "tcp.port udp.port tls.handshake.extensions_server_name http.host dns.qry.name";
    let mut theirs: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    for cells in tshark(&scratch.path("all.pcap"), naming, fields) {
        let host = cells[3].rsplit_once(':').filter(|_| !cells[3].ends_with(']')).map_or(&cells[3][..], |it| it.0);
        let names = [&cells[2][..], host.trim_matches(['[', ']']), &cells[4]].concat().to_lowercase();
        theirs.entry(innermost(&cells[0], &cells[1])).or_default().extend(names.split(',').map(String::from));
    }
    let ours: Vec<_> = all.iter().filter_map(|it| Some((ports_of(it), it["server_name"].as_str()?))).collect();
    let is_wrong = |(ports, name): &&(Ports, &str)| !theirs.get(ports).is_some_and(|names| names.contains(*name));
    let wrong: Vec<_> = ours.iter().filter(is_wrong).collect();
    let missed: Vec<_> = theirs.iter().filter(|(ports, _)| ours.iter().all(|it| it.0 != **ports)).collect();
    println!("tshark names {} flows; missed: {missed:?}; wrong: {wrong:?}", theirs.len());
    assert!(theirs.len() > 60 && 50 * missed.len() <= theirs.len() && wrong.is_empty());
}

#[test]
fn round_trips_and_retransmissions_are_tsharks() {
    let Some((scratch, all)) = merged("tshark") else { return };
    let fields = "tcp.stream tcp.port tcp.flags tcp.analysis.initial_rtt tcp.analysis.retransmission";
    let segments = tshark(&scratch.path("all.pcap"), "tcp && !icmp && !icmpv6", fields);
    let mut streams: BTreeMap<_, Vec<_>> = BTreeMap::new();
    segments.iter().for_each(|cells| streams.entry(&cells[0]).or_default().push(cells));
    // A clean handshake has a SYN, a SYN-ACK and an ACK, and nothing between them.
    let flags = |cells: &&Vec<String>| u16::from_str_radix(cells[2].trim_start_matches("0x"), 16).unwrap_or(0) & 0x17;
    let clean = streams.values().filter(|all| all.iter().take(3).map(flags).eq([2, 0x12, 0x10]));
    let clean = clean.filter_map(|stream| stream.iter().find(|cells| !cells[3].is_empty()));
    // A tunnel whose directions have different keys gives two one-way flows, and no handshake.
    let is_two_way = |it: &&Value| it["flow"]["pkts_toserver"] != 0 && it["flow"]["pkts_toclient"] != 0;
    let two_way: BTreeSet<_> = all.iter().filter(is_two_way).map(ports_of).collect();
    let clean: Vec<_> = clean.filter(|cells| two_way.contains(&innermost(&cells[1], ""))).collect();
    for cells in &clean {
        let (ports, micros) = (innermost(&cells[1], ""), cells[3].parse::<f64>().unwrap() * 1e6);
        let time = |tcp: &Value| Some(tcp["client_rtt_us"].as_f64()? + tcp["server_rtt_us"].as_f64()?);
        let ours: Vec<_> = all.iter().filter(|it| ports_of(it) == ports).filter_map(|it| time(&it["tcp"])).collect();
        assert!(ours.iter().any(|time| (time - micros).abs() <= 1.0), "{ports:?}: {ours:?} against {micros}");
    }
    println!("{} clean handshakes are equal", clean.len());
    assert!(clean.len() > 20);
    // Some connections are in several captures or VLANs, and tshark takes their copies for retransmissions.
    let is_alone = |ports: &Ports| {
        all.iter().filter(|it| ports_of(it) == *ports).map(|it| &it["flow_id"]).collect::<HashSet<_>>().len() == 1
    };
    let alone: BTreeSet<_> = all.iter().map(ports_of).filter(is_alone).collect();
    let counted = all.iter().filter(|record| alone.contains(&ports_of(record)));
    let ours: u64 = counted.filter_map(|record| record["tcp"]["retransmissions"].as_u64()).sum();
    let is_counted = |cells: &&Vec<String>| !cells[4].is_empty() && alone.contains(&innermost(&cells[1], ""));
    let theirs = segments.iter().filter(is_counted).count() as u64;
    println!("{ours} retransmissions against {theirs}");
    assert!(theirs > 100 && 20 * ours.abs_diff(theirs) <= theirs);
}

#[test]
fn protocols_are_those_that_ndpi_finds() {
    let Some((scratch, all)) = merged("ndpiReader") else { return };
    // It is told not to guess by ports and addresses.
    let arguments = ["-d", "-q", "-t", "-i", &scratch.path("all.pcap"), "-C", &scratch.path("ndpi")];
    succeeded(&Command::new("ndpiReader").args(arguments).output().unwrap());
    let (_, outer) = records(&scratch, "all.pcap", &[]);
    let (mut known, mut missed, mut wrong) = (0, Vec::new(), Vec::new());
    for line in scratch.read("ndpi").lines().skip(1) {
        let cells: Vec<_> = line.split(',').collect();
        let (ports, theirs): (Ports, _) = ([cells[6], cells[8]].map(String::from).into(), cells[10].to_lowercase());
        if !matches!(cells[1], "6" | "17") || theirs == "unknown" {
            continue;
        }
        let alias = |name| match name {
            "pgsql" => "postgresql",
            "krb5" => "kerberos",
            "smb" => "smbv23",
            "http" if theirs.starts_with("http_") => &theirs,
            name => name,
        };
        let found = all.iter().chain(&outer).filter(|record| ports_of(record) == ports);
        let ours: Vec<_> = found.filter_map(|record| record["app_proto"].as_str()).collect();
        known += 1;
        if ours.is_empty() {
            missed.push((ports, theirs));
        } else if !theirs.split('.').any(|part| ours.iter().any(|&name| part == name || part == alias(name))) {
            wrong.push((ports, theirs.clone(), ours));
        }
    }
    println!("nDPI knows {known} flows; missed: {missed:?}; wrong: {wrong:?}");
    assert!(known > 80 && 100 * missed.len() <= 15 * known && 50 * wrong.len() <= known - missed.len());
}
