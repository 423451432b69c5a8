//! What a ruleset refers to outside itself.

use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use flowcache_packet::Nanos;

/// What the rules are to run on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// Or a monitor. NAT and `fib` are errors.
    #[default]
    Wire,
    /// Only the chains that routed packets meet are run, and a rule that we cannot run is left to Linux.
    Gateway,
    /// A wire if that can run them, and otherwise a gateway.
    Any,
}

/// What a ruleset's names refer to.
#[derive(Clone, Debug, Default)]
pub struct Context {
    pub mode: Mode,
    /// Interface names, by port. A gateway lists those that it forwards between, and other names match nothing.
    pub ports: Vec<String>,
    /// The model's class names, for `ct label`.
    pub labels: Vec<String>,
    /// The addresses of the host whose input and output chains are to run. Often none.
    pub host: Vec<IpAddr>,
    /// Accept interface names that no port has.
    pub any_interface: bool,
    /// An interface that packets come in by, but of which nothing tells when they leave by it.
    pub entry_only: Option<String>,
    /// Whether interfaces are named by `--side` rather than `--port`.
    pub replay: bool,
    /// Whether to warn of rules that drop what hosts and their router must exchange across a wire.
    pub is_wire: bool,
    /// The most bytes that compiling may take, if not [`crate::DEFAULT_MEMORY`].
    pub memory: Option<usize>,
    /// What `rt mtu` goes by where there are no routes, if not Ethernet's 1,500 bytes.
    pub mtu: Option<u16>,
    /// Keys the hashes of what packets add to sets.
    pub seed: u64,
    /// When a set is changed, by the packets' clock.
    pub now: Nanos,
}

impl Context {
    /// [`crate::compile()`] has tried a wire before it comes to [`Mode::Any`].
    pub(crate) fn is_gateway(&self) -> bool {
        self.mode != Mode::Wire
    }

    /// Linux has loaded such rules, so what we cannot read in them is no mistake.
    pub(crate) fn is_from_linux(&self) -> bool {
        self.mode == Mode::Gateway && !self.replay
    }
}

/// The file system, as far as a ruleset needs it.
pub trait Files {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>>;
    /// The paths of a directory's files, or else of its subdirectories, in any order.
    fn list(&self, _directory: &Path, _wants_directories: bool) -> io::Result<Vec<PathBuf>> {
        Err(io::ErrorKind::NotFound.into())
    }
    /// By how many seconds the rules' times are ahead of UTC, at a time in seconds since the epoch or else now.
    fn utc_offset(&self, _at: Option<i64>) -> i64 {
        0
    }
}

/// All that parsing reads besides its text.
#[derive(Clone, Copy)]
pub struct Environment<'a> {
    pub context: &'a Context,
    pub files: &'a dyn Files,
}
