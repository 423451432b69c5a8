//! The entry points of a build without DPDK. They fail, so their types have no values.

use std::convert::Infallible;
use std::marker::PhantomData;

use anyhow::{Result, bail};
use flowcache_packet::{Burst, Nanos};

use super::{Closing, Needs, Options, PortReport};
use crate::{Losses, Poll, Port};

const HOW_TO_GET_IT: &str = "this build of flowcache has no DPDK. Install it with `apt-get install libdpdk-dev \
                             pkg-config`, then build with `cargo build --release --features dpdk`";

pub struct Absent<P>(Infallible, PhantomData<P>);

impl<P> Absent<P> {
    pub fn close(self, _ports: Vec<Self>) -> Result<Closing> {
        match self.0 {}
    }
}

impl<P: Send> Port for Absent<P> {
    fn recv(&mut self, _now: Nanos) -> Poll {
        match self.0 {}
    }

    fn frames<'a>(&'a self, _burst: &mut Burst<'a>) {
        match self.0 {}
    }

    fn send(&mut self, _accepted: u64) {
        match self.0 {}
    }

    fn inject(&mut self, _side: u8, _bytes: &[u8]) -> bool {
        match self.0 {}
    }

    fn losses(&self) -> Losses {
        match self.0 {}
    }
}

pub mod live {
    use super::*;

    pub type LivePort = Absent<()>;
    pub type Nic = Absent<()>;

    impl Nic {
        pub fn reporter(&self) -> fn() -> Vec<PortReport> {
            match self.0 {}
        }

        pub fn needs(&self) -> Needs {
            match self.0 {}
        }

        pub fn tend(&mut self, _now: std::time::Instant, _tell: impl FnMut(String)) -> Result<()> {
            match self.0 {}
        }
    }

    pub fn open(_options: &Options) -> Result<(Vec<LivePort>, Nic)> {
        bail!(HOW_TO_GET_IT)
    }
}

pub mod replay {
    use super::*;

    pub type RingPort<P> = Absent<P>;
    pub type Rings<P> = Absent<P>;

    pub fn wrap<P: Port>(_inner: Vec<P>) -> Result<(Vec<RingPort<P>>, Rings<P>)> {
        bail!(HOW_TO_GET_IT)
    }
}
