//! A namespace with three ports and a link that is not ours, and a follower in it.
#![allow(unsafe_code, reason = "std has no unshare")]

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use flowcache_netlink::{RouteFollower, Routing};

/// Link n has 10.n.0.1/24 and fd00:n::1/64. The first three are ours.
pub const LINKS: [&str; 4] = ["lan", "wan", "dmz", "other"];

/// Runs each line, which must succeed, and returns what they printed.
#[track_caller]
pub fn run(script: &str) -> String {
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

pub struct Router {
    latest: Arc<Mutex<Option<Routing>>>,
    is_publishing: Arc<AtomicBool>,
    _follower: RouteFollower,
}

impl Router {
    /// Moves this thread, and so what it starts, into a new namespace. `None` if the test must be skipped.
    pub fn start() -> Option<Self> {
        // SAFETY: the call takes no pointer, and moves only this test's thread.
        if unsafe { libc::unshare(libc::CLONE_NEWNET) } != 0 {
            let error = std::io::Error::last_os_error();
            assert!(std::env::var("CI").as_deref() != Ok("true"), "under CI this test needs a namespace: {error}");
            eprintln!("skipped: it needs a network namespace: {error}");
            return None;
        }
        run("sysctl -q net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0
            sysctl -q net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.default.rp_filter=0
            ip link set lo up");
        for (number, name) in LINKS.iter().enumerate() {
            run(&format!(
                "ip link add {name} up type veth peer name {name}-peer
                ip link set {name}-peer up
                ip address add 10.{number}.0.1/24 dev {name}
                ip address add fd00:{number}::1/64 dev {name} nodad"
            ));
        }
        let router = Self::follow();
        let is_link_local = |own: &flowcache_route::Address| own.scope == libc::RT_SCOPE_LINK && !own.is_tentative;
        router.wait_for("link-local addresses", |now| {
            now.routes.links().skip(1).all(|link| link.addresses.iter().any(is_link_local))
        });
        Some(router)
    }

    /// Another follower of this thread's namespace.
    pub fn follow() -> Self {
        let (latest, is_publishing) = (Arc::new(Mutex::new(None)), Arc::new(AtomicBool::new(false)));
        let (slot, flag) = (latest.clone(), is_publishing.clone());
        let taps: Vec<_> = LINKS[..3].iter().map(|name| name.to_string()).collect();
        let follower = RouteFollower::start(&taps, move |routing| {
            flag.store(true, Ordering::SeqCst);
            *slot.lock().unwrap() = Some(routing);
            flag.store(false, Ordering::SeqCst);
        });
        Self { latest, is_publishing, _follower: follower.unwrap() }
    }

    pub fn now(&self) -> Routing {
        self.latest.lock().unwrap().clone().unwrap()
    }

    /// Does something while the follower reads nothing.
    pub fn while_stalled(&self, act: impl FnOnce()) {
        let _held = self.latest.lock().unwrap();
        run("ip link set other group 99");
        eventually(|| self.is_publishing.load(Ordering::SeqCst).then_some(()).ok_or("no stall".into()));
        act();
    }

    #[track_caller]
    pub fn wait_for(&self, what: &str, mut is_so: impl FnMut(&Routing) -> bool) {
        eventually(|| {
            let now = self.now();
            if is_so(&now) { Ok(()) } else { Err(format!("gave up waiting for {what}: {now:?}")) }
        });
    }
}

#[track_caller]
pub fn eventually(mut check: impl FnMut() -> Result<(), String>) {
    let start = Instant::now();
    while let Err(failure) = check() {
        assert!(start.elapsed() < Duration::from_secs(15), "{failure}");
        std::thread::sleep(Duration::from_millis(5) + start.elapsed() / 4);
    }
}
