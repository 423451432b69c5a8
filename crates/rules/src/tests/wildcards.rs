//! Which packets a wildcard verdict spares their walk. `agreement` checks that it gives the walk's result.

use flowcache_packet::transport::{ACK, FIN, SYN};

use super::*;
use crate::VerdictKey;

/// Takes a new flow's packet. Says whether its verdict was known without a walk, and whether the flow has kept one.
fn take(evaluator: &mut Evaluator, from: &str, port: u16, flags: u8) -> (Option<Verdict>, bool) {
    let (case, mut cached) =
        (Case::of(build::tcp(from, &format!("10.9.9.9:{port}"), flags, 1, 1, 0)), VerdictId::default());
    let known = case.with(|&PacketInfo { frame, packet, ct, .. }| {
        let found = evaluator.known_verdict(VerdictKey::new(ct, 0, 1), frame, (packet, || *packet), &mut cached);
        found.map(|(decision, _)| decision.verdict)
    });
    let is_kept = cached != VerdictId::default();
    case.filter(evaluator, &mut cached);
    (known, is_kept)
}

#[test]
fn flows_that_pass_the_same_tests_share_a_walk() {
    let rules = "ip saddr { 10.0.0.7, 10.0.0.9 } drop\ntcp flags & fin == fin drop\ntcp dport 80 accept";
    let evaluator = &mut evaluator_for(&forward("inet", rules));
    for (first, second, port, flags, verdict, is_kept) in [
        ("10.0.0.1:1", "10.0.0.2:2", 80, ACK, Verdict::Accept, true),
        ("10.0.0.7:1", "10.0.0.9:2", 80, ACK, Verdict::Drop, true),
        ("10.0.0.1:1", "10.0.0.2:2", 81, ACK, Verdict::Drop, true),
        ("10.0.0.1:1", "10.0.0.2:2", 80, SYN, Verdict::Accept, false),
        ("10.0.0.1:1", "10.0.0.2:2", 80, FIN | ACK, Verdict::Drop, false),
    ] {
        assert_eq!(take(evaluator, first, port, flags), (None, false));
        assert_eq!(take(evaluator, second, port, flags), (Some(verdict), is_kept), "{second} {port} {flags}");
    }
}

#[test]
fn a_walk_with_too_many_tests_has_no_wildcard() {
    let rules: String = (1..=12).map(|port| format!("tcp dport {port} counter\ntcp sport {port} accept\n")).collect();
    let evaluator = &mut evaluator_for(&forward("inet", &rules));
    let mut again = |port| [0, 1].map(|_| take(evaluator, &format!("10.0.0.1:{port}"), 80, SYN).0)[1];
    assert_eq!([again(4), again(5), again(3)], [Some(Verdict::Accept), None, Some(Verdict::Accept)]);
}

#[test]
fn more_classes_and_paths_than_it_has_room_for_get_their_own_verdicts() {
    let bits: String = (0..7).map(|bit| format!("tcp dport & {} != 0 counter\n", 1 << bit)).collect();
    let evaluator = &mut evaluator_for(&forward("inet", &format!("{bits}tcp flags & fin == 0 tcp sport 1 accept")));
    for step in 0..4000_u16 {
        let (flags, from) = (if step < 2000 { [SYN, ACK, FIN][usize::from(step % 3)] } else { step as u8 }, step % 5);
        let case = Case::of(build::tcp(&format!("10.0.0.1:{from}"), &format!("10.9.9.9:{step}"), flags, 1, 1, 0));
        assert_eq!(case.verdict(evaluator) == Verdict::Accept, flags & FIN == 0 && from == 1, "{step}");
    }
}
