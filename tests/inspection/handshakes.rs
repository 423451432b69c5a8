//! Names in the awkward places: split, reordered, after a greeting, and written to do harm.

use flowcache_inspect::build::{self as messages, QUIC_VERSIONS, client_hello, crypto, initial, server_hello};
use flowcache_packet::build::{connection, exchange};

use crate::common::scratch::Scratch;
use crate::common::{has_programs, succeeded};
use crate::{by_port, records, sorted, tshark};

const CASES: u16 = 12;

fn name(case: u16) -> String {
    format!("host{case}.example.org")
}

/// Its client's port is 40,000 more than its number. Also gives its protocol.
fn flow(case: u16) -> (Vec<Vec<u8>>, &'static str) {
    let (message, answer) = (client_hello(name(case).as_bytes(), 2000), messages::records(&server_hello(true), 99));
    let (hello, client) = (messages::records(&message, 1 << 14), format!("10.0.0.1:{}", 40_000 + case));
    let tls = |port: u16, before: &[(usize, &[u8])], hello: &[u8]| {
        let handshake = hello.chunks(1000).map(|part| (0, part)).chain([(1, &answer[..])]);
        connection([&client, &format!("10.0.0.2:{port}")], &before.iter().copied().chain(handshake).collect::<Vec<_>>())
    };
    let reversed = |mut frames: Vec<Vec<u8>>, start: usize| {
        frames[start..start + 3].reverse();
        frames
    };
    let quic = |version| {
        let packet = |(part, index): (&[u8], u8)| {
            let mut frames = crypto(1000 * usize::from(index), part);
            frames.resize(1200, 0);
            initial(version, b"original", b"original", index, &frames)
        };
        let packets: Vec<_> = message.chunks(1000).zip(0..).map(packet).collect();
        exchange([&client, "10.0.0.2:443"], &packets.iter().map(|packet| (0, &packet[..])).collect::<Vec<_>>())
    };
    let mail: [(_, &[u8]); _] =
        [(1, b"220 ESMTP\r\n"), (0, b"EHLO a\r\n"), (1, b"250 STARTTLS\r\n"), (0, b"STARTTLS\r\n"), (1, b"220 Go\r\n")];
    let tunnel = format!("CONNECT {0}:443 HTTP/1.1\r\nHost: {0}:443\r\n\r\n", name(case));
    let request = format!("GET / HTTP/1.1\r\nAccept: */*\r\nHost: {}\r\n\r\n", name(case));
    match case {
        0 => (tls(443, &[], &hello), "tls"),
        1 => (reversed(tls(443, &[], &hello), 3), "tls"),
        2 => (tls(443, &[], &messages::records(&message, 100)), "tls"),
        3 => (tls(25, &mail, &hello), "smtp"),
        4 => (tls(5432, &[(0, b"\0\0\0\x08\x04\xd2\x16\x2f"), (1, b"S")], &hello), "pgsql"),
        5 => (tls(3128, &[(0, tunnel.as_bytes()), (1, b"HTTP/1.1 200 OK\r\n\r\n")], &hello), "http"),
        6 | 7 => (quic(QUIC_VERSIONS[usize::from(case - 6)]), "quic"),
        8 | 9 => (reversed(quic(QUIC_VERSIONS[usize::from(case - 8)]), 0), "quic"),
        // The capture begins in the middle of a download.
        10 => (connection([&client, "10.0.0.2:80"], &[(1, &[7; 999]), (0, request.as_bytes())]).split_off(2), "http"),
        _ => (exchange([&client, "224.0.0.252:5355"], &[(0, &messages::question(&name(case)))]), "llmnr"),
    }
}

#[test]
fn a_name_is_found_however_its_message_comes() {
    let scratch = Scratch::new();
    scratch.write_frames("in.pcap", (0..CASES).flat_map(|case| flow(case).0));
    scratch.write("all.nft", "table inet t { chain c { type filter hook forward priority 0; }; }");
    let expected = |value: fn(u16) -> String, cases: u16| -> Vec<_> {
        (0..cases).map(|case| [(40_000 + case).to_string(), value(case)]).collect()
    };
    for flags in [&[][..], &["--rules", "all.nft", "--workers", "2"], &["--policy", "none"]] {
        let (_, all) = records(&scratch, "in.pcap", flags);
        let field = |pointer| by_port(&all, |record| Some(record.pointer(pointer)?.as_str()?.into()));
        assert_eq!(field("/server_name"), expected(name, CASES), "{flags:?}");
        assert_eq!(field("/app_proto"), expected(|case| flow(case).1.into(), CASES));
        assert_eq!(field("/tls/version"), expected(|_| "TLS 1.3".into(), 10));
        let ja4 = |case| format!("{}13d1516h2_8daaf6152771_e5627efa2ab1", if case < 6 { 't' } else { 'q' });
        assert_eq!(field("/tls/ja4"), expected(ja4, 10));
    }
    // This shows that the messages themselves are sound.
    if has_programs(&["tshark"]) {
        let field = "tls.handshake.extensions_server_name";
        let found = sorted(tshark(&scratch.path("in.pcap"), field, field).into_iter().flatten());
        assert!([0, 2, 3, 4, 5, 6].into_iter().all(|case| found.contains(&name(case))), "{found:?}");
    }
}

#[test]
fn a_hostile_name_stays_text() {
    let (scratch, shown) = (Scratch::new(), r#"=1+1,"<script>'\x1b]2;x\x07\x0a\x5c"#);
    let hello = messages::records(&client_hello(b"=1+1,\"<script>'\x1b]2;X\x07\n\\", 32), 1000);
    scratch.write_frames("in.pcap", connection(["10.0.0.1:40000", "10.0.0.2:443"], &[(0, &hello)]));
    let (_, all) = records(&scratch, "in.pcap", &["--csv", "csv", "--record", "recording"]);
    assert_eq!(all[0]["server_name"], shown);
    let rows: Vec<_> = csv::Reader::from_path(scratch.path("csv")).unwrap().into_records().flatten().collect();
    assert!(rows.len() == 1 && rows[0].iter().any(|cell| cell.starts_with("'=1+1,\"<script>")), "{rows:?}");
    assert_eq!(succeeded(&scratch.run(&["replay", "in.pcap", "--no-labels"])).matches(shown).count(), 2);
    succeeded(&scratch.run(&["report", "recording", "--out", "page"]));
    assert!(scratch.read("page").contains("&lt;script&gt;") && !scratch.read("page").contains("\"<script>"));
}

#[test]
fn train_learns_from_the_names_in_quic() {
    let scratch = Scratch::new();
    let flow = |number: usize| {
        let hello = client_hello(["a.example.org", "b.example.net"][number % 2].as_bytes(), 32);
        let first = initial(1, b"original", b"original", 0, &crypto(0, &hello));
        let answer = vec![0x40; [100, 1200][number % 2]];
        exchange([&format!("10.0.0.1:{}", 40_000 + number), "10.0.0.2:443"], &[(0, &first), (1, &answer), (1, &answer)])
    };
    scratch.write_frames("in.pcap", (0..60).flat_map(flow));
    let score = succeeded(&scratch.run(&["train", "in.pcap", "--out", "model.onnx", "--epochs", "30", "--json"]));
    assert!(score.contains("\"example.org\"") && score.contains("\"example.net\""), "{score}");
}
