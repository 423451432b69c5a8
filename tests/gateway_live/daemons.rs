//! The operator's own daemons, which know nothing of flowcache.

use std::os::unix::fs::PermissionsExt;

use crate::common::process::Background;
use crate::common::{has_programs, json, wait_until};
use crate::site::{PUBLIC, Site, pings};
use crate::traffic::{Tcp, Udp};

#[test]
fn a_dhcp_lease_is_masqueraded_to_until_it_goes() {
    if !has_programs(&["dnsmasq", "busybox"]) {
        return;
    }
    Site::with_each(|site| {
        let Site { gateway, lan, wan, .. } = &site;
        gateway.run("ip -4 address flush dev wan");
        wan.run("ip address add 198.51.100.1/32 dev lo");
        let process = site.start("");
        let range = "--dhcp-range=203.0.113.50,203.0.113.50 --no-ping --leasefile-ro";
        let mut server =
            wan.start(&format!("dnsmasq --no-daemon --conf-file=/dev/null --port=0 --interface=eth0 {range}"));
        server.await_message("DHCP", 2);
        let script =
            "#!/bin/sh\n[ $1 = bound ] || exit 0\nip address add $ip/$mask dev wan\nip route add default via $router\n";
        let script = site.write("script", script);
        std::fs::set_permissions(&script, PermissionsExt::from_mode(0o755)).unwrap();
        gateway.run(&format!("busybox udhcpc -f -q -n -t 20 -T 1 -i wan -s {script}"));

        let (client, remote) = (Udp::bind(lan, "0.0.0.0:4000"), Udp::bind(wan, "198.51.100.1:53"));
        assert_eq!(client.await_way("198.51.100.1:53", &remote).to_string(), "203.0.113.50:4000");
        assert!(site.ctl(&["flows"]).stdout.windows(12).any(|text| text == b"203.0.113.50"));

        gateway.run("ip -4 address flush dev wan");
        wait_until("the connection ends", || json(&site.ctl(&["flows", "--json", "port 53"]))["matched"] == 0);
        gateway.run("ip address add 203.0.113.51/24 dev wan");
        gateway.run("ip route add default via 203.0.113.2");
        assert_eq!(client.await_way("198.51.100.1:53", &remote).to_string(), "203.0.113.51:4000");
        site.finish(process);
    });
}

/// Starts BIRD on the gateway, and a peer on wan that announces 198.51.100.0/24. The session lasts 3 s without a keepalive.
pub fn start_bgp(site: &Site) -> [Background; 2] {
    site.wan.run("ip address add 198.51.100.1/32 dev lo");
    let announces = "protocol static announced { ipv4; route 198.51.100.0/24 blackhole; }";
    let installs = "protocol kernel { ipv4 { export all; }; }";
    [(&site.gateway, 1, 2, installs), (&site.wan, 2, 1, announces)].map(|(host, own, other, part)| {
        let text = format!(
            "log stderr all; router id 203.0.113.{own}; protocol device {{}} {part}
            protocol bgp peer {{ local as 6500{own}; neighbor 203.0.113.{other} as 6500{other}; debug {{ states }};
                hold time 3; connect delay time {own}; connect retry time 1; ipv4 {{ import all; export all; }}; }}"
        );
        let (file, socket) = (site.write(&format!("bird-{own}.conf"), &text), site.path(&format!("bird-{own}")));
        host.start(&format!("bird -f -c {file} -s {socket}"))
    })
}

#[test]
fn routes_that_bird_learns_are_followed() {
    if !has_programs(&["bird", "birdc"]) {
        return;
    }
    Site::with_each(|site| {
        let (Site { lan, wan, .. }, process) = (&site, site.start(""));
        let _birds = start_bgp(&site);
        wait_until("the route is learnt", || pings(lan, "198.51.100.1"));
        let connection = Tcp::open(lan, "198.51.100.1:443", wan, "198.51.100.1:443");
        connection.exchange(100_000);
        assert_eq!(connection.source().ip().to_string(), PUBLIC);

        let (client, remote) = (Udp::bind(lan, "0.0.0.0:0"), Udp::bind(wan, "198.51.100.1:53"));
        client.await_way("198.51.100.1:53", &remote);
        wan.run(&format!("birdc -s {} disable announced", site.path("bird-2")));
        wait_until("an open connection loses its route", || {
            (0..3).all(|_| client.reaches("198.51.100.1:53", &remote).is_none())
        });
        site.finish(process);
    });
}
