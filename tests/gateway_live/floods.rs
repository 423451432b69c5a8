//! Floods through the gateway and at it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::common::{count, has_programs, wait_until};
use crate::daemons::start_bgp;
use crate::site::{Site, pings};
use crate::traffic::{Tcp, Udp};

/// Calls `send` with rising numbers for as long as `meanwhile` takes.
fn flood(send: impl Fn(u32) + Sync, meanwhile: impl FnOnce()) {
    let (is_over, deadline) = (AtomicBool::new(false), Instant::now() + Duration::from_secs(60));
    std::thread::scope(|scope| {
        scope.spawn(|| (0..).take_while(|_| !is_over.load(Relaxed) && Instant::now() < deadline).for_each(&send));
        meanwhile();
        is_over.store(true, Relaxed);
    });
}

#[test]
fn a_flood_of_new_connections_ends_none_that_is_established() {
    Site::with_each(|site| {
        site.nft("insert rule inet nat postrouting oifname wan masquerade fully-random");
        let (Site { lan, wan, .. }, process) = (&site, site.start("--max-flows 256"));
        let connections: Vec<_> = (0..20).map(|_| Tcp::open(lan, "203.0.113.2:443", wan, "203.0.113.2:443")).collect();
        connections.iter().for_each(|connection| connection.exchange(100));
        let flooder = Udp::bind(lan, "0.0.0.0:0");
        flood(
            |number| drop(flooder.0.send_to(&[0], ("203.0.113.2", 1024 + (number % 60_000) as u16))),
            || wait_until("the table has turned over", || count(&site.stats()["table"]["evicted"]) > 10_000),
        );
        connections.iter().for_each(|connection| connection.exchange(10_000));
        site.finish(process);
    });
}

#[test]
fn a_flood_at_the_box_stops_neither_forwarding_nor_arp_nor_bgp() {
    if !has_programs(&["bird"]) {
        return;
    }
    Site::with_each(|site| {
        // Linux takes much longer over each of these than flowcache does, so its queue overflows.
        let (rules, jumps) = ("@th,64,32 1 drop\n".repeat(200), "udp dport 5000 jump long\n".repeat(200));
        site.nft(&format!(
            "table ip slow {{ chain long {{ {rules} }}; chain input {{ type filter hook input priority -1; {jumps} }}; }}"
        ));
        let (Site { gateway, lan, wan, .. }, process) = (&site, site.start(""));
        let birds = start_bgp(&site);
        wait_until("the route is learnt", || pings(lan, "198.51.100.1"));
        let connection = Tcp::open(lan, "198.51.100.1:443", wan, "198.51.100.1:443");

        // One flood is a connection that Linux knows, and the other is made of new ones.
        let (_service, flooder) = (Udp::bind(gateway, "0.0.0.0:5000"), Udp::bind(wan, "0.0.0.0:0"));
        let send = |number: u32| {
            let _ = flooder.0.send_to(
                &[0; 8],
                ("203.0.113.1", if number.is_multiple_of(4) { 6000 + (number % 50_000) as u16 } else { 5000 }),
            );
            // The flood is to be too much for Linux, and not for the machine that runs the test.
            if number.is_multiple_of(8) {
                std::thread::sleep(Duration::from_millis(1));
            }
        };
        flood(send, || {
            wait_until("the queue overflows", || count(&site.stats()["ports"][1]["tap"]["overflow"]) > 1000);
            let hold_time_is_over = Instant::now() + Duration::from_secs(4);
            while Instant::now() < hold_time_is_over {
                gateway.run("ip neighbour flush dev wan");
                connection.exchange(20_000);
            }
        });
        assert_eq!(birds.each_ref().map(|bird| bird.stderr().matches("peer: State changed to up").count()), [1, 1]);
        assert!(gateway.run("ip route").contains("198.51.100.0/24"), "{}", birds[0].stderr());
        site.finish(process);
    });
}
