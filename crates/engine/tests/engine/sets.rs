//! Sets that packets change, and connections that are counted.

use super::*;

const MILLISECOND: Nanos = SECOND / 1000;

/// Rules for [`chain`], and a set `s` beside them.
fn with_set(rules: &str, declaration: &str) -> String {
    format!("{rules}\n}}\nset s {{ type ipv4_addr; {declaration}")
}

/// Port 1 bans its sender, 2 puts that off or brings it forward, and 3 lifts it.
fn bans(first: &str) -> String {
    let rules = "udp dport 1 add @s { ip saddr }\nudp dport 2 update @s { ip saddr timeout 20ms }
        udp dport 3 delete @s { ip saddr }\nip saddr @s drop\nip daddr != @s counter\naccept";
    with_set(&format!("{first}\n{rules}"), "timeout 50ms; size 6; elements = { 10.0.0.9 timeout 30ms, 10.0.0.8 }")
}

#[test]
fn a_cached_verdict_outlives_no_change_and_no_expiry() {
    // Seldom, and so often that no slot of the cache is free.
    for (seed, one_in, least_fast) in [(1, 400, 50), (2, 5, 0)] {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut cached, mut plain) =
            (Rig::new(&settings(), Some(&bans("counter"))), Rig::new(&settings(), Some(&bans("quota 9000 mbytes"))));
        let mut now = cached.now;
        for _ in 0..2500 {
            let mut datagram = |_| {
                let port = if random.u32(..one_in) == 0 { random.u16(1..4) } else { 80 };
                udp(&format!("10.0.0.{}:5000", random.u8(1..10)), &format!("10.0.1.1:{port}"), 0)
            };
            let datagrams: Vec<_> = (0..16).map(&mut datagram).collect();
            let mut frame = |bytes| {
                now += random.u64(..MILLISECOND / 20);
                build::frame(bytes, now)
            };
            let frames: Vec<_> = datagrams.iter().map(|bytes| frame(bytes)).collect();
            assert_eq!(cached.burst(&frames), plain.burst(&frames), "at {now}");
        }
        let [hits, plain_hits] =
            [&mut cached, &mut plain].map(|rig| rig.engine.firewall().unwrap().rules.evaluator.hits());
        assert_eq!(hits, plain_hits);
        let Counts { packets, accepted, slow_path, .. } = cached.counts();
        let fast = packets - slow_path.iter().sum::<u64>();
        assert!(accepted < packets * 9 / 10 && fast > packets * least_fast / 100, "{accepted} and {fast} of {packets}");
    }
}

#[test]
fn verdicts_are_cached_again_after_a_flood_of_changes() {
    let rules = with_set("udp dport 1 add @s { ip saddr } drop\nip saddr @s drop\naccept", "size 3000");
    let (mut rig, steady) = (Rig::new(&settings(), Some(&rules)), udp(CLIENT, SERVER, 0));
    for source in 0..4000 {
        let from = format!("11.0.{}.{}:1", source / 256, source % 256);
        assert_eq!(rig.send(&udp(&from, "10.0.0.1:1", 0)), source >= 3000, "a full set ends the rule");
        assert!(rig.send(&steady));
    }
    rig.idle(1);
    let slow = |rig: &Rig| rig.counts().slow_path.iter().sum::<u64>();
    let before = slow(&rig);
    assert!((0..100).all(|_| rig.send(&steady)));
    assert!(slow(&rig) - before <= 2);
    assert!(!rig.send(&udp("11.0.0.0:1", SERVER, 0)));
}

#[test]
fn a_connection_counts_until_it_closes_expires_or_is_killed_and_after_a_restart() {
    let rules = with_set("ct state new add @s { ip saddr ct count over 2 } drop\naccept", "size 1");
    let mut rig = Rig::new(&settings(), Some(&rules));
    let client = |port: u16| format!("10.0.0.2:{port}");
    let opens = |rig: &mut Rig, port| rig.send(&tcp(&client(port), SERVER, SYN, 100, 0, 0));
    assert!(rig.handshake(&client(1)) && opens(&mut rig, 2) && opens(&mut rig, 2) && !opens(&mut rig, 3));
    assert!(rig.send(&tcp(&client(1), SERVER, RST, 101, 0, 0)) && rig.handshake(&client(3)) && !opens(&mut rig, 4));
    // With no turn for aging in between.
    rig.now += 200 * SECOND;
    assert!(opens(&mut rig, 4) && !opens(&mut rig, 5));

    let now = rig.now;
    let (saved, mut next) = (save(std::slice::from_mut(&mut rig), now, true), Rig::new(&settings(), Some(&rules)));
    next.restore(&saved, &destination(&flowcache_snapshot::read(&saved[..], |_, _| {}).unwrap(), now));
    assert!(!opens(&mut next, 6));
    next.engine.table().used().for_each(|slot| {
        if next.engine.table()[slot].status.has(flowcache_conntrack::Status::OPEN) {
            next.engine.kill(slot, now);
        }
    });
    let other = |port: u16| tcp(&format!("10.0.0.3:{port}"), SERVER, SYN, 100, 0, 0);
    assert_eq!([1, 2, 3].map(|port| next.send(&other(port))), [true, true, false], "the element made room");
}
