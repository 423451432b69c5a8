//! Frames that GRO or TSO merged give what their packets do one by one.

use super::*;

const SEGMENT: usize = 1000;
const HEADERS: usize = 54;

/// An upload in runs of 7 segments. Returns all that it shows, and how many runs were taken whole.
fn upload(rules: Option<&str>, merges: bool) -> (impl PartialEq + use<>, usize) {
    let mut settings = settings();
    settings.tracker.checksums = true;
    let (mut rig, mut whole, mut forwarded) = (Rig::new(&settings, rules), 0, 0);
    let send =
        |rig: &mut Rig, from, to, flags, seq, ack, len| rig.send(&build::summed(tcp(from, to, flags, seq, ack, len)));
    send(&mut rig, CLIENT, SERVER, SYN, 100, 0, 0);
    send(&mut rig, SERVER, CLIENT, SYN | ACK, 500, 101, 0);
    let len = 6 * SEGMENT + 300;
    // One run is sent twice, and one overtakes another.
    for run in (0..10).chain([9, 11, 10]).chain(12..20) {
        let (seq, last) = (101 + run * len as u32, if run == 19 { FIN } else { 0 });
        let bytes = build::summed(tcp(CLIENT, SERVER, ACK | last, seq, 501, len));
        let wire_len = (len + 7 * HEADERS) as u32;
        let frame = Frame { bytes: &bytes[..HEADERS + SEGMENT], wire_len, ..build::frame(&bytes, rig.now) };
        if let Some(accepted) = merges.then(|| rig.engine.process_merged(&frame, 7)).flatten() {
            (whole, forwarded) = (whole + 1, forwarded + 7 * accepted);
        } else {
            for start in (0..len).step_by(SEGMENT) {
                let (seq, len) = (seq + start as u32, SEGMENT.min(len - start));
                let flags = if len < SEGMENT { ACK | last } else { ACK };
                forwarded += u64::from(send(&mut rig, CLIENT, SERVER, flags, seq, 501, len));
            }
        }
        send(&mut rig, SERVER, CLIENT, ACK, 501, seq + len as u32, 0);
    }
    let evaluator = rig.engine.firewall().map(|firewall| &firewall.rules.evaluator);
    let hits = evaluator.map(|evaluator| (evaluator.hits(), evaluator.counters()));
    let counts = rig.finish();
    ((forwarded, hits, [counts.packets, counts.bytes, counts.accepted], counts.slow_path, rig.records), whole)
}

#[test]
fn a_merged_frame_is_taken_whole_only_if_that_changes_nothing() {
    for (rules, is_whole) in [
        (None, true),
        (Some("ct state established counter accept\nct state new accept"), true),
        (Some("meta length 340 counter drop\naccept"), false),
        (Some("limit rate 1/day burst 50 packets accept"), false),
        (Some("ct state new accept\nct direction reply accept"), false),
    ] {
        let [(cut, _), (merged, whole)] = [false, true].map(|merges| upload(rules, merges));
        assert!(cut == merged, "{rules:?}");
        // One run is for the classifier and the inspector, three are out of order, and the last closes the connection.
        assert_eq!(whole, if is_whole { 16 } else { 0 }, "{rules:?}");
    }
}
