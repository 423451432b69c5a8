//! Full queues and empty pools: nothing leaks, and every frame is counted once.

use std::time::{Duration, Instant};

use dpdk::{Batch, Mbuf, Memory, Pool};

use super::*;
use crate::interface::tests::{check_keep, check_order_while_the_pool_is_empty, with_veth};

#[test]
fn every_frame_of_an_overload_is_counted() {
    let _turn = take_turn();
    let directory = tempfile::tempdir().unwrap();
    let (mut ports, nic) = open(&[&endless_port("flood", directory.path()), "net_ring_full"], 2, None).unwrap();
    // The second worker never polls, so its handoff ring fills, and so does the ring that it should read.
    let mut seen = 0;
    for _ in 0..500 {
        turn(&mut ports[0], |_| {
            seen += 1;
            true
        });
    }
    let losses = ports[0].losses();
    assert_eq!(losses.transmit_full, seen - 1023);
    let closing = nic.close(ports).unwrap();
    assert_eq!(closing, Closing { mbufs_missing: 0, nic_dropped: 4096 });
    assert_eq!(seen + losses.handover_full + closing.nic_dropped, 500 * BURST as u64);
}

#[test]
fn a_lost_mbuf_is_noticed() {
    let _turn = take_turn();
    let (mut ports, nic) = open(&["net_null_leak"], 1, None).unwrap();
    assert_eq!(ports[0].recv(0), Poll::Burst);
    std::mem::forget(ports);
    assert_eq!(nic.close(Vec::new()).unwrap().mbufs_missing, BURST as u64);
}

/// Polls until nothing is left, and counts the frames.
fn exhaust(port: &mut LivePort) -> u64 {
    let mut seen = 0;
    let mut count = |_: &Frame| {
        seen += 1;
        true
    };
    // A burst may go to another worker whole.
    (0..100).for_each(|_| _ = turn(port, &mut count));
    seen
}

#[test]
fn an_empty_pool_stops_the_intake_until_mbufs_come_back() {
    let _turn = take_turn();
    let frames = [traffic(250, false), traffic(250, true)].concat();
    let frames: Vec<_> = frames.into_iter().cycle().take(6000).collect();
    let mut bench = Bench::new("dry", 2, &[&[&frames], &[&[]]]);
    bench.options.mbufs = Some(2000);
    let (mut ports, nic) = live::open(&bench.options).unwrap();
    // The second worker's handoff ring can take more than the whole pool.
    let before = exhaust(&mut ports[0]);
    assert!(!ports[0].inject(0, &frames[0]));
    let waiting = exhaust(&mut ports[1]);
    assert_eq!(waiting, 2000);
    let after: u64 = (0..2).map(|round| exhaust(&mut ports[round % 2])).sum();
    assert!(after > 0 && ports.iter().all(|port| port.losses() == Losses::default()));

    let (reports, seen) = (nic.reporter(), before + waiting + after);
    assert_eq!(nic.close(ports).unwrap().mbufs_missing, 0);
    let [input, output] = &reports()[..] else { panic!("not two ports") };
    assert_eq!([input.received, output.sent, bench.sent(1).len() as u64], [seen; 3]);
    // This driver loses the frame that it has no mbuf for.
    assert!(input.no_mbufs > 0);
    assert_eq!(seen + input.no_mbufs, frames.len() as u64);
}

fn plain_pool(count: u32) -> Pool {
    let eal = eal::start(&[], Demand { mbufs: 1 << 22, room: 2048 }, &[]).unwrap();
    Pool::new(eal, count, 2048, Memory::Plain).unwrap()
}

#[test]
fn an_interface_keeps_frames_in_order_while_the_pool_is_empty() {
    let _turn = take_turn();
    check_order_while_the_pool_is_empty::<Mbuf>(plain_pool(10), plain_pool(400));
}

#[test]
fn a_batch_keeps_what_its_mask_says_and_frees_the_rest() {
    let _turn = take_turn();
    check_keep::<Mbuf>(plain_pool(1023));
}

#[test]
fn a_chain_is_kept_from_a_device_that_was_not_set_up_for_one() {
    let _turn = take_turn();
    with_veth(|| {
        let eal = eal::start(&[], Demand { mbufs: 1 << 22, room: 2048 }, &[]).unwrap();
        let pool = Pool::new(eal, 100, 2048, Memory::Eal(None)).unwrap();
        let short = Pool::new(eal, 10, 200, Memory::Plain).unwrap();
        let device = dpdk::Device::create(eal, "net_af_packet9,iface=near").unwrap();
        let (running, _, mut queues) = device.start(dpdk::Setup::new(pool, 1, 128)).unwrap();
        let mut batch = Batch::default();
        for len in [100, 300, 100] {
            batch.push(short.copy(&build::udp("10.0.0.1:1", "10.0.0.2:2", len)).unwrap());
        }
        queues[0].offer(&mut batch);
        let counters = running.counters().unwrap();
        assert_eq!((counters.sent, counters.transmit_errors, short.in_use()), (2, 1, 0));
    });
}

#[test]
fn a_device_that_takes_no_more_frames_is_reported_until_it_does() {
    let _turn = take_turn();
    let directory = tempfile::tempdir().unwrap();
    let (mut ports, mut nic) = open(&[&endless_port("stall", directory.path()), "net_ring_stall"], 2, None).unwrap();
    let (start, reports, mut events) = (Instant::now(), nic.reporter(), Vec::new());
    // Only the second worker empties the ring.
    for (seconds, workers, expected) in [(0..6, 1, [false, true]), (6..8, 2, [false, false])] {
        for second in seconds {
            (0..100).for_each(|round| _ = turn(&mut ports[round % workers], |frame| frame.in_port == 0));
            nic.poll_links(start + Duration::from_secs(second), |event| events.push(event)).unwrap();
        }
        assert_eq!(reports().iter().map(|port| port.stalled).collect::<Vec<_>>(), expected);
    }
    assert!(matches!(&events[..], [first, second] if first.contains("stopped sending") && second.contains("again")));
}
