//! The wrapper against real DPDK, on virtual devices that need no root.

use flowcache_dpdk::{BATCH, Batch, Device, Eal, Memory, Pool, Rss, Setup, rss_types};

fn allowed_cpus() -> Option<String> {
    let status = std::fs::read_to_string("/proc/thread-self/status").ok()?;
    status.lines().find(|line| line.starts_with("Cpus_allowed_list")).map(str::to_owned)
}

/// Whichever test comes first also shows that starting leaves its thread unpinned.
fn start() -> (Eal, Pool) {
    let flags = format!("--lcores 0@{} --no-pci --no-huge --no-shconf --no-telemetry", Eal::first_cpu());
    let before = allowed_cpus().expect("the kernel lists a thread's CPUs");
    let eal = Eal::start(&flags.split(' ').map(str::to_owned).collect::<Vec<_>>(), true).expect("the EAL starts");
    assert_eq!(allowed_cpus(), Some(before));
    (eal, Pool::new(eal, 1023, 2048, Memory::Eal(None)).expect("a small pool fits"))
}

fn setup(pool: Pool, queues: u16) -> Setup {
    Setup::new(pool, queues, 128)
}

fn numbered(pool: Pool, len: usize) -> Batch {
    (0..len as u8).map_while(|number| pool.copy(&[number])).collect()
}

fn numbers(batch: &Batch) -> Vec<u8> {
    batch.iter().map(|mbuf| mbuf.bytes()[0]).collect()
}

#[test]
fn a_chain_that_cannot_be_finished_is_given_back() {
    let (_, pool) = start();
    assert!(pool.copy(&vec![0; 1023 * 2048 + 1]).is_none());
    assert_eq!(pool.in_use(), 0);
    assert!(pool.copy(&vec![0; 1023 * 2048]).unwrap().is_chained());
}

#[test]
fn a_full_queue_leaves_the_rest_of_the_batch_in_order() {
    let (eal, pool) = start();
    let spare = Pool::new(eal, BATCH as u32, 64, Memory::Plain).unwrap();
    // Only the queues hold the device.
    let (_, _, mut tx) = Device::create(eal, "net_ring0").unwrap().start(setup(pool, 1)).unwrap();
    // The ring has room for 1,023 frames, so this leaves three places.
    (0..17).for_each(|_| tx[0].offer(&mut numbered(pool, 60)));
    let mut batch = numbered(spare, 6);
    tx[0].offer(&mut batch);
    assert_eq!(numbers(&batch), [3, 4, 5]);
}

#[test]
fn rss_is_set_up_and_a_device_has_one_owner() {
    let (eal, pool) = start();
    let device = Device::create(eal, "net_null0").unwrap();
    assert!(Device::find(eal, "net_null0").unwrap_err().to_string().contains("already in use"));
    let info = device.info().unwrap();
    let rss = Some(Rss { types: info.rss_types & rss_types::ADDRESSES, key: [0x6d, 0x5a] });
    let (running, ..) = device.start(Setup { rss, ..setup(pool, 2) }).unwrap();
    assert!(running.set_rss_table(&vec![1; info.rss_table_len.into()]).is_ok());
    assert!(running.set_rss_table(&vec![2; info.rss_table_len.into()]).is_err());
}

#[test]
fn mbufs_come_back_from_threads_that_have_ended() {
    let (eal, pool) = start();
    // More threads than DPDK has lcore numbers.
    for _ in 0..200 {
        let batch = numbered(pool, BATCH);
        let free = move || {
            eal.register_thread();
            drop(batch);
        };
        std::thread::spawn(free).join().unwrap();
    }
    assert_eq!(pool.in_use(), 0);
}

#[test]
fn a_drivers_frame_that_outgrows_its_buffer_is_counted_or_refused() {
    let (eal, pool) = start();
    // The last size wraps around to a segment of 64 bytes.
    for (number, (size, fits)) in (10..).zip([(2048, true), (2049, false), (9000, false), (65_600, false)]) {
        let open = |copy| Device::create(eal, &format!("net_null{number}{copy},size={size:#x},copy={copy}")).unwrap();
        let (running, mut rx, _) = open(0).start(setup(pool, 1)).unwrap();
        let mut batch = Batch::default();
        rx[0].receive(&mut batch);
        let expected = if fits { (BATCH, 0) } else { (0, BATCH as u64) };
        assert_eq!((batch.len(), running.counters().unwrap().receive_errors), expected, "{size}");
        assert_eq!(pool.in_use() as usize, batch.len());
        let refusal = open(1).start(setup(pool, 1)).err().map(|error| error.to_string());
        assert_eq!(refusal.is_some_and(|text| text.contains(&format!("{size} bytes do not fit"))), !fits);
    }
}

#[test]
#[allow(unsafe_code)]
fn a_chain_is_received_only_if_its_lengths_agree() {
    let (eal, pool) = start();
    let (running, mut rx, mut tx) = Device::create(eal, "net_ring1").unwrap().start(setup(pool, 1)).unwrap();
    let damages: [fn(&mut dpdk_sys::Mbuf); 7] = [
        |head| head.pkt_len += 1,
        |head| head.pkt_len -= 1,
        |head| head.nb_segs += 1,
        |head| head.nb_segs -= 1,
        |head| head.nb_segs = 0,
        |head| head.data_off += 1,
        |head| (head.data_len, head.pkt_len) = (head.data_len + 1, head.pkt_len + 1),
    ];
    let mut batch = Batch::default();
    for (number, damage) in (0..).zip(damages) {
        for len in [2048, 5000] {
            let damaged = pool.copy(&vec![0xff; len]).unwrap();
            // SAFETY: the header is ours, and the ring passes it on without reading the frame.
            damage(unsafe { &mut *damaged.header_address().cast_mut().cast() });
            batch.push(damaged);
        }
        batch.push(pool.copy(&[number; 5000]).unwrap());
    }
    tx[0].offer(&mut batch);
    rx[0].receive(&mut batch);
    assert_eq!((numbers(&batch), running.counters().unwrap().receive_errors), ((0..7).collect(), 14));
    batch.clear();
    assert_eq!(pool.in_use(), 0);
}
