//! Network namespaces with no link to the outside, which go away with their test.

use std::os::fd::AsFd;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::process::Background;
use super::{has_programs, has_root, skip, succeeded};

pub struct Namespace {
    name: String,
}

impl Namespace {
    /// A namespace that sends nothing of its own accord. If none can be made, the test is skipped.
    #[track_caller]
    pub fn new() -> Option<Self> {
        static MADE: AtomicU32 = AtomicU32::new(0);
        if !has_root() || !has_programs(&["ip", "ethtool", "sysctl", "kill"]) {
            return None;
        }
        let name = format!("flowcache-test-{}-{}", std::process::id(), MADE.fetch_add(1, Ordering::Relaxed));
        let added = Command::new("ip").args(["netns", "add", &name]).output().unwrap();
        if !added.status.success() {
            skip(&format!("it needs a network namespace: {}", String::from_utf8_lossy(&added.stderr).trim()));
            return None;
        }
        let namespace = Self { name };
        namespace.run("sysctl -qe net.ipv6.conf.default.disable_ipv6=1");
        Some(namespace)
    }

    /// A command to run inside. It becomes the program, so signals reach that directly.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name, program]);
        command
    }

    /// A command from words with spaces between them.
    pub fn line(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = self.command(words.next().unwrap());
        command.args(words);
        command
    }

    /// Runs a line that must succeed, and returns what it printed.
    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        succeeded(&self.line(line).output().unwrap())
    }

    pub fn start(&self, line: &str) -> Background {
        Background::start(&mut self.line(line))
    }

    /// Runs `work` on a thread inside. The sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let place = std::fs::File::open(format!("/run/netns/{}", self.name)).unwrap();
        let inside = || {
            move_into_link_name_space(place.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }

    /// Joins two namespaces by a veth pair whose frames are as they would be on a cable.
    pub fn connect(&self, interface: &str, other: &Self, other_interface: &str) {
        self.run(&format!("ip link add name {interface} type veth peer name {other_interface} netns {}", other.name));
        for (namespace, interface) in [(self, interface), (other, other_interface)] {
            namespace.run(&format!("ethtool -K {interface} tx off tso off gso off"));
            namespace.run(&format!("ip link set dev {interface} up"));
        }
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let _ = Command::new("ip").args(["netns", "delete", &self.name]).status();
    }
}
