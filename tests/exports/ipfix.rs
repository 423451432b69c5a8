//! IPFIX, as nfcapd and ipfixDump read it.

use std::io::Read;
use std::net::{TcpListener, UdpSocket};
use std::process::Command;
use std::time::Duration;

use serde_json::Value;

use crate::common::process::Background;
use crate::common::scratch::{SAMPLE, Scratch, sample_bytes};
use crate::common::{failed, has_programs, json, json_lines, succeeded, wait_until};
use crate::files::csv_rows;
use crate::{books, count, listen, write_flows, write_gateway};

pub fn free_udp_port() -> u16 {
    UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub struct Nfcapd {
    process: Background,
    folder: Scratch,
    port: u16,
}

impl Nfcapd {
    pub fn start(port: u16) -> Self {
        let folder = Scratch::new();
        // A large buffer, because other tests may keep it from running for a while.
        let arguments =
            ["-b", "127.0.0.1", "-p", &port.to_string(), "-B", "4000000", "-t", "86400", "-w", &folder.path("")];
        let process = Background::start(Command::new("nfcapd").args(arguments));
        wait_until("nfcapd listens", || process.stderr().contains("Startup"));
        Self { process, folder, port }
    }

    /// Stops it, checks that it saw no sequence error, and gives the folder and its totals of flows and packets.
    pub fn stop(self) -> (Scratch, [u64; 2]) {
        wait_until("nfcapd has read everything", || {
            let sockets = std::fs::read_to_string("/proc/net/udp").unwrap();
            let local = format!("0100007F:{:04X} 00000000:0000", self.port);
            sockets.lines().any(|line| line.contains(&local) && line.contains(" 00000000:00000000 "))
        });
        self.process.signal("TERM");
        succeeded(&self.process.finish());
        let totals = nfdump(&self.folder, &["-I"]);
        let total = |name| totals.lines().find_map(|line| line.strip_prefix(name)).unwrap().parse::<u64>().unwrap();
        assert_eq!(total("Sequence failures: "), 0);
        let totals = [total("Flows: "), total("Packets: ")];
        (self.folder, totals)
    }
}

fn nfdump(folder: &Scratch, arguments: &[&str]) -> String {
    succeeded(&Command::new("nfdump").args(["-R", &folder.path("")]).args(arguments).output().unwrap())
}

/// What ipfixDump makes of a session, which it must find no fault with.
pub struct Dump(String);

impl Dump {
    pub fn of(session: &[u8]) -> Self {
        let scratch = Scratch::new();
        scratch.write("session", session);
        let output = Command::new("ipfixDump").args(["--data", "--in", &scratch.path("session")]).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stderr), "");
        Self(succeeded(&output))
    }

    fn values(&self, element: &str) -> Vec<&str> {
        let name = format!(" {element} : ");
        self.0.lines().filter_map(|line| Some(line.split_once(&name)?.1)).collect()
    }

    fn sum(&self, elements: [&str; 2]) -> u64 {
        elements.iter().flat_map(|element| self.values(element)).map(|value| value.parse::<u64>().unwrap()).sum()
    }

    pub fn packets(&self) -> u64 {
        self.sum(["packetDeltaCount", "reversePacketDeltaCount"])
    }
}

pub fn read_session(listener: &TcpListener) -> Vec<u8> {
    let mut session = Vec::new();
    listener.set_nonblocking(true).unwrap();
    wait_until("flowcache connects", || {
        listener.accept().and_then(|(mut stream, _)| stream.read_to_end(&mut session)).is_ok()
    });
    session
}

#[test]
fn nfcapd_gets_every_flow_the_right_way_round() {
    if !has_programs(&["nfcapd", "nfdump"]) {
        return;
    }
    let (scratch, nfcapd) = (Scratch::new(), Nfcapd::start(free_udp_port()));
    let summary = scratch.replay(&[SAMPLE, "--flows", "eve", "--ipfix", &format!("udp://127.0.0.1:{}", nfcapd.port)]);
    let (folder, totals) = nfcapd.stop();
    assert_eq!(totals, [count(&summary, "flows"), count(&summary, "ip_packets")]);
    let listed = nfdump(&folder, &["-qN", "-o", "fmt:%sa %sp %da %dp %pkt %opkt", "ipv4 and (proto tcp or proto udp)"]);
    let listed: Vec<_> = listed.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    let fields = ["/src_ip", "/src_port", "/dest_ip", "/dest_port", "/flow/pkts_toserver", "/flow/pkts_toclient"];
    let expected: Vec<_> = (json_lines(scratch.path("eve")).iter())
        .filter(|record| record["ip_v"] == 4 && record["src_port"].is_number())
        .map(|record| fields.map(|field| record.pointer(field).unwrap().to_string().replace('"', "")).join(" "))
        .collect();
    assert!(listed.len() > 100);
    assert_eq!(listed, expected);
}

#[test]
fn one_way_records_give_nfdump_the_top_talkers_that_it_finds_itself() {
    if !has_programs(&["nfcapd", "nfdump", "nfpcapd"]) {
        return;
    }
    let (scratch, own, nfcapd) = (Scratch::new(), Scratch::new(), Nfcapd::start(free_udp_port()));
    scratch.write("sample.pcap", sample_bytes());
    let arguments = ["-r", &scratch.path("sample.pcap"), "-w", &own.path("")];
    succeeded(&Command::new("nfpcapd").args(arguments).output().unwrap());
    let summary = scratch.replay(&[SAMPLE, "--ipfix-one-way", "--ipfix", &format!("udp://127.0.0.1:{}", nfcapd.port)]);
    let (ours, [_, packets]) = nfcapd.stop();
    assert_eq!(packets, count(&summary, "ip_packets"));
    assert_eq!(books(&summary, "ipfix"), [count(&summary, "flows"), 0, 0, 0]);
    // nfpcapd counts a fragmented datagram as one packet, so only TCP's figures are compared.
    for (field, filter) in
        [("srcip", "any"), ("dstip", "any"), ("srcip", "proto tcp"), ("dstip", "proto tcp and src port 443")]
    {
        let talkers = |folder| {
            let table = nfdump(folder, &["-q", "-s", &format!("{field}/bytes"), "-n", "5", "-o", "csv", filter]);
            let rows = table.lines().map(|line| line.split(',').collect::<Vec<_>>()).filter(|cells| cells.len() > 9);
            let figures = |cells: &[&str]| if filter == "any" { String::new() } else { [cells[7], cells[9]].join(" ") };
            rows.map(|cells| format!("{} {}", cells[4], figures(&cells))).collect::<Vec<_>>()
        };
        assert!(talkers(&ours).len() > 2);
        assert_eq!(talkers(&ours), talkers(&own), "{field} of {filter}");
    }
}

#[test]
fn nfcapd_gets_a_gateways_translations_in_both_kinds_of_record() {
    if !has_programs(&["nfcapd", "nfdump"]) {
        return;
    }
    let scratch = Scratch::new();
    let gateway = write_gateway(&scratch);
    for is_one_way in [false, true] {
        let nfcapd = Nfcapd::start(free_udp_port());
        let kind = if is_one_way { "--ipfix-one-way" } else { "" };
        let flags = format!("{gateway} --flows eve --csv csv --ipfix udp://127.0.0.1:{} {kind}", nfcapd.port);
        scratch.replay(&[SAMPLE].into_iter().chain(flags.split_whitespace()).collect::<Vec<_>>());
        let format = "fmt:%sa %sp %da %dp %xsa %xsp %xda %xdp";
        let listed = nfdump(&nfcapd.stop().0, &["-qN", "-o", format, "ipv4 and proto tcp"]);
        let listed: Vec<_> = listed.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
        let mut expected = Vec::new();
        for (record, row) in json_lines(scratch.path("eve")).iter().zip(csv_rows(&scratch.path("csv"))) {
            if record["ip_v"] != 4 || record["proto"] != "TCP" {
                continue;
            }
            let end = |ends: &Value, end| {
                format!("{} {}", ends[format!("{end}_ip")].as_str().unwrap(), ends[format!("{end}_port")])
            };
            let [client, server] = ["src", "dest"].map(|it| end(record, it));
            let [public, real] = ["src", "dest"].map(|it| end(&record["nat"], it));
            assert_eq!([&public, &real], [&format!("203.0.113.1 {}", row["nat_src_port"]), &server]);
            assert!(record["tcp"]["client_rtt_us"].is_number() || record["tcp"]["tcp_flags_tc"] == "14", "{record}");
            expected.push(format!("{client} {server} {public} {real}"));
            expected.extend(is_one_way.then(|| format!("{real} {public} {server} {client}")));
        }
        assert!(expected.len() > 40);
        assert_eq!(listed, expected);
    }
}

#[test]
fn nfacctd_gets_both_directions_with_their_interfaces() {
    if !has_programs(&["nfacctd"]) {
        return;
    }
    let (scratch, port) = (Scratch::new(), free_udp_port());
    let settings = format!(
        "nfacctd_ip: 127.0.0.1\nnfacctd_port: {port}\nplugins: print\naggregate: in_iface, sampling_rate\n\
         print_output: csv\nprint_output_file: {}\nprint_output_file_append: true\nprint_refresh_time: 1\n",
        scratch.path("table")
    );
    let nfacctd = Background::start(Command::new("nfacctd").args(["-f", &scratch.file("nfacctd.conf", settings)]));
    wait_until("nfacctd listens", || nfacctd.stderr().contains("waiting for NetFlow"));
    let (collector, sides) = (format!("udp://127.0.0.1:{port}"), ["--side", "lan=192.0.2.0/27", "--side", "wan=rest"]);
    let summary = scratch.replay(&[&[SAMPLE, "--ipfix-one-way", "--ipfix", &collector], &sides[..]].concat());
    let from_lan = count(&scratch.replay(&[SAMPLE, "--filter", "src net 192.0.2.0/27"]), "packets");
    let packets = |start: &str| {
        let table = std::fs::read_to_string(scratch.path("table")).unwrap_or_default();
        table.lines().filter_map(|line| line.strip_prefix(start)?.split(',').next()?.parse::<u64>().ok()).sum::<u64>()
    };
    wait_until("it has every packet", || packets("1,1,") + packets("2,1,") == count(&summary, "ip_packets"));
    assert_eq!(packets("1,1,"), from_lan);
    // Its plugin is a process of its own, which only this signal reaches.
    nfacctd.signal("INT");
    nfacctd.finish();
}

#[test]
fn nfcapd_keeps_up_with_a_fast_replay() {
    if !has_programs(&["nfcapd", "nfdump"]) {
        return;
    }
    let (scratch, nfcapd) = (Scratch::new(), Nfcapd::start(free_udp_port()));
    write_flows(&scratch, "many.pcap", 20_000);
    scratch.write(
        "slow.toml",
        format!("[output.ipfix]\ncollectors = [\"udp://127.0.0.1:{}\"]\nrate = \"10k\"", nfcapd.port),
    );
    scratch.replay(&["many.pcap", "--no-labels", "--config", "slow.toml"]);
    assert_eq!(nfcapd.stop().1, [20_000; 2]);
}

#[test]
fn ipfixdump_reads_a_tcp_session() {
    if !has_programs(&["ipfixDump", "tshark"]) {
        return;
    }
    let (scratch, (listener, port)) = (Scratch::new(), listen());
    let collector = format!("tcp://127.0.0.1:{port}");
    let replay =
        Background::start(&mut scratch.command(&["replay", SAMPLE, "--json", "--flows", "eve", "--ipfix", &collector]));
    let (dump, summary) = (Dump::of(&read_session(&listener)), json(&replay.finish()));
    assert_eq!(dump.packets(), count(&summary, "ip_packets"));
    assert_eq!(books(&summary, "ipfix"), [count(&summary, "flows"), 0, 0, 0]);
    for (name, record) in dump.values("applicationName").into_iter().zip(json_lines(scratch.path("eve"))) {
        let label = record["app"]["label"].as_str().unwrap_or_default();
        assert_eq!(name, format!("(len: {}) {label}", label.len()));
    }
    let names =
        json_lines(scratch.path("eve")).into_iter().map(|record| record["server_name"].as_str().map(String::from));
    let names: Vec<_> =
        names.map(Option::unwrap_or_default).map(|name| format!("(len: {}) {name}", name.len())).collect();
    assert_eq!(dump.values("httpRequestHost"), names);
    let arguments = ["-nr", SAMPLE, "-Tfields", "-eip.len", "-eipv6.plen", "-Eoccurrence=f"];
    let lengths = succeeded(&Command::new("tshark").args(arguments).output().unwrap());
    let octets = |(v4, v6): (&str, &str)| v4.parse().or(v6.parse().map(|payload: u64| payload + 40)).unwrap_or(0);
    let expected: u64 = lengths.lines().filter_map(|line| line.split_once('\t')).map(octets).sum();
    assert_eq!(dump.sum(["octetDeltaCount", "reverseOctetDeltaCount"]), expected);
}

/// A capture of one 100-byte UDP datagram, in VXLAN segment 42.
fn tunnelled_capture() -> Vec<u8> {
    let udp = |len: u16, port| {
        let ethernet = [0x0200, 0, 2, 0x0200, 0, 1, 0x0800];
        [&ethernet[..], &[0x4500, len, 0, 0, 0x4011, 0, 0x0a00, 1, 0x0a00, 2], &[4000, port, len - 20, 0]].concat()
    };
    let frame = [udp(150, 4789), vec![0x0800, 0, 0, 42 << 8], udp(100, 5000), vec![0; 36]].concat();
    let headers = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65535, 1, 5, 0, 164, 164].map(u32::to_le_bytes);
    headers.into_iter().flatten().chain(frame.into_iter().flat_map(u16::to_be_bytes)).collect()
}

#[test]
fn a_tunnel_is_named_and_its_headers_are_not_counted() {
    if !has_programs(&["ipfixDump"]) {
        return;
    }
    let (scratch, (listener, port)) = (Scratch::new(), listen());
    scratch.write("in.pcap", tunnelled_capture());
    scratch.write(
        "c.toml",
        format!("[output]\nflows = 'eve'\ncsv = 'csv'\nipfix.collectors = ['tcp://127.0.0.1:{port}']"),
    );
    let replay = Background::start(&mut scratch.command(&["replay", "in.pcap", "--config", "c.toml", "--decap"]));
    let dump = Dump::of(&read_session(&listener));
    succeeded(&replay.finish());
    let values = ["layer2SegmentId", "octetDeltaCount", "layer2OctetDeltaCount"].map(|name| dump.values(name).concat());
    assert_eq!(values, [1u64 << 56 | 42, 100, 164].map(|value| value.to_string()));
    assert_eq!(json_lines(scratch.path("eve"))[0]["tunnel"], serde_json::json!({"type": "vxlan", "id": 42}));
    assert!(scratch.read("csv").contains(",vxlan,42,4,UDP,10.0.0.1,4000,10.0.0.2,5000,"));
}

#[test]
fn datagrams_fit_their_size_and_templates_come_again() {
    if !has_programs(&["ipfixDump"]) {
        return;
    }
    let (scratch, socket) = (Scratch::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let collector = format!("collectors = [\"udp://{}\"]", socket.local_addr().unwrap());
    scratch.write(
        "c.toml",
        format!("[output.ipfix]\n{collector}\nmessage_size = 512\ntemplate_interval = \"1ms\"\nrate = 1000"),
    );
    let replay = Background::start(&mut scratch.command(&["replay", SAMPLE, "--json", "--config", "c.toml"]));
    let receiver = socket.try_clone().unwrap();
    receiver.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let receiving = std::thread::spawn(move || {
        let mut buffer = [0; 2000];
        let next = || receiver.recv(&mut buffer).ok().filter(|&len| len > 0).map(|len| buffer[..len].to_vec());
        std::iter::from_fn(next).collect::<Vec<_>>()
    });
    let summary = json(&replay.finish());
    socket.send_to(&[], socket.local_addr().unwrap()).unwrap();
    let messages = receiving.join().unwrap();
    assert!(messages.iter().all(|message| message.len() <= 512));
    assert!(messages.iter().filter(|message| message[16..18] == [0, 2]).count() > 1);
    assert_eq!(Dump::of(&messages.concat()).packets(), count(&summary, "ip_packets"));
}

#[test]
fn a_replay_fails_if_its_collector_is_absent_or_does_not_read() {
    let (scratch, (listener, port)) = (Scratch::new(), listen());
    let replay = |collector: &str| Background::start(&mut scratch.command(&["replay", SAMPLE, "--ipfix", collector]));
    let ignored = replay(&format!("tcp://127.0.0.1:{port}"));
    let (stream, _) = listener.accept().unwrap();
    wait_until("records arrive", || stream.peek(&mut [0; 1000]).unwrap() == 1000);
    drop((stream, listener));
    assert!(failed(&ignored.finish(), 1).contains("cannot send to tcp://"));
    for collector in [format!("tcp://127.0.0.1:{port}"), format!("udp://127.0.0.1:{}", free_udp_port())] {
        assert!(
            failed(&replay(&collector).finish(), 1)
                .contains(&format!("cannot send to {collector}: Connection refused"))
        );
    }
}
