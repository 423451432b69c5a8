//! Packet sockets on a veth pair, and the buffers that they fill.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::process::{Command, Stdio};

use flowcache_packet::{BURST, build};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::attach::attach;
use crate::device::buffer::{Batch, Buffer};
use crate::device::driver::{PortReport, Started};
use crate::device::heap::{HeapBuffer, HeapPool};
use crate::device::options::Options;
use crate::device::sizing::Demand;

/// Runs `test` on a thread that sees only the two ends, `near` and `far`, of a veth pair.
pub fn with_veth(test: impl FnOnce() + Send) {
    let script = "sysctl -qe net.ipv6.conf.default.disable_ipv6=1 && ip link add near mtu 9000 up type veth peer far mtu 9000 \
                  && ip link set far up && until ip link show far | grep -q 'state UP'; do sleep 0.1; done && echo && cat";
    let mut command = Command::new("unshare");
    command.args(["--net", "sh", "-c", script]).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut holder = command.spawn().ok();
    let is_ready =
        holder.as_mut().is_some_and(|holder| BufReader::new(holder.stdout.take().unwrap()).lines().next().is_some());
    let namespace =
        holder.as_ref().filter(|_| is_ready).map(|holder| std::fs::File::open(format!("/proc/{}/ns/net", holder.id())));
    // That closes its input, which ends it.
    holder.iter_mut().for_each(|holder| drop(holder.wait()));
    let Some(namespace) = namespace else {
        assert!(
            std::env::var("CI").as_deref() != Ok("true"),
            "under CI this test must run, but it needs root and iproute2"
        );
        // Written directly, because the harness hides what a passing test prints.
        return std::io::stderr().write_all(b"skipped: a veth pair needs root and iproute2\n").unwrap();
    };
    let inside = || {
        move_into_link_name_space(namespace.unwrap().as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
        test()
    };
    std::thread::scope(|scope| scope.spawn(inside).join().unwrap());
}

/// `pool` is too small for a burst, and `source` is not.
pub fn check_order_while_the_pool_is_empty<B: Buffer>(pool: B::Pool, source: B::Pool) {
    with_veth(move || {
        let options = Options { ports: vec![String::new(); 2], workers: 1, promiscuous: true, ..Options::default() };
        let [mut near, mut far] = ["near", "far"].map(|name| attach::<B>(name, pool, 8000, &options).unwrap());
        let counters = |started: &Started<B>| {
            let mut report = PortReport::default();
            started.device.count(&mut report);
            report
        };
        // Long frames both ways, a frame too long for the port, and one too long for the link.
        let lens = [100, 5000, 8500, 9500].into_iter().cycle().take(BURST);
        let frames: Vec<_> = (0..)
            .zip(lens)
            .map(|(vlan, len)| build::tagged(&build::udp("10.0.0.1:1", "10.0.0.2:2", len), vlan))
            .collect();
        let mut batch = Batch::new();
        frames.iter().for_each(|frame| batch.push(B::copy(source, frame).unwrap()));
        far.tx[0].offer(&mut batch);
        assert_eq!((counters(&far).sent, counters(&far).transmit_errors), (48, 16));

        let mut seen = Vec::new();
        for _ in 0..3000 {
            near.rx[0].receive(&mut batch);
            batch.iter().for_each(|buffer| buffer.gather(&mut seen));
            if counters(&near).receive_errors == 16 {
                break;
            }
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        batch.clear();
        assert!(seen == frames.into_iter().filter(|frame| frame.len() < 8000).flatten().collect::<Vec<_>>());
        let counters = counters(&near);
        assert_eq!([counters.received, counters.missed, B::in_use(pool) + B::in_use(source)], [32, 0, 0]);
        assert!(counters.no_mbufs > 0);
    });
}

pub fn check_keep<B: Buffer>(pool: B::Pool) {
    for len in [0, 1, 7, BURST as u8] {
        for mask in [0, 1, 2, 0b0111_0011, 1 << 63, u64::MAX >> 1, u64::MAX << 1, u64::MAX] {
            let mut batch: Batch<B> = (0..len).map_while(|number| B::copy(pool, &[number])).collect();
            B::keep(&mut batch, mask);
            assert!(batch.iter().map(|buffer| buffer.bytes()[0]).eq((0..len).filter(|bit| mask >> bit & 1 == 1)));
            assert_eq!(B::in_use(pool), batch.len() as u64);
        }
    }
    assert_eq!(B::in_use(pool), 0);
}

fn heap_pool(count: u32) -> HeapPool {
    HeapPool::new(Demand { mbufs: count, room: 2048 }, count as usize).unwrap()
}

#[test]
fn an_interface_keeps_frames_in_order_while_the_pool_is_empty() {
    check_order_while_the_pool_is_empty::<HeapBuffer>(heap_pool(3), heap_pool(64));
}

#[test]
fn a_batch_keeps_what_its_mask_says_and_frees_the_rest() {
    check_keep::<HeapBuffer>(heap_pool(64));
}
