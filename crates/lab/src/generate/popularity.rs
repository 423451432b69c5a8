//! The popularity paper's synthetic trace.
//!
//! Requests arrive as a Poisson process. The catalogue has two classes of equal size and weight, each under Zipf's
//! law. The first keeps its ranks. The second has them shuffled at every epoch.

use std::io::Write;

use anyhow::Result;
use fastrand::Rng;
use flowcache_packet::{Frame, Nanos, SECOND};

use super::framer::{End, Framer, Segment};
use super::zipf::Zipf;
use super::{START, Source};

pub const EPOCH: Nanos = 200 * SECOND;
const SERVER_SUBNET: u8 = 3;

#[derive(Clone, Copy)]
pub struct Catalogue {
    /// At least two.
    pub contents: usize,
    pub exponent: f64,
    pub requests_per_second: u64,
}

impl Catalogue {
    pub const PAPER: Self = Self { contents: 10_000, exponent: 0.8, requests_per_second: 1000 };
}

#[derive(Clone, Copy)]
pub struct Request {
    /// From the first request.
    pub time: Nanos,
    pub content: u32,
}

/// Endless.
pub struct Requests {
    /// The steady class, whose contents are their ranks, then the shuffled one.
    classes: [Zipf; 2],
    shuffled: Vec<u32>,
    mean_gap: f64,
    time: Nanos,
    next_shuffle: Nanos,
    framer: Framer,
    random: Rng,
}

impl Requests {
    pub fn new(catalogue: Catalogue, random: Rng) -> Self {
        let steady = catalogue.contents / 2;
        Self {
            classes: [steady, catalogue.contents - steady].map(|size| Zipf::new(size, catalogue.exponent)),
            shuffled: (steady as u32..catalogue.contents as u32).collect(),
            mean_gap: SECOND as f64 / catalogue.requests_per_second as f64,
            time: 0,
            next_shuffle: 0,
            framer: Framer::default(),
            random,
        }
    }

    pub fn draw(&mut self) -> Request {
        let time = self.time;
        self.time += (-(1.0 - self.random.f64()).ln() * self.mean_gap).round() as Nanos;
        if time >= self.next_shuffle {
            self.random.shuffle(&mut self.shuffled);
            self.next_shuffle = (time / EPOCH + 1) * EPOCH;
        }
        let content = match self.random.bool() {
            true => self.classes[0].draw(&mut self.random) as u32,
            false => self.shuffled[self.classes[1].draw(&mut self.random)],
        };
        Request { time, content }
    }

    /// As `sim cache` reads it.
    pub fn write_csv(mut self, count: u64, output: &mut impl Write) -> Result<()> {
        writeln!(output, "time,key")?;
        for _ in 0..count {
            let Request { time, content } = self.draw();
            writeln!(output, "{}.{:09},{content}", time / SECOND, time % SECOND)?;
        }
        Ok(())
    }
}

/// Each content is a UDP flow, and each request a packet from its client.
impl Source for Requests {
    fn next_frame(&mut self) -> Result<Option<Frame<'_>>> {
        let Request { time, content } = self.draw();
        let (from, to) = (End::client(content.into()), End::server(SERVER_SUBNET, content.into()));
        let segment = Segment { from, to, is_ipv6: false, tcp: None, payload_len: 18 };
        Ok(Some(self.framer.frame(&segment, START + time)))
    }
}
