//! Taps and the interfaces behind them, between runs and during them.

use std::io::IoSliceMut;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use serde_json::Value;

use crate::common::namespace::Namespace;
use crate::common::process::Background;
use crate::common::{FLOWCACHE, failed, succeeded, wait_until};
use crate::site::{PORTS, RULES, Site, pings, run_all};
use crate::traffic::Tcp;

fn link(namespace: &Namespace, name: &str) -> Value {
    serde_json::from_str::<Value>(&namespace.run(&format!("ip -j link show {name}"))).unwrap()[0].take()
}

fn has_carrier(namespace: &Namespace, name: &str) -> bool {
    link(namespace, name)["flags"].as_array().unwrap().contains(&"LOWER_UP".into())
}

#[test]
fn a_linux_gateway_moves_over_and_back() {
    let Some(site) = Site::cabled() else { return };
    let Site { gateway, lan, wan, dmz, .. } = &site;
    run_all(
        gateway,
        "sysctl -q net.ipv4.ip_forward=1 net.ipv4.conf.dmz.rp_filter=1; ip link set dmz mtu 1400 group 5 alias servers;
        ip address add 192.168.1.1/24 dev eth1; ip address add fd00:1::1/64 dev eth1; ip address add 10.0.0.1/24 dev dmz;
        ip address add 203.0.113.1/24 dev eth2; ip route add default via 203.0.113.2",
    );
    let state = || {
        let links = ["eth1", "eth2", "dmz"].map(|name| link(gateway, name).to_string());
        (links, gateway.run("ip -4 route"), gateway.run("ip -brief address show scope global"))
    };
    wait_until("Linux forwards", || pings(lan, "10.0.0.10") && !state().1.contains("linkdown"));
    let (before, interface) = (state(), link(gateway, "dmz"));

    let missing = gateway.line(&format!("{FLOWCACHE} run --route {PORTS} --port more=eth9")).output().unwrap();
    assert!(failed(&missing, 1).contains("port more: there is no interface eth9"));
    assert_eq!(state(), before, "a mistake changes nothing");

    site.nft(RULES);
    let (forwarded, process) = (site.forwarded_by_linux(), site.start(""));
    let tap = link(gateway, "dmz");
    ["address", "mtu", "group"].iter().for_each(|field| assert_eq!(tap[field], interface[field]));
    assert_eq!(gateway.run("sysctl -n net.ipv4.conf.dmz.rp_filter"), "1\n");
    assert_eq!(link(gateway, "fc-dmz")["ifindex"], interface["ifindex"]);
    assert!(gateway.run("ip route").contains("default via 203.0.113.2 dev wan"));
    Tcp::open(wan, "203.0.113.1:80", dmz, "10.0.0.10:8080").exchange(1000);
    assert_eq!(site.forwarded_by_linux(), forwarded);
    for is_up in [false, true] {
        wan.run(&format!("ip link set eth0 {}", if is_up { "up" } else { "down" }));
        wait_until("the tap shows the port's link", || has_carrier(gateway, "wan") == is_up);
    }
    let busy = gateway.line(&format!("{FLOWCACHE} taps release")).output().unwrap();
    assert!(failed(&busy, 1).contains("is in use"));

    process.signal("KILL");
    process.finish();
    site.nft("flush ruleset");
    assert!(!has_carrier(gateway, "lan") && gateway.run("ip address show lan").contains("192.168.1.1/24"));
    assert!(
        ["192.168.1.1", "10.0.0.10", "ff02::1%eth0 -L"].iter().all(|address| !pings(lan, address)),
        "it is cut off"
    );

    assert!(gateway.run(&format!("{FLOWCACHE} taps release")).contains("removed the tap lan; Linux has eth1 again"));
    wait_until("Linux forwards again", || pings(lan, "10.0.0.10"));
    assert_eq!(state(), before);
}

#[test]
fn an_interface_gives_up_an_alternative_name_that_its_tap_needs() {
    let Some(site) = Site::cabled() else { return };
    site.gateway.run("ip link property add dev dmz altname enp1s0");
    site.gateway.run(&format!("{FLOWCACHE} taps make --port enp1s0=dmz"));
    assert_eq!(link(&site.gateway, "enp1s0")["ifname"], "enp1s0");
}

/// A veth stands for the NIC, under a made-up `/sys`.
#[test]
fn a_nic_that_the_kernel_still_has_gives_up_its_name() {
    let Some(site) = Site::cabled() else { return };
    let script = format!(
        "mount -t tmpfs none /sys; mkdir -p /sys/class/net /sys/devices/0000:3b:00.0/net/eth1
        ln -s /sys/devices/0000:3b:00.0/net/eth1 /sys/class/net; exec {FLOWCACHE} taps make --port eth1=$0"
    );
    let make =
        |address| site.gateway.command("unshare").args(["--mount", "sh", "-ec", &script, address]).output().unwrap();
    assert!(failed(&make("0000:3b:00.1"), 1).contains("its tap needs the name eth1"));
    succeeded(&make("0000:3b:00.0"));
    assert_eq!(link(&site.gateway, "eth1")["address"], link(&site.gateway, "fc-eth1")["address"]);
}

#[test]
fn an_unprivileged_gateway_follows_linux_and_has_its_taps_held_over_a_restart() {
    let Some(site) = Site::new() else { return };
    let Site { gateway, lan, wan, .. } = &site;
    std::fs::set_permissions(site.path(""), PermissionsExt::from_mode(0o777)).unwrap();
    let manager = UnixDatagram::bind(site.path("notify")).unwrap();
    std::fs::set_permissions(site.path("notify"), PermissionsExt::from_mode(0o777)).unwrap();
    let mut process =
        site.await_start(Background::start(site.command("--user nobody").env("NOTIFY_SOCKET", site.path("notify"))));
    site.nft("insert rule inet filter forward tcp dport 25 drop");
    wait_until("the rule is compiled", || site.stats()["firewall"]["reloads"] == 1);
    assert!(Tcp::is_refused(lan, "203.0.113.2:25", wan, "203.0.113.2:25"));
    Tcp::open(lan, "203.0.113.2:443", wan, "203.0.113.2:443").exchange(1000);
    process.signal("HUP");
    process.await_message("use nft", 1);
    site.finish(process);

    let stored = ["lan", "wan", "dmz"].map(|name| {
        let (mut text, mut space) = ([0; 64], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
        let len = recvmsg(&manager, &mut [IoSliceMut::new(&mut text)], &mut control, flags).unwrap().bytes;
        assert_eq!(String::from_utf8_lossy(&text[..len]), format!("FDSTORE=1\nFDNAME={name}"));
        let Some(RecvAncillaryMessage::ScmRights(mut descriptors)) = control.drain().next() else {
            panic!("no descriptor")
        };
        descriptors.next().unwrap()
    });
    assert!(has_carrier(gateway, "wan"));

    // As systemd passes them back, from descriptor 3 on. The third tap is opened afresh.
    let [first, second, third]: [OwnedFd; 3] = stored;
    drop(third);
    let command = site.command("");
    let script = format!(
        "exec 3<&0 4<&1 <&- >{}; LISTEN_PID=$$ LISTEN_FDS=2 LISTEN_FDNAMES=lan:wan exec \"$@\" </dev/null",
        site.path("summary")
    );
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", &script, "sh"]).arg(command.get_program()).args(command.get_args());
    let mut child = shell.stdin(first).stdout(second).stderr(std::process::Stdio::null()).spawn().unwrap();
    let has_started = (0..300).any(|_| child.try_wait().unwrap().is_some() || pings(lan, "203.0.113.2"))
        && child.try_wait().unwrap().is_none();
    let _ = child.kill();
    child.wait().unwrap();
    assert!(has_started);
}

#[test]
fn what_does_not_move_to_a_tap_or_back_is_named() {
    let Some(site) = Site::cabled() else { return };
    let warnings = |verb: &str| {
        let output = site.gateway.line(&format!("{FLOWCACHE} taps {verb}")).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8_lossy(&output.stderr).into_owned()
    };
    run_all(
        &site.gateway,
        "ip link add old link eth1 type macvlan; ip address add 203.0.113.1/24 dev eth2;
        ip route add default nexthop via 203.0.113.2 nexthop via 203.0.113.3",
    );
    let made = warnings(&format!("make {PORTS}"));
    assert!(made.contains("old is on eth1") && made.contains("next hops lose those by eth2"), "{made}");
    assert_eq!(made.matches("warning").count(), 2, "{made}");
    site.gateway.run("ip link add new link lan type macvlan");
    assert!(warnings("release").contains("new has gone with the tap lan"));
}
