//! Time, links and edits: what the comparison with Linux cannot vary.

use flowcache_packet::SECOND;

use super::*;

/// Two hours east of Greenwich.
struct East(String);

impl Files for East {
    fn read(&self, _: &Path) -> io::Result<Vec<u8>> {
        Ok(self.0.clone().into())
    }

    fn utc_offset(&self, _: Option<i64>) -> i64 {
        7200
    }
}

fn datagram() -> Case {
    Case::of(build::udp("10.0.0.2:999", "192.0.2.1:53", 0))
}

#[test]
fn an_open_flow_follows_the_clock() {
    /// Monday 1 January 2024, at 00:00 UTC.
    const MONDAY: Nanos = 1_704_067_200 * SECOND;
    for (test, expected) in [
        (r#"meta hour "09:00"-"17:00""#, [false, false, true, true, false, false]),
        (r#"meta hour "22:00"-"08:00""#, [true, true, false, false, true, true]),
        (r#"meta hour "01:00"-"03:00""#, [true, false, false, false, false, true]),
        ("meta day Monday", [true, true, true, true, true, false]),
        (r#"meta time >= "2024-01-01 09:00""#, [false, false, true, true, true, true]),
    ] {
        let ruleset =
            compile(Path::new("rules"), &context(), &East(forward("inet", &format!("{test} accept")))).unwrap();
        let (mut evaluator, mut cached) =
            (Evaluator::new(Generation::new(ruleset.into(), None), 1), VerdictId::default());
        let passes = [0, 6, 7, 15, 20, 24].map(|hour| {
            Case { time: MONDAY + hour * 3600 * SECOND, ..datagram() }.decide(&mut evaluator, &mut cached).verdict
                == Verdict::Accept
        });
        assert_eq!(passes, expected, "{test}");
    }
}

#[test]
fn each_frame_has_the_packet_type_of_its_own_destination() {
    for (family, unicast) in [("inet", "host"), ("bridge", "other")] {
        let kinds = [([2; 6], unicast), ([0xff; 6], "broadcast"), ([1, 0, 0x5e, 0, 0, 1], "multicast")];
        for (_, wanted) in kinds {
            let (mut evaluator, mut cached) =
                (evaluator_for(&forward(family, &format!("pkttype {wanted} accept"))), VerdictId::default());
            for (mac, kind) in kinds {
                let mut case = datagram();
                case.bytes[..6].copy_from_slice(&mac);
                assert_eq!(
                    case.decide(&mut evaluator, &mut cached).verdict == Verdict::Accept,
                    kind == wanted,
                    "{family} {kind}"
                );
            }
        }
    }
}

#[test]
fn link_headers_are_edited() {
    let rules = "ether saddr set 2:0:0:0:0:7 vlan id set 9 vlan pcp set 5\nether saddr 2:0:0:0:0:7 vlan id 9 accept";
    let mut case = Case::of(build::tagged(&datagram().bytes, 3));
    let (decision, rewrite) = case.filter(&mut evaluator_for(&forward("bridge", rules)), &mut VerdictId::default());
    let mut expected = build::tagged(&datagram().bytes, 5 << 13 | 9);
    expected[6..12].copy_from_slice(&[2, 0, 0, 0, 0, 7]);
    rewrite.unwrap().apply(&mut case.bytes);
    assert_eq!((decision.verdict, case.bytes), (Verdict::Accept, expected));
}

#[test]
fn what_tracking_reads_is_edited_before_it_only_with_notrack() {
    let text = |rule: &str| {
        forward("ip", "ct state new accept")
            + &format!("table ip r {{ chain c {{ type filter hook prerouting priority raw; {rule}; }}; }}")
    };
    for edit in ["ip daddr set 10.0.0.9", "udp dport set 5", "tcp window set 1", "reset tcp option window"] {
        assert!(load(&text(edit)).err().unwrap().to_string().contains("without `notrack`"), "{edit}");
        assert!(load(&text(&format!("{edit} notrack"))).is_ok(), "{edit}");
    }
    assert!(load(&text("ip ttl set 5 ip dscp set cs1 tcp option maxseg size set 1400")).is_ok());
}

#[test]
fn flow_add_lets_its_rule_go_on_only_for_a_connection_that_could_be_offloaded() {
    let text = forward("inet", "flow add @f accept").replacen(
        '{',
        "{ flowtable f { hook ingress priority 0; devices = { lan }; };",
        1,
    );
    let mut evaluator = evaluator_for(&text);
    assert!(matches!(evaluator.ruleset().notes(), [note] if note.to_string().contains("fast path anyway")));
    let verdicts =
        [CtState::New, CtState::Established].map(|state| Case { state, ..datagram() }.verdict(&mut evaluator));
    assert_eq!(verdicts, [Verdict::Drop, Verdict::Accept]);
}
