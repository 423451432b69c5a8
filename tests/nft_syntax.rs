//! `flowcache check` and the real nft accept and refuse the same rulesets.
//!
//! nft runs in a network namespace of its own. Where it cannot, only our side is checked.

use std::path::Path;
use std::process::{Command, Output};
use std::{env, fs};

/// Each line is a rule for a forward chain, after its table's family.
const GOOD_RULES: &str = r#"
inet ct state established,related accept
inet ct state { established, related } counter packets 3 bytes 180 accept
inet ct state vmap { established : accept, related : accept, invalid : drop }
inet ct state != new ct direction reply
inet ct state & (new | related) != 0
inet iif lo accept
inet iif "lo" oifname != { "eth*", "wg0" } meta iifname eth0.10
inet ip saddr 10.0.0.1/8 ip daddr != 10.0.0.1-10.0.0.9
inet ip saddr { 10.0.0.0/8, 10.1.0.0/16, 10.1.1.1 - 10.1.1.9, }
inet ip saddr & 255.0.0.255 == 10.0.0.1
inet ip6 saddr { fe80::/10, ::1, ::ffff:1.2.3.4, dead:beef::-dead:beef::ff }
inet ip6 daddr vmap { ::1 : drop, 2001:db8::1 : accept }
inet ip protocol icmp icmp type { echo-request, destination-unreachable } icmp code port-unreachable
inet ip6 nexthdr ipv6-icmp icmpv6 type nd-neighbor-solicit ip6 hoplimit 255
inet meta l4proto { tcp, udp } th dport 53
inet meta l4proto != udp tcp dport 22
inet tcp flags syn tcp option maxseg size set 1400 accept
inet meta nfproto ipv6 tcp dport ssh
inet tcp dport 22 meta l4proto udp
inet tcp dport { 20-30, 25-40, "http" } tcp sport >= 1024 tcp sport ne 0x500
inet tcp dport vmap { 22:accept, 25 : jump other, 80-90 : goto other, * : drop }
inet tcp flags syn,ack tcp flags != syn / fin,syn,rst,ack tcp flags ! rst
inet tcp flags & (fin|syn|rst|psh|ack|urg) == 0x0
inet tcp flags & (fin | syn) < fin
inet tcp flags & (syn|ack) { syn, syn|ack }
inet ip saddr . tcp dport { 10.0.0.0/8 . 20-30, 10.1.0.0/16 . 31 }
inet iifname . ip saddr vmap { "eth0" . 10.0.0.1 : accept }
inet ip saddr @addresses ip daddr != @addresses tcp dport vmap @verdicts
inet ether saddr 0:1b:21:aa:BB:cc vlan id 5
inet ip dscp cs1 ip ecn ce ip ttl < 5 ip frag-off & 0x4000 != 0 meta length > 100
inet ct state new ip frag-off & 0x1fff != 0
inet ip6 saddr [fd00::1] ip6 daddr { [fd00::2], [fd01::]/64 } meta nftrace set 1
inet @th,16,16 { 53, 80 }
inet icmp id 5
inet icmp type { echo-request, echo-reply } icmp sequence 5
inet icmp type != echo-request icmp id 5
inet limit rate 10/second limit rate over 1/minute burst 3 packets
inet limit rate 10 kbytes/second burst 1 mbytes
inet counter name total limit name "slow"
inet log
inet log prefix "in: " level info flags all
inet log flags tcp sequence,options flags ip options
inet log group 1 snaplen 64 queue-threshold 3
inet reject
inet reject with tcp reset
inet reject with icmp type host-unreachable
inet reject with icmpv6 no-route
inet reject with icmpx type admin-prohibited comment "why"
inet ct state vmap { new : continue } counter
inet tcp dport 22 jump { ip saddr 10.0.0.1 accept; drop; }
inet notrack
inet ct status dnat,snat ct status ! assured ct mark & 0xff00 != 0 mark 1-5
inet meta mark set ct mark and 0xffffff00 xor 1 ct mark set (meta mark | 0x10) << 8
inet ct mark set ip saddr . tcp dport map { 10.0.0.0/8 . 22 : 1 } meta mark | 3 == 7
inet ct original ip daddr 10.0.0.1 meta l4proto tcp ct protocol tcp ct reply proto-src 80 ct l3proto ipv4
inet tcp flags syn tcp option maxseg size set rt mtu
inet fib saddr . iif oif missing fib daddr . mark type { local, broadcast } fib saddr . iif oif != 0
inet ip dscp set cs1 ip ecn set ce ip ttl set 64 ip id set 0 ip frag-off set 0
inet ip6 dscp set af21 ip6 ecn set ect0 ip6 hoplimit set 1 ip6 flowlabel set 9 ip6 daddr set ::1
inet tcp dport set 1 tcp window set 2 tcp option timestamp tsval set 1 reset tcp option sack-perm
inet tcp option sack1 left 1 tcp option 255 missing tcp option @9,8,8 1 tcp option mptcp subtype 1 ip option ra exists
inet exthdr hbh exists rt type 0 srh sid[1] ::1 dst nexthdr tcp mh type careof-test
inet ct state new frag more-fragments 1
inet icmp mtu 1280 icmp code frag-needed
inet igmp type leave-group igmp mrt 1
inet meta pkttype { broadcast, multicast } iifgroup "default" oiftype ether meta random < 9
inet meta priority 1:a meta priority { root, none, bcad:1-bcad:f } meta priority set 1:10
inet meta time > "2030-01-31 17:00" meta day { "Saturday", 0 } meta hour "22:00"-"06:00:30"
inet ct mark set jhash ip saddr . tcp dport mod 2 seed 0x1 offset 3 meta mark set symhash mod 2
inet numgen random mod 2 vmap { 0 : goto other, 1 : continue } numgen inc mod 9 0
inet ct event set new,destroy meta skuid "root" @ih,0,8 1
inet meta ipsec exists rt ipsec missing ipsec in spnum 1 ip saddr 10.0.0.1 ct helper "ftp"
inet meta l4proto tcp ct original proto-dst { 22, 80 } ip saddr & 0xffff0000 == 0x0a000000
inet ct protocol { tcp, udp } tcp dport { 22,, 23 } reject with icmpx 3
inet ip saddr { localhost, 192.168.001.010, 167772161 } ip protocol TCP meta mark != 3 & 1 ^ 4
inet limit rate 100kbytes/second limit rate 17000 mbytes/second log level "info"
ip ct original saddr { 10.0.0.1 } ct protocol tcp tcp dport 22
ip reject with icmp 13
ip icmpv6 type echo-request
ip6 sctp dport 9 ip6 flowlabel 7
bridge ether type { arp, ip6 } accept
bridge arp operation request arp saddr ip 10.0.0.1
bridge vlan id 5 vlan pcp 1 ip saddr 10.0.0.1 tcp dport 22
bridge ether type 8021ad vlan id 5 vlan type 8021q vlan id 6
bridge meta protocol ip6 icmpv6 type echo-request
"#;

const BAD_RULES: &str = r#"
inet acept
inet masquerade
inet ip ecn set 4
inet ip saddr set { 10.0.0.1, 10.0.0.2 }
inet tcp option eol left 1
inet meta day 7
inet meta hour "24:00"
inet numgen inc mod 0 0
inet icmp type echo-request icmp mtu 5
inet log level warn group 2
inet flow add @none
inet counter name tcp dport map { 1 : "none" }
inet ct helper set "none"
inet ct helper ""
inet meta l4proto tcp tproxy to :1
inet socket transparent 1
inet dup to 10.0.0.1
inet queue num 65536
inet meta ibrname "br0"
ip meta obrname "br0"
ip6 meta ibrpvid 1
ip6 osf name "Linux"
bridge meta ipsec exists
bridge fib daddr type local
bridge tcp option maxseg size set rt mtu
inet ct label 128
inet ct label set 128
inet ipsec in spnum 6 reqid 1
inet tcp option maxseg kind 2
inet tcp option maxseg type 2
inet tcp option eol length 1
inet tcp option @2,328,16 1
inet ip option rr kind 7
inet tcp option maxseg length set 4
inet ip option rr ptr set 4
inet ct status set dnat
inet meta l4proto set tcp
inet meta cpu set 1
inet meta pkttype set host
inet meta mark set meta mark << 32
ip hbh nexthdr tcp
inet meta mark set { 1, 2 }
inet meta mark set ip saddr map { 10.0.0.1 : accept }
inet meta mark set tcp dport map @verdicts
inet ct original saddr 10.0.0.1
inet fib saddr . daddr type local
inet icmp type timestamp-request icmp id 5
inet icmp type { 8, 13 } icmp id 5
inet icmpv6 type 130 icmpv6 sequence 5
inet accept counter
inet jump other accept
inet jump missing
inet jump main
inet comment "first" accept
inet ip saddr
inet ip sadr 10.0.0.1
inet ip saddr 10.0.0.256
inet ip saddr 10.0.0.0/33
inet ip saddr ::1
inet ip saddr $nothing
inet ip saddr @missing
inet tcp dport @addresses
inet ip saddr vmap @addresses
inet ip saddr 10.0.0.1 ip6 saddr ::1
inet meta nfproto ipv6 ip saddr 10.0.0.1
inet ip protocol udp tcp dport 22
inet tcp dport 22 udp dport 22
inet meta l4proto { udp, tcp } tcp dport 22
inet tcp dport 65536
inet tcp dport no-such-service
inet tcp dport 30-20
inet tcp dport 22,80
inet tcp dport { }
inet tcp dport { 22 80 }
inet tcp dport ! 22
inet tcp dport > { 22, 80 }
inet tcp dport { 22 : accept, 23 : drop }
inet tcp dport vmap { 22, 23 }
inet tcp dport vmap { 20-30 : accept, 25 : drop }
inet tcp dport vmap { 25 : accept, 25 : drop }
inet tcp flags sin
inet ct state old
inet ip saddr . tcp dport 10.0.0.1 . 25
inet ip saddr . tcp dport { 10.0.0.1, 10.0.0.2 }
inet ip saddr . tcp dport { 10.0.0.0/8 . 20-30, 10.1.0.0/16 . 25 }
inet iifname "a-name-that-is-too-long"
inet iifname ""
inet limit rate 0/second
inet limit rate 18000 mbytes/second
inet limit rate 1 mbytes/day
inet limit rate 1 kbytes/minute burst 1000 mbytes
inet limit rate 1/week burst 100000 packets
ip ct protocol { tcp, udp } tcp dport 22
ip ct original saddr . meta mark { 10.0.0.1 . 1 }
ip meta mark . ct reply daddr { 1 . 10.0.0.1 }
ip ct original saddr { 10.0.0.1, 10.0.0.2 }
ip ct reply saddr != @addresses
ip ct original daddr vmap { 10.0.0.1 : drop }
ip meta mark set ct original daddr map { 10.0.0.1 : 1 }
ip meter m { ct original saddr . tcp dport counter }
inet limit rate 1/fortnight
inet limit rate 1/second burst 0 packets
inet limit rate 1/second burst 5 bytes
inet counter name missing
inet log prefix "open
inet log level loud
inet udp dport 1 reject with tcp reset
inet ip6 saddr ::1 reject with icmp host-unreachable
inet arp operation request
ip ip6 saddr ::1
ip meta nfproto ipv4
ip reject with icmpx admin-prohibited
ip6 reject with icmp host-unreachable
bridge ether type arp ip saddr 10.0.0.1
bridge ip saddr 10.0.0.1 vlan id 5
bridge reject
"#;

/// Each line is a file, with `¶` for a line break.
const GOOD_FILES: &str = r#"
table ip t { set s { type ipv4_addr;  }; chain c { type filter hook forward priority 0; add @s { ip saddr counter } quota over 1 mbytes used 1 kbytes ct count over 3 drop; }; }
table ip t { set s { type ipv4_addr; timeout 1m; elements = { 1.1.1.1, 1.1.1.2 timeout 1h expires 5m }; }; chain c { type filter hook forward priority 0; set update ip saddr @s; delete @s { ip daddr }; }; }
table ip t { set s { type ipv4_addr; flags interval; limit rate 1/second; elements = { 1.1.1.0/24 }; }; chain c { type filter hook forward priority 0; ip saddr @s; flow table m { ip saddr ct count 2 }; }; }
table ip t { set s { type ipv4_addr;  }; chain c { type filter hook forward priority 0; ct expiration { 33-55, 1m-1h } ct reply avgpkt > 200 ct original zone 1 ct bytes > 100000; }; }
#!/usr/sbin/nft -f¶flush ruleset¶table inet filter {¶chain input {¶type filter hook input priority filter;¶}¶}
table t¶add chain t c { type filter hook forward priority -5; policy drop; }¶add rule t c accept¶insert rule t c drop
table inet t¶delete table inet t¶table inet t { }¶flush table inet t¶flush ruleset inet
table t { chain c { accept; }; }¶add rule t c index 0 drop¶flush chain t c¶delete chain t c
table t { flags dormant; comment "off"; chain c { type nat hook postrouting priority srcnat; }; }
table t { chain c { type filter hook forward priority filter + 10; }; chain d { type filter hook prerouting priority raw - 1; }; }
define p = -300¶define v = "drop"¶table t { chain c { type filter hook prerouting priority $p; policy $v; }; }
define a = { 1, 2 }¶define b = { $a, 3 }¶redefine a = 4¶table t { chain c { tcp dport $b tcp sport { $a, $b }; }; }
define none = { }¶table t { set s { type inet_service; elements = $none; }; }
table t { chain c { ip saddr @s jump d; }; chain d { }; set s { type ipv4_addr; }; }
table t { chain c { tcp dport {¶22, # ssh¶80¶} \¶accept; }; }
table t { set s { type ipv4_addr; flags interval; auto-merge; elements = { 10.0.0.0/8, 10.0.0.1 }; }; }
table t { set s { type ipv4_addr; size 2; counter; elements = { 10.0.0.1 comment "one", 10.0.0.1 }; }; }
table t¶add set t s { typeof ip saddr . tcp dport; }¶add element t s { 10.0.0.1 . 22 }¶flush set t s
table t { set s { type ifname; flags interval; elements = { "eth*" }; }; map m { type ipv4_addr : ipv4_addr; }; }
table t { set s { type ipv4_addr; flags dynamic, timeout; timeout 1m; }; chain i { type filter hook input priority 0; add @s { ip saddr }; }; }
table t { chain i { type filter hook input priority 0; ct status dnat meta mark set 1 jump c; }; chain c { meta skuid 0; }; }
table t { chain c { type nat hook postrouting priority srcnat; oifname wan masquerade random,persistent; udp dport 1 masquerade to :1024-2048; }; }
table t { chain c { type nat hook postrouting priority 100; snat ip prefix to ip saddr map { 10.0.0.0/24 : 10.1.0.0/24 }; snat to 10.0.0.1-10.0.0.9 fully-random; }; }
table inet t { chain c { type nat hook prerouting priority dstnat; tcp dport 1 dnat ip6 to [fd00::1]-[fd00::2]:80-90; ip saddr 10.0.0.1 dnat to 10.0.0.0/24; udp dport 53 redirect to :5353; }; }
table t { map m { type inet_service : ipv4_addr . inet_service; elements = { 80 : 10.0.0.1 . 8080 }; }; chain c { type nat hook prerouting priority 0; dnat ip addr . port to tcp dport map @m; }; }
table netdev t { chain c { type filter hook ingress device lo priority 0; ip saddr 10.0.0.1 drop; }; }
table t { chain c { type filter hook prerouting priority 0; socket transparent 1 accept; tcp dport 80 tproxy to 127.0.0.1:3128 meta mark set 1 accept; }; }
table inet t { ct helper f { type "ftp" protocol tcp; }; chain c { type filter hook prerouting priority 0; tcp dport 21 ct helper set "f"; ct helper set tcp dport map { 2121 : "f" }; }; }
table netdev t { chain c { type filter hook egress device lo priority 0; dup to lo; fwd to lo; }; }
table t { chain c { type nat hook prerouting priority 0; meta l4proto tcp dnat ip to numgen random mod 2 map { 0 : 10.0.0.1 . 80, 1 : 10.0.0.2 . 81 }; }; }
table netdev t { chain c { type filter hook ingress device lo priority 0; fib saddr . iif oif missing meta pkttype set host; }; }
table t { quota q { over 1 mbytes; }; }¶add counter t c¶add limit t l rate 1/second
table t { counter c { packets 1 bytes 2 comment "x" }; quota q { 1 bytes }; }¶delete counter t c¶delete quota t q¶reset counters
table t { set s { type inet_service; flags interval; auto-merge elements = { 1 } size 5; }; set c { type cgroupsv2; }; }
table inet t { set s { typeof tcp dport . udp dport; }; set p { type inet_service; }; chain c { @th,16,16 @p; }; }
table t { set s { type ipv4_addr; flags dynamic; }; }¶define v = @s¶table t { chain c { add $v { ip saddr }; }; }
table t { chain c { type nat hook prerouting priority 0; tcp dport 1 dnat ip addr . port to 10.0.0.1 . 80 random persistent; meta l4proto gre redirect to :1; }; }
table bridge t { chain c { type filter hook prerouting priority 0; meta pkttype set host; }; }
"#;

const BAD_FILES: &str = r#"
table ip t { set s { type ipv4_addr;  }; chain c { type filter hook forward priority 0; add @s { ip saddr timeout 1s }; }; }
table ip t { set s { type ipv4_addr; flags interval; }; chain c { type filter hook forward priority 0; add @s { ip saddr }; }; }
table ip t { set s { type ipv4_addr; flags constant; }; chain c { type filter hook forward priority 0; add @s { ip saddr }; }; }
table ip t { set s { type ipv4_addr; flags timeout; }; chain c { type filter hook forward priority 0; add @s { ip saddr ct count 3 }; }; }
table ip t { set s { type ipv4_addr; counter; }; chain c { type filter hook forward priority 0; add @s { ip saddr limit rate 1/second }; }; }
table ip t { set s { type ipv4_addr;  }; chain c { type filter hook forward priority 0; add @s { tcp dport }; }; }
table ip t { set s { type ipv4_addr;  }; chain c { type filter hook forward priority 0; add @s { ip saddr counter limit rate 1/second quota 3 bytes }; }; }
table ip t { set s { type ipv4_addr; elements = { 1.1.1.1 timeout 1s }; }; chain c { type filter hook forward priority 0;  }; }
table ip t { set s { type ipv4_addr; flags timeout; elements = { 1.1.1.1 timeout 1s expires 5s }; }; chain c { type filter hook forward priority 0;  }; }
table ip t { set s { type ipv4_addr;  }; chain c { type filter hook forward priority 0; meter m { ip saddr }; }; }
table ip t { set s { type ipv4_addr;  }; chain c { type filter hook forward priority 0; meter m { ip saddr counter }; ip saddr @m; }; }
table ip t { set s { type ipv4_addr;  }; chain c { type filter hook forward priority 0; quota 10 gbytes; }; }
table ip t { set s { type ipv4_addr;  }; chain c { type filter hook forward priority 0; ct expiration 1d-1h; }; }
table t {
table t { } }
tabel t { }
add chain t c
table t¶add rule t c accept
table t¶create table t
delete table t
table t¶add chain t c¶add rule t c jump d¶add chain t d
table t { chain c { jump d; }; chain d { }; }¶delete chain t d
table t { chain c { policy drop; }; }
table t { chain c { type filter hook forward priority 0; policy reject; }; }
table t { chain c { type filter hook forward; }; }
table t { chain c { type filter hook forward priority srcnat; }; }
table t { chain c { type nat hook forward priority 0; }; }
table t { chain c { type filter hook postrouting priority 0; jump d; }; chain d { reject; }; }
table t { chain c { type filter hook forward priority 0; jump d; }; chain d { goto e; }; chain e { jump d; }; }
table t { chain c { type filter hook input priority 0; acept; }; }
table t { chain c { type filter hook forward priority 0; }; }¶add chain t c { type filter hook input priority 0; }
table t { chain c { type nat hook prerouting priority 0; jump d; }; chain d { masquerade; }; }
table t { chain c { type nat hook prerouting priority 0; dnat to 10.0.0.1:80; }; }
table t { chain c { type nat hook prerouting priority 0; redirect accept; }; }
table t { chain c { type nat hook prerouting priority -300; }; }
table inet t { chain c { type nat hook prerouting priority 0; dnat to 10.0.0.1; }; }
table t { chain c { type filter hook prerouting priority 0; tcp option maxseg size set rt mtu; }; }
table t { chain c { type nat hook input priority 0; dnat to 10.0.0.1; }; }
table t { chain c { type filter hook input priority 0; fib daddr . oif type local; }; }
table inet t { chain c { type filter hook ingress device lo priority 0; fib daddr type local; }; }
table netdev t { chain c { type filter hook ingress device lo priority 0; ct state new; }; }
table netdev t { chain c { type filter hook egress device lo priority 0; fib saddr . iif oif missing; }; }
table t { set s { }; }
table t { set s { type ipv4_address; }; }
table t { set s { type ipv4_addr; elements = { 10.0.0.0/8 }; }; }
table t { set s { type ipv4_addr; flags interval; elements = { 10.0.0.0/8, 10.0.0.1 }; }; }
table t { set s { type inet_service; size 1; elements = { 1, 2 }; }; }
table t { set s { type inet_service; }; }¶delete element t s { 1 }
define a = 1¶define a = 2
table t { define a = 1; }¶table t { chain c { tcp dport $a; }; }
include "/no/such/file.nft"
"#;

/// Linux would apply these to a forwarded packet, and we cannot.
const RULES_FOR_LINUX: &str = r#"
inet osf name "Linux" drop
inet ct secmark set meta secmark
inet rt ip nexthop 10.0.0.1 meta cpu 1
inet ip protocol set 1
inet ct label 127 ct label set 127 ct zone set 1
ip dup to 10.0.0.1 device "lo"
inet tcp dport 22 synproxy mss 1460 wscale 7 timestamp
"#;

fn cases(text: &str) -> impl Iterator<Item = String> {
    text.trim().lines().map(|line| line.replace('¶', "\n") + "\n")
}

fn in_table(line: String) -> String {
    let (family, rule) = line.split_once(' ').expect("a family, then a rule");
    format!(
        "table {family} t {{
            set addresses {{ type ipv4_addr; }}
            map verdicts {{ type inet_service : verdict; }}
            counter total {{ }}
            limit slow {{ rate 1/second; }}
            chain other {{ }}
            chain main {{ type filter hook forward priority 0; {rule} }}\n}}\n"
    )
}

/// A base chain, and jumps down to `depth` chains in all.
fn nested_chains(depth: usize) -> String {
    let jumps: String = (1..depth).map(|chain| format!("chain c{chain} {{ jump c{}; }}\n", chain + 1)).collect();
    format!("table t {{\nchain c1 {{ type filter hook forward priority 0; }}\nchain c{depth} {{ }}\n{jumps}}}\n")
}

fn check(path: &Path) -> Output {
    Command::new(env!("CARGO_BIN_EXE_flowcache")).arg("check").arg(path).output().expect("flowcache runs")
}

/// Loads a file and lists the result.
fn nft(path: &Path) -> std::io::Result<Output> {
    let script = r#"PATH=$PATH:/usr/sbin:/sbin; nft -f "$0" && nft list ruleset"#;
    Command::new("unshare").args(["-n", "sh", "-c", script]).arg(path).output()
}

fn has_nft() -> bool {
    let works = nft(Path::new("configs/dmz.nft")).is_ok_and(|output| output.status.success());
    if !works {
        assert!(env::var("CI").as_deref() != Ok("true"), "nft has to load configs/dmz.nft under `unshare -n`");
        eprintln!("skipped the comparison with nft: it needs root, unshare and nftables");
    }
    works
}

/// What both accept, we also have to accept as nft prints it.
fn compare(texts: impl Iterator<Item = String>, we_accept: bool, nft_accepts: bool) {
    let (has_nft, directory) = (has_nft(), tempfile::tempdir().expect("a directory"));
    let (path, mut faults) = (directory.path().join("rules.nft"), Vec::new());
    let mut note = |is_right: bool, who: &str, text: &str, output: &Output| {
        faults.extend((!is_right).then(|| format!("{who} on:\n{text}{}", String::from_utf8_lossy(&output.stderr))));
    };
    for text in texts {
        fs::write(&path, &text).expect("a file");
        let ours = check(&path);
        let has_caret = String::from_utf8_lossy(&ours.stderr).contains('^');
        note(
            if we_accept { ours.status.success() } else { ours.status.code() == Some(1) && has_caret },
            "flowcache",
            &text,
            &ours,
        );
        let Some(theirs) = has_nft.then(|| nft(&path).expect("nft runs")) else { continue };
        note(theirs.status.success() == nft_accepts, "nft", &text, &theirs);
        if we_accept && theirs.status.success() && !theirs.stdout.is_empty() {
            fs::write(&path, &theirs.stdout).expect("a file");
            let again = check(&path);
            note(again.status.success(), "flowcache", &String::from_utf8_lossy(&theirs.stdout), &again);
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n\n"));
}

#[test]
fn both_accept() {
    compare(cases(GOOD_RULES).map(in_table).chain(cases(GOOD_FILES)).chain([nested_chains(16)]), true, true);
}

#[test]
fn both_refuse() {
    compare(cases(BAD_RULES).map(in_table).chain(cases(BAD_FILES)).chain([nested_chains(17)]), false, false);
}

#[test]
fn what_we_cannot_run_is_left_to_linux_and_refused_on_a_wire() {
    compare(cases(RULES_FOR_LINUX).map(in_table), true, true);
    let directory = tempfile::tempdir().expect("a directory");
    let [rules, config] = ["rules.nft", "wire.toml"].map(|name| directory.path().join(name));
    fs::write(&config, "[firewall]\nrules = \"rules.nft\"\n").expect("a file");
    let nat = "table t { chain c { type nat hook postrouting priority srcnat; masquerade; }; }\n";
    let host_name = in_table("inet ip saddr { example.org, 10.0.0.1 } accept\n".into());
    for text in cases(RULES_FOR_LINUX).map(in_table).chain([nat.into(), host_name.clone()]) {
        fs::write(&rules, &text).expect("a file");
        let report = String::from_utf8(check(&rules).stdout).expect("text");
        let is_left = text != nat && text != host_name;
        assert!(report.contains("it needs a gateway") && report.contains("left to Linux") == is_left, "{report}");
        assert_eq!(check(&config).status.code(), Some(1), "{text}");
    }
}

#[test]
fn our_rulesets_load_as_written_and_as_nft_lists_them() {
    let read = |name| fs::read_to_string(format!("configs/{name}.nft")).expect("a ruleset");
    compare(["office", "dmz", "segments"].into_iter().map(read), true, true);
}
