//! Aging yields to packets, but not for ever.

use super::*;

const FLOWS: usize = 1000;

/// Flows that have all just run out, in a table whose aging was up to date until then.
fn expired(max_flows: u32, budget: Budget) -> Rig {
    let mut settings = Settings { max_flows, ..settings() };
    settings.tracker.timeouts.udp = Span(SECOND / 2);
    let mut rig = Rig::new(&settings, None);
    (0..FLOWS).for_each(|port| _ = rig.send(&udp(&format!("10.0.0.2:{port}"), SERVER, 0)));
    rig.idle(0);
    (rig.budget, rig.now) = (budget, rig.now + 2 * SECOND);
    rig
}

#[test]
fn with_little_budget_a_turn_ends_one_flow() {
    let mut rig = expired(4096, Budget::Little);
    for _ in 0..2 * FLOWS {
        let open = rig.engine.table().len();
        rig.engine.housekeeping(rig.now, Budget::Little);
        assert!(open - rig.engine.table().len() <= 1);
    }
    assert_eq!(rig.engine.table().len(), 0);
}

#[test]
fn with_no_budget_flows_wait_for_a_few_seconds_at_most() {
    let mut rig = expired(4096, Budget::None);
    rig.idle(1);
    assert_eq!(rig.records.len(), 0);
    rig.idle(2);
    assert_eq!(rig.records.len(), FLOWS);
}

#[test]
fn a_filling_table_does_not_wait() {
    let mut rig = expired(FLOWS as u32, Budget::None);
    rig.idle(0);
    assert!(!rig.engine.table().is_filling());
}

#[test]
fn a_worker_that_is_always_behind_still_frees_brief_flows_from_among_lasting_ones() {
    const BURSTS_A_SECOND: usize = 50;
    let mut settings = Settings { max_flows: 100_000, ..settings() };
    (settings.tracker.timeouts.udp, settings.firewall.wants_traces) = (Span(SECOND / 2), false);
    let (mut rig, mut most_open) = (Rig::new(&settings, None), 0);
    rig.budget = Budget::None;
    for burst in 0..40 * BURSTS_A_SECOND {
        let packet = |index: usize| {
            let client = format!("10.1.{}.{}:{index}", burst / 256, burst % 256);
            if burst < 4 * BURSTS_A_SECOND && index.is_multiple_of(8) {
                tcp(&client, SERVER, ACK, 1, 1, 0)
            } else {
                udp(&client, SERVER, 0)
            }
        };
        let (packets, now): (Vec<_>, _) = ((0..32).map(packet).collect(), rig.now + SECOND / BURSTS_A_SECOND as Nanos);
        rig.burst(&packets.iter().map(|bytes| build::frame(bytes, now)).collect::<Vec<_>>());
        most_open = most_open.max(rig.engine.table().len());
    }
    assert!(most_open < 8 * 32 * BURSTS_A_SECOND, "{most_open} flows are over eight seconds' worth");
}
