//! Any bytes as the first payloads of a flow, in TCP, in UDP and inside QUIC's encryption.

use std::cell::RefCell;

use flowcache_engine::Engine;
use flowcache_inspect::build::{QUIC_VERSIONS, initial};
use flowcache_packet::{Frame, Keying, Nanos, SECOND, build};

use super::packets;

const PORTS: [u16; 4] = [443, 53, 80, 5353];
/// It ends one payload and begins the next.
const SEPARATOR: u8 = 0xa5;

thread_local! {
    static RIG: RefCell<(Engine, Nanos)> = RefCell::new(rig());
}

fn rig() -> (Engine, Nanos) {
    (packets::engine(Keying::default(), false), 0)
}

/// The first byte chooses the port and QUIC's version. The second has a bit for each payload that the server sends, and
/// the third swaps two frames.
pub fn inspect(input: &[u8]) {
    let &[choice, sides, swap, ref rest @ ..] = input else { return };
    let side = |index: u8| usize::from(sides >> index & 1);
    let payloads: Vec<_> = (0..8).map(side).zip(rest.splitn(8, |&byte| byte == SEPARATOR)).collect();
    let version = QUIC_VERSIONS[usize::from(choice >> 7)];
    let sealed: Vec<_> =
        payloads.iter().zip(0..).map(|(it, number)| initial(version, b"id", b"id", number, it.1)).collect();
    let server = &format!("10.0.0.2:{}", PORTS[usize::from(choice) % PORTS.len()])[..];
    let mut frames = build::connection(["10.0.0.1:40000", server], &payloads);
    let places = [swap & 15, swap >> 4].map(|place| usize::from(place) % frames.len());
    frames.swap(places[0], places[1]);
    frames.extend(build::exchange(["10.0.0.1:40000", server], &payloads));
    frames
        .extend(build::exchange(["10.0.0.1:40001", server], &sealed.iter().map(|it| (0, &it[..])).collect::<Vec<_>>()));
    RIG.with_borrow_mut(|(engine, now)| {
        if *now > Nanos::MAX / 4 {
            (*engine, *now) = rig();
        }
        let frames: Vec<_> = frames.iter().map(|bytes| Frame::new(bytes, *now)).collect();
        *now += 500_000 * SECOND;
        packets::play(engine, &frames, *now);
    });
}
