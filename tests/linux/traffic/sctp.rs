//! SCTP associations, with stray chunks and wrong verification tags.

use super::Talk;
use crate::ip::SCTP;

const DATA: u8 = 0;
const INIT: u8 = 1;
const INIT_ACK: u8 = 2;
const SACK: u8 = 3;
const HEARTBEAT: u8 = 4;
const HEARTBEAT_ACK: u8 = 5;
const ABORT: u8 = 6;
const SHUTDOWN: u8 = 7;
const SHUTDOWN_ACK: u8 = 8;
const COOKIE_ECHO: u8 = 10;
const COOKIE_ACK: u8 = 11;
const SHUTDOWN_COMPLETE: u8 = 14;

/// Each packet's sender and chunks.
type Script = &'static [(usize, &'static [u8])];

const OPENINGS: [Script; 7] = [
    &[(0, &[INIT]), (1, &[INIT_ACK]), (0, &[COOKIE_ECHO]), (1, &[COOKIE_ACK])],
    &[(0, &[INIT]), (1, &[INIT_ACK]), (0, &[COOKIE_ECHO, DATA]), (1, &[COOKIE_ACK, SACK])],
    &[(0, &[INIT]), (0, &[INIT]), (1, &[INIT_ACK]), (0, &[COOKIE_ECHO]), (1, &[COOKIE_ACK])],
    &[(0, &[INIT]), (1, &[INIT]), (0, &[INIT_ACK]), (1, &[COOKIE_ECHO]), (0, &[COOKIE_ACK]), (1, &[INIT_ACK])],
    &[(0, &[HEARTBEAT]), (1, &[HEARTBEAT_ACK])],
    &[(0, &[INIT])],
    &[],
];
const MIDDLES: [Script; 3] =
    [&[(0, &[DATA]), (1, &[SACK])], &[(0, &[SACK, DATA, DATA])], &[(0, &[HEARTBEAT]), (1, &[HEARTBEAT_ACK])]];
const ENDINGS: [Script; 5] = [
    &[(0, &[SHUTDOWN]), (1, &[SHUTDOWN_ACK]), (0, &[SHUTDOWN_COMPLETE])],
    &[(0, &[SHUTDOWN]), (1, &[SHUTDOWN_ACK])],
    &[(0, &[SHUTDOWN])],
    &[(0, &[ABORT])],
    &[],
];

pub fn converse(talk: &mut Talk) {
    let calm = talk.pick(&[2, 4, 1000]);
    for _ in 0..talk.pick(&[1, 1, 2, 3]) {
        // The tag that each end wants to see.
        let tags = [talk.random.u32(..), talk.random.u32(..)];
        let mut scripts = vec![(0, talk.pick(&OPENINGS))];
        scripts.extend((0..talk.random.u8(..4)).map(|_| (talk.end(), talk.pick(&MIDDLES))));
        scripts.push((talk.end(), talk.pick(&ENDINGS)));
        for (first, script) in scripts {
            for &(from, chunks) in script {
                let from = from ^ first;
                send(talk, from, if chunks == [INIT] { 0 } else { tags[from ^ 1] }, tags[from], chunks);
                while talk.one_in(calm) {
                    stray(talk, tags);
                }
            }
        }
    }
}

fn stray(talk: &mut Talk, tags: [u32; 2]) {
    let (from, other) = (talk.end(), talk.random.u32(..));
    let chunks: Vec<_> = (0..talk.pick(&[0, 1, 1, 1, 1, 1, 2, 3])).map(|_| talk.random.u8(..16)).collect();
    let tag = talk.pick(&[tags[from ^ 1], tags[from ^ 1], tags[from ^ 1], tags[from], 0, other]);
    let wanted = talk.pick(&[tags[from], other]);
    send(talk, from, tag, wanted, &chunks);
}

fn send(talk: &mut Talk, from: usize, tag: u32, wanted: u32, chunks: &[u8]) {
    let mut packet = [talk.ports_from(from), tag.to_be_bytes().into(), vec![0; 4]].concat();
    for &kind in chunks {
        let value = match kind {
            INIT | INIT_ACK => [wanted.to_be_bytes().into(), talk.noise(12)].concat(),
            DATA => vec![7; talk.random.usize(13..60)],
            _ => vec![0; talk.pick(&[0, 4, 12])],
        };
        packet.extend([kind, u8::from(talk.one_in(5)), 0, 4 + value.len() as u8]);
        packet.extend(value);
        packet.resize(packet.len().next_multiple_of(4), 0);
    }
    talk.say(from, SCTP, packet);
}
