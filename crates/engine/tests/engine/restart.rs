//! What the simulation leaves out of a restart: small tables, unknown queues, labels and SCTP.

use flowcache_packet::protocol::SCTP;

use super::*;

fn strict() -> Settings {
    let mut settings = settings();
    settings.tracker.pickup = false;
    settings
}

fn contents(saved: &[u8]) -> flowcache_snapshot::Contents {
    flowcache_snapshot::read(saved, |_, _| {}).unwrap()
}

fn save_one(rig: &mut Rig) -> Vec<u8> {
    let now = rig.now;
    save(std::slice::from_mut(rig), now, true)
}

fn restart(rig: &mut Rig, settings: &Settings, rules: Option<&str>) -> (Rig, Restored) {
    let (saved, mut next) = (save_one(rig), Rig::new(settings, rules));
    let restored = next.restore(&saved, &destination(&contents(&saved), rig.now + SECOND));
    (next, restored)
}

fn client(number: usize) -> String {
    format!("10.0.1.{number}:4000")
}

fn answer(client: &str) -> Vec<u8> {
    tcp(SERVER, client, ACK, 501, 101, 10)
}

#[test]
fn a_smaller_table_keeps_the_established_flows() {
    let mut rig = Rig::new(&strict(), Some(STATEFUL));
    for number in 0..200 {
        assert!(if number % 5 == 4 {
            rig.handshake(&client(number))
        } else {
            rig.send(&udp(&client(number), SERVER, 1))
        });
    }
    for (max_flows, survivors) in [(50, 40), (40, 40), (30, 30)] {
        let (mut next, restored) = restart(&mut rig, &Settings { max_flows, ..strict() }, Some(STATEFUL));
        assert_eq!([restored.flows_restored, restored.flows_without_room], [max_flows, 200 - max_flows].map(u64::from));
        assert_eq!((4..200).step_by(5).filter(|&number| next.send(&answer(&client(number)))).count(), survivors);
    }
}

#[test]
fn with_unknown_queues_every_worker_has_the_flow_for_a_while() {
    let mut rig = Rig::new(&strict(), Some(STATEFUL));
    assert!(rig.handshake(CLIENT) && rig.handshake(&client(1)));
    let saved = save_one(&mut rig);
    let mut contents = contents(&saved);
    for has_same_queues in [false, true] {
        contents.run = Run { trusts_queues: has_same_queues, workers: 2, ..contents.run };
        for worker in 0..2 {
            let mut next = Rig::new(&strict(), Some(STATEFUL));
            let restored = next.restore(&saved, &Destination { worker, workers: 2, ..destination(&contents, rig.now) });
            assert_eq!(restored.flows_restored, [2, 0][worker]);
            assert!(next.send(&answer(CLIENT)));
            next.idle(301);
            assert_eq!(next.send(&answer(&client(1))), has_same_queues && worker == 0);
        }
    }
}

#[test]
fn of_two_copies_of_a_flow_the_later_counts() {
    let mut rigs = [(); 2].map(|()| Rig::new(&strict(), Some(STATEFUL)));
    assert!(rigs.iter_mut().all(|rig| rig.handshake(CLIENT)));
    rigs[0].idle(1);
    assert!(rigs[0].send(&tcp(CLIENT, SERVER, RST, 101, 0, 0)));
    for _ in 0..2 {
        let (saved, mut next) = (save(&mut rigs, 1001 * SECOND, true), Rig::new(&strict(), Some(STATEFUL)));
        assert_eq!(next.restore(&saved, &destination(&contents(&saved), 1001 * SECOND)).flows_restored, 1);
        next.idle(11);
        assert!(!next.send(&answer(CLIENT)));
        rigs.reverse();
    }
}

#[test]
fn labels_go_by_name_and_unfinished_ones_go_on() {
    let mut rig = Rig::new(&settings(), None);
    assert!((0..3).all(|_| rig.send(&udp(&client(1), SERVER, 50))) && rig.send(&udp(&client(2), SERVER, 60)));
    let saved = save_one(&mut rig);
    for (classes, expected) in [([Some(1), Some(0)], Some(0)), ([Some(0), None], None)] {
        let mut next = Rig::new(&settings(), None);
        next.restore(&saved, &Destination { classes: &classes, ..destination(&contents(&saved), rig.now) });
        assert!([1, 2, 2].iter().all(|&number| next.send(&udp(&client(number), SERVER, 500))));
        next.shut_down();
        let labels: Vec<_> = next.records.iter().map(|record| record.app.map(|label| label.class)).collect();
        // Only its first size, from before the restart, makes the second flow class 1.
        assert_eq!(labels, [expected, Some(1)]);
    }
}

#[test]
fn weights_come_back_as_they_were() {
    let mut rig = Rig::new(&settings(), None);
    let mut random = fastrand::Rng::with_seed(1);
    rig.engine.cache.weights().unwrap().as_flattened_mut().fill_with(|| random.i8(..) * i8::from(random.bool()));
    let (mut next, _) = restart(&mut rig, &Settings { seed: 2, ..settings() }, None);
    assert!(next.engine.cache.weights() == rig.engine.cache.weights());
}

#[test]
fn an_sctp_association_keeps_its_tags() {
    let packet = |is_reply: bool, tag: u32, chunk: u8, picked: u32| {
        let (mut hosts, mut ports) = (["10.0.0.2", "10.0.0.1"].map(|host| host.parse().unwrap()), [4000_u16, 80]);
        if is_reply {
            (hosts, ports) = ([hosts[1], hosts[0]], [ports[1], ports[0]]);
        }
        let fields = [tag.to_be_bytes(), [0; 4], [chunk, 0, 0, 20], picked.to_be_bytes(), [0; 4], [0; 4], [0; 4]];
        build::ip(
            hosts[0],
            hosts[1],
            SCTP,
            &[ports.map(u16::to_be_bytes).as_flattened(), fields.as_flattened()].concat(),
        )
    };
    let mut rig = Rig::new(&strict(), Some(STATEFUL));
    for step in [packet(false, 0, 1, 11), packet(true, 11, 2, 22), packet(false, 22, 10, 0), packet(true, 11, 11, 0)] {
        assert!(rig.send(&step));
        rig = restart(&mut rig, &strict(), Some(STATEFUL)).0;
    }
    rig.idle(100);
    assert_eq!([12, 11].map(|tag| rig.send(&packet(true, tag, 0, 0))), [false, true]);
}

#[test]
fn saving_allocates_nothing_and_misses_no_flow_while_others_come_and_go() {
    let mut rig = Rig::new(&Settings { max_flows: 20_000, ..strict() }, Some(STATEFUL));
    let lasting = |number: usize| format!("10.0.{}.{}:4000", 1 + number / 200, number % 200);
    for number in 0..4000 {
        assert!(rig.handshake(&lasting(number)) && rig.send(&udp(&lasting(number), SERVER, 1)));
    }
    let (mut saving, mut writer, mut next) = (Saving::new(), Writer::new(Vec::new(), false).unwrap(), Some(0));
    let mut flows = Section::new();
    for port in 5000..60_000 {
        let mut is_full = false;
        let step = || {
            next = next.and_then(|slot| rig.engine.dump_some(slot, rig.now));
            is_full = saving.step(&mut rig.engine);
        };
        assert_eq!(allocation_counter::measure(step).count_total, 0);
        write_states(&mut rig.engine, &mut writer, 0, &mut flows);
        if is_full {
            writer.write(0, &mut saving.section).unwrap();
        }
        if next.is_none() && saving.is_done() {
            writer.write(0, &mut flows).unwrap();
            break;
        }
        rig.now += SECOND / 2;
        rig.send(&udp(&format!("10.9.9.9:{port}"), SERVER, 1));
    }
    let saved = writer.finish(&[], Run { time: rig.now, workers: 1, is_firewall: true, trusts_queues: false }).unwrap();
    let mut connections = 0;
    let count = |_, entry: flowcache_snapshot::Entry| {
        connections += usize::from(matches!(entry, flowcache_snapshot::Entry::Flow(flow) if flow.key.protocol == 6));
    };
    flowcache_snapshot::read(&saved[..], count).unwrap();
    assert_eq!(connections, 4000);
}

#[test]
fn a_table_that_comes_back_full_knows_at_once_which_flows_can_go() {
    let (settings, lasting) = (Settings { max_flows: 3000, ..strict() }, |port| format!("10.0.0.2:{port}"));
    for rules in [Some(STATEFUL), None] {
        let mut rig = Rig::new(&settings, rules);
        assert!((0..2500).all(|port| rig.handshake(&lasting(port))));
        assert!((0..500).all(|port| rig.send(&tcp(&format!("10.6.6.6:{port}"), SERVER, SYN, 0, 0, 0))));
        let (mut next, _) = restart(&mut rig, &settings, rules);
        assert!(next.handshake(&client(1)), "{rules:?}");
        assert!((0..2500).all(|port| next.send(&answer(&lasting(port)))));
        assert_eq!(next.counts().flows, 1, "{rules:?}");
    }
}
