//! The memory of long listings.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use crate::common::scratch::Scratch;
use crate::common::wait_until;
use crate::{Server, capture};

const FLOWS: u64 = 40_000;

fn resident_bytes(server: &Server, field: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.process.id())).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() << 10
}

#[test]
fn long_listings_are_few_at_once_and_smaller_than_their_text() {
    let folder = Scratch::new();
    let mut bytes = capture((0..=FLOWS).map(|flow| (1, flow.min(FLOWS - 1) as u16, 9, 0)));
    // All come at once but the last, which keeps the replay waiting for a minute and more.
    let mut headers = bytes[24..].chunks_mut(58).map(|packet| &mut packet[..8]);
    headers.next_back().unwrap().copy_from_slice(&[1_700_000_200_u32, 0].map(u32::to_le_bytes).concat());
    headers.for_each(|time| time.copy_from_slice(&[1_700_000_000_u32, 0].map(u32::to_le_bytes).concat()));
    folder.write("in.pcap", bytes);
    folder.write("it.toml", "[timeouts]\nudp = '1h'");
    let replay = "replay in.pcap --realtime --config it.toml --max-flows 50k --no-labels --control socket";
    let process = crate::Background::start(&mut folder.command(&crate::flags_after(replay, &[])));
    let server = Server { process, folder };
    wait_until("the socket answers", || server.try_ctl(&["stats"]).status.success());
    wait_until("all flows are open", || server.json(&["stats"])["open_flows"] == FLOWS);

    let before = resident_bytes(&server, "VmRSS");
    let stall = || {
        let mut stream = UnixStream::connect(server.folder.path("socket")).unwrap();
        stream.write_all(b"{\"version\":1,\"command\":\"flows\",\"limit\":100000}\n").unwrap();
        stream.read_exact(&mut [0]).unwrap();
        stream
    };
    let stalled = [stall(), stall()];
    let each = resident_bytes(&server, "VmRSS").saturating_sub(before) / 2;
    server.refuses(&["flows", "--limit", "100000"], "busy with 2 listings");
    assert_eq!(server.flows(&[]).len(), 20);
    drop(stalled);

    let text = server.ctl(&["flows", "--limit", "100000", "--json"]);
    assert_eq!(text.matches("flow_id").count() as u64, FLOWS);
    assert!(each < text.len() as u64, "{each} bytes for {} of text", text.len());
}
