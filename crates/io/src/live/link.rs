//! Passes one port's loss of link on to the other, so that the equipment on both sides fails over.
//!
//! At most one link is held down at a time, and only the other is watched meanwhile, so our own
//! doing is never mistaken for a fault.

use std::time::{Duration, Instant};

/// How long a link may take to come up before it counts as lost. Copper needs several seconds.
const NEGOTIATION: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Hold(usize),
    Release(usize),
}

pub struct LinkPropagation {
    held: Option<usize>,
    /// For a link that we have started or released and not yet seen up, its deadline.
    negotiating: [Option<Instant>; 2],
}

impl LinkPropagation {
    pub fn new(now: Instant) -> Self {
        Self { held: None, negotiating: [Some(now + NEGOTIATION); 2] }
    }

    /// What to do, given which links are up.
    pub fn step(&mut self, links: [bool; 2], now: Instant) -> Option<Step> {
        if let Some(port) = self.held.take_if(|port| links[*port ^ 1]) {
            self.negotiating[port] = Some(now + NEGOTIATION);
            return Some(Step::Release(port));
        }
        if self.held.is_some() {
            return None;
        }
        for (deadline, is_up) in self.negotiating.iter_mut().zip(links) {
            deadline.take_if(|deadline| is_up || now >= *deadline);
        }
        let lost = (0..2).find(|&port| !links[port] && self.negotiating[port].is_none())?;
        self.held = Some(lost ^ 1);
        self.held.map(Step::Hold)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A box whose links come up some seconds after their cables and we allow it.
    struct Bench {
        propagation: LinkPropagation,
        now: Instant,
        is_held: [bool; 2],
        allowed_for: [u32; 2],
        delay: u32,
    }

    impl Bench {
        fn run(&mut self, cables: [bool; 2], seconds: u32) -> [bool; 2] {
            for _ in 0..seconds {
                self.now += Duration::from_secs(1);
                self.allowed_for =
                    [0, 1].map(|port| if cables[port] && !self.is_held[port] { self.allowed_for[port] + 1 } else { 0 });
                match self.propagation.step(self.links(), self.now) {
                    Some(Step::Hold(port)) => self.is_held[port] = true,
                    Some(Step::Release(port)) => self.is_held[port] = false,
                    None => {}
                }
            }
            self.links()
        }

        fn links(&self) -> [bool; 2] {
            self.allowed_for.map(|seconds| seconds > self.delay)
        }
    }

    #[test]
    fn after_any_history_the_links_are_up_exactly_if_both_cables_are_in() {
        let mut random = fastrand::Rng::with_seed(1);
        for delay in [0, 3, 12] {
            let now = Instant::now();
            let mut bench =
                Bench { propagation: LinkPropagation::new(now), now, is_held: [false; 2], allowed_for: [0; 2], delay };
            for _ in 0..500 {
                (0..random.u32(..6)).for_each(|_| _ = bench.run([random.bool(), random.bool()], random.u32(1..20)));
                let cables = [random.bool(), random.bool()];
                assert_eq!(bench.run(cables, 60), [cables == [true; 2]; 2]);
            }
            bench.run([true; 2], 60);
            assert_eq!(bench.run([true, false], 2), [false; 2], "a loss is passed on at once");
        }
    }
}
