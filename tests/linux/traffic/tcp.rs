//! TCP connections, with stray segments aimed at the edges of their windows.

use super::Talk;
use crate::ip::TCP;

const FIN: u8 = 1;
const SYN: u8 = 2;
const RST: u8 = 4;
const PSH: u8 = 8;
const ACK: u8 = 16;
const URG: u8 = 32;

#[derive(Clone, Copy)]
struct End {
    first: u32,
    next: u32,
    /// What it last acknowledged.
    acked: u32,
    window: u16,
    scale: Option<u8>,
    selective_acks: bool,
}

struct Connection<'a, 'b> {
    talk: &'a mut Talk<'b>,
    ends: [End; 2],
    /// One segment in this many is followed by a stray.
    calm: u32,
}

/// One or more connections on the same ports.
pub fn converse(talk: &mut Talk) {
    let calm = talk.pick(&[2, 4, 10, 1000]);
    for _ in 0..talk.pick(&[1, 1, 2, 3]) {
        let ends = [End::new(talk), End::new(talk)];
        let mut connection = Connection { talk, ends, calm };
        if connection.open() {
            connection.transfer();
            connection.close();
        }
        if talk.one_in(6) {
            talk.hosts.reverse();
            talk.ports.reverse();
        }
    }
}

impl End {
    fn new(talk: &mut Talk) -> Self {
        let first = if talk.one_in(6) {
            talk.pick(&[0, 1, u32::MAX, u32::MAX - 700, (1 << 31) - 700])
        } else {
            talk.random.u32(..)
        };
        let scale = talk.pick(&[None, Some(0), Some(2), Some(7), Some(7), Some(14), Some(15)]);
        let window = talk.pick(&[0, 100, 512, 1460, 8192, 29_200, 65_535]);
        Self { first, next: first, acked: 0, window, scale, selective_acks: !talk.one_in(3) }
    }
}

impl Connection<'_, '_> {
    /// False if it goes no further.
    fn open(&mut self) -> bool {
        let script: &[(usize, u8)] = match self.talk.random.u8(..16) {
            0 | 1 => &[],
            2 => &[(0, SYN), (1, SYN), (0, SYN | ACK), (1, SYN | ACK), (0, ACK)],
            3 => &[(0, SYN), (1, SYN), (0, SYN | ACK), (1, ACK)],
            4 => &[(0, SYN), (0, SYN), (1, SYN | ACK), (1, SYN | ACK), (0, ACK)],
            5 => &[(0, SYN), (1, RST | ACK)],
            6 => &[(0, SYN), (1, SYN | ACK), (0, RST)],
            7 => &[(0, SYN), (1, ACK), (0, RST), (0, SYN), (1, SYN | ACK), (0, ACK)],
            _ => &[(0, SYN), (1, SYN | ACK), (0, ACK)],
        };
        for &(from, flags) in script {
            let length = if self.talk.one_in(20) { 30 } else { 0 };
            self.send(from, flags, length);
        }
        script.last().is_none_or(|(_, flags)| flags & RST == 0)
    }

    fn transfer(&mut self) {
        for _ in 0..self.talk.pick(&[0, 1, 3, 6, 12]) {
            let from = self.talk.end();
            for _ in 0..self.talk.pick(&[1, 1, 2, 4]) {
                let length = self.talk.pick(&[0, 1, 20, 100, 100, 536, 1400]);
                self.send(from, ACK | PSH, length);
            }
            if self.talk.one_in(8) {
                self.ends[from ^ 1].window = self.talk.pick(&[0, 1, 300, 65_535]);
            }
            if !self.talk.one_in(4) {
                self.send(from ^ 1, ACK, 0);
            }
        }
    }

    fn close(&mut self) {
        let script: &[(usize, u8)] = match self.talk.random.u8(..10) {
            0 => &[],
            1 => &[(0, RST)],
            2 => &[(0, ACK), (0, RST | ACK), (1, ACK)],
            3 => &[(0, FIN | ACK), (1, FIN | ACK), (0, ACK), (1, ACK)],
            4 => &[(0, FIN | ACK), (1, ACK), (1, RST)],
            5 => &[(0, FIN | ACK), (1, FIN | ACK)],
            6 => &[(0, FIN | ACK), (1, ACK)],
            _ => &[(0, FIN | ACK), (1, ACK), (1, FIN | ACK), (0, ACK)],
        };
        let first = self.talk.end();
        script.iter().for_each(|&(from, flags)| self.send(from ^ first, flags, 0));
    }

    fn send(&mut self, from: usize, flags: u8, length: usize) {
        let seq = if flags & SYN != 0 { self.ends[from].first } else { self.ends[from].next };
        let ack = if flags & ACK != 0 { self.ends[from ^ 1].next } else { 0 };
        self.emit(from, flags, [seq, ack], length);
        self.ends[from].next = seq.wrapping_add(length as u32 + (flags & (SYN | FIN)).count_ones());
        self.ends[from].acked = ack;
        while self.talk.one_in(self.calm) {
            self.stray();
        }
    }

    fn stray(&mut self) {
        let (from, any) = (self.talk.end(), self.talk.random.u8(..));
        let flags =
            [ACK, ACK, ACK, ACK | URG, RST, RST, RST | ACK, RST | ACK, SYN, SYN, SYN | ACK, FIN | ACK, FIN | ACK, any];
        let (flags, length) = (self.talk.pick(&flags), self.talk.pick(&[0, 0, 0, 1, 50]));
        let numbers = [self.near(from), self.near(from ^ 1)];
        self.emit(from, flags, numbers, length);
        // The peer may take a stray SYN or ACK at its word.
        if self.talk.one_in(3) {
            let (answer, end) =
                (self.talk.pick(&[SYN | ACK, RST | ACK, RST, ACK]), length as u32 + u32::from(flags & SYN != 0));
            self.emit(from ^ 1, answer, [numbers[1], numbers[0].wrapping_add(end)], 0);
        }
    }

    /// A sequence number of `end` that lies at or beside some limit.
    fn near(&mut self, end: usize) -> u32 {
        let (own, peer) = (self.ends[end], self.ends[end ^ 1]);
        let window = u32::from(peer.window) << self.talk.pick(&[0, peer.scale.unwrap_or(0).min(14)]);
        let limit = match self.talk.random.u8(..16) {
            0 => return 0,
            1 => self.talk.random.u32(..),
            2 => own.first,
            3 | 4 => peer.acked,
            5 => peer.acked.wrapping_add(window),
            6 => peer.acked.wrapping_add(2 * window),
            7 => own.next.wrapping_sub(window),
            8 => own.next.wrapping_sub(66_000),
            9 => own.next.wrapping_add(self.talk.random.u32(..=window)),
            _ => own.next,
        };
        limit.wrapping_add_signed(self.talk.pick(&[0, 0, 0, 0, 0, 1, -1, 2, -2]))
    }

    fn emit(&mut self, from: usize, flags: u8, numbers: [u32; 2], length: usize) {
        let mut options = self.options(from, flags);
        options.resize(options.len().next_multiple_of(4), 0);
        let mut segment = self.talk.ports_from(from);
        segment.extend(numbers.map(u32::to_be_bytes).concat());
        segment.extend([(5 + options.len() as u8 / 4) << 4, flags]);
        segment.extend(self.ends[from].window.to_be_bytes());
        segment.extend([vec![0; 4], options, self.talk.noise(length)].concat());
        self.talk.say(from, TCP, segment);
    }

    fn options(&mut self, from: usize, flags: u8) -> Vec<u8> {
        let End { scale, selective_acks, .. } = self.ends[from];
        match self.talk.random.u8(..30) {
            0 => (0..8).map(|_| self.talk.pick(&[0, 1, 1, 2, 3, 3, 4, 5, 10])).collect(),
            1 => Vec::new(),
            _ if flags & SYN != 0 => {
                let scale = scale.into_iter().flat_map(|scale| [1, 3, 3, scale]);
                [2, 4, 5, 180]
                    .into_iter()
                    .chain(scale)
                    .chain(selective_acks.then_some([4, 2]).into_iter().flatten())
                    .collect()
            }
            2..5 => {
                [vec![1, 1, 5, 10], [self.near(from ^ 1), self.near(from ^ 1)].map(u32::to_be_bytes).concat()].concat()
            }
            5..12 => [vec![1, 1, 8, 10], self.talk.noise(8)].concat(),
            _ => Vec::new(),
        }
    }
}
