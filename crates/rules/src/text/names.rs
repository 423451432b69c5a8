//! The names that nftables gives to types and numbers.

use super::Type;

type Constants = &'static [(&'static str, u16)];

#[rustfmt::skip]
pub const TYPES: &[(&str, Type)] = &[
    ("ipv4_addr", Type::Ipv4), ("ipv6_addr", Type::Ipv6), ("ether_addr", Type::Mac), ("inet_service", Type::Service),
    ("inet_proto", Type::Protocol), ("nf_proto", Type::Family), ("ether_type", Type::EtherProtocol),
    ("ifname", Type::InterfaceName), ("iface_index", Type::InterfaceIndex), ("ct_state", Type::State),
    ("ct_dir", Type::Direction), ("ct_label", Type::Label), ("tcp_flag", Type::TcpFlags), ("icmp_type", Type::IcmpKind),
    ("icmp_code", Type::IcmpCode), ("icmpv6_type", Type::Icmpv6Kind), ("icmpv6_code", Type::Icmpv6Code),
    ("dscp", Type::Dscp), ("ecn", Type::Ecn), ("arp_op", Type::ArpOperation),
];

pub fn constants(of: Type) -> Constants {
    match of {
        Type::Service => SERVICES,
        Type::Protocol => PROTOCOLS,
        Type::Family => &[("ipv4", 2), ("ipv6", 10)],
        Type::EtherProtocol => ETHER_TYPES,
        Type::State => &[("invalid", 1), ("established", 2), ("related", 4), ("new", 8), ("untracked", 64)],
        Type::Direction => &[("original", 0), ("reply", 1)],
        Type::TcpFlags => TCP_FLAGS,
        Type::IcmpKind => ICMP_TYPES,
        Type::IcmpCode => ICMP_CODES,
        Type::Icmpv6Kind => ICMPV6_TYPES,
        Type::Icmpv6Code => ICMPV6_CODES,
        Type::Dscp => DSCPS,
        Type::Ecn => &[("not-ect", 0), ("ect1", 1), ("ect0", 2), ("ce", 3)],
        Type::ArpOperation => ARP_OPERATIONS,
        _ => &[],
    }
}

/// The common ones, so that a ruleset loads where there is no /etc/services.
#[rustfmt::skip]
const SERVICES: Constants = &[
    ("echo", 7), ("discard", 9), ("daytime", 13), ("chargen", 19), ("ftp-data", 20), ("ftp", 21), ("ssh", 22),
    ("telnet", 23), ("smtp", 25), ("time", 37), ("whois", 43), ("tacacs", 49), ("domain", 53), ("bootps", 67),
    ("bootpc", 68), ("tftp", 69), ("gopher", 70), ("finger", 79), ("http", 80), ("www", 80), ("kerberos", 88),
    ("pop3", 110), ("sunrpc", 111), ("auth", 113), ("nntp", 119), ("ntp", 123), ("epmap", 135), ("netbios-ns", 137),
    ("netbios-dgm", 138), ("netbios-ssn", 139), ("imap", 143), ("imap2", 143), ("snmp", 161), ("snmp-trap", 162),
    ("snmptrap", 162), ("bgp", 179), ("ldap", 389), ("https", 443), ("microsoft-ds", 445), ("kpasswd", 464),
    ("submissions", 465), ("smtps", 465), ("isakmp", 500), ("syslog", 514), ("printer", 515), ("dhcpv6-client", 546),
    ("dhcpv6-server", 547), ("rtsp", 554), ("nntps", 563), ("submission", 587), ("ipp", 631), ("ldaps", 636),
    ("domain-s", 853), ("rsync", 873), ("ftps-data", 989), ("ftps", 990), ("imaps", 993), ("pop3s", 995),
    ("socks", 1080), ("openvpn", 1194), ("ms-sql-s", 1433), ("l2tp", 1701), ("radius", 1812), ("radius-acct", 1813),
    ("nfs", 2049), ("iscsi-target", 3260), ("mysql", 3306), ("ms-wbt-server", 3389), ("svn", 3690),
    ("ipsec-nat-t", 4500), ("sip", 5060), ("sip-tls", 5061), ("xmpp-client", 5222), ("xmpp-server", 5269),
    ("mdns", 5353), ("postgresql", 5432), ("amqp", 5672), ("x11", 6000), ("redis", 6379), ("syslog-tls", 6514),
    ("http-alt", 8080), ("git", 9418),
];

#[rustfmt::skip]
const PROTOCOLS: Constants = &[
    ("ip", 0), ("hopopt", 0), ("icmp", 1), ("igmp", 2), ("ggp", 3), ("ipencap", 4), ("st", 5), ("tcp", 6), ("egp", 8),
    ("igp", 9), ("pup", 12), ("udp", 17), ("hmp", 20), ("xns-idp", 22), ("rdp", 27), ("iso-tp4", 29), ("dccp", 33),
    ("xtp", 36), ("ddp", 37), ("idpr-cmtp", 38), ("ipv6", 41), ("ipv6-route", 43), ("ipv6-frag", 44), ("idrp", 45),
    ("rsvp", 46), ("gre", 47), ("esp", 50), ("ah", 51), ("skip", 57), ("icmpv6", 58), ("ipv6-icmp", 58),
    ("ipv6-nonxt", 59), ("ipv6-opts", 60), ("rspf", 73), ("vmtp", 81), ("eigrp", 88), ("ospf", 89), ("ax.25", 93),
    ("ipip", 94), ("etherip", 97), ("encap", 98), ("pim", 103), ("comp", 108), ("ipcomp", 108), ("vrrp", 112),
    ("l2tp", 115), ("isis", 124), ("sctp", 132), ("fc", 133), ("mobility-header", 135), ("udplite", 136),
    ("mpls-in-ip", 137), ("manet", 138), ("hip", 139), ("shim6", 140), ("wesp", 141), ("rohc", 142), ("ethernet", 143),
];

#[rustfmt::skip]
const ETHER_TYPES: Constants = &[
    ("ip", 0x0800), ("arp", 0x0806), ("ip6", 0x86dd), ("vlan", 0x8100), ("8021q", 0x8100), ("8021ad", 0x88a8),
];

#[rustfmt::skip]
const TCP_FLAGS: Constants = &[
    ("fin", 1), ("syn", 2), ("rst", 4), ("psh", 8), ("ack", 16), ("urg", 32), ("ecn", 64), ("cwr", 128),
];

#[rustfmt::skip]
const ICMP_TYPES: Constants = &[
    ("echo-reply", 0), ("destination-unreachable", 3), ("source-quench", 4), ("redirect", 5), ("echo-request", 8),
    ("router-advertisement", 9), ("router-solicitation", 10), ("time-exceeded", 11), ("parameter-problem", 12),
    ("timestamp-request", 13), ("timestamp-reply", 14), ("info-request", 15), ("info-reply", 16),
    ("address-mask-request", 17), ("address-mask-reply", 18),
];

#[rustfmt::skip]
const ICMP_CODES: Constants = &[
    ("net-unreachable", 0), ("host-unreachable", 1), ("prot-unreachable", 2), ("port-unreachable", 3),
    ("frag-needed", 4), ("net-prohibited", 9), ("host-prohibited", 10), ("admin-prohibited", 13),
];

#[rustfmt::skip]
const ICMPV6_TYPES: Constants = &[
    ("destination-unreachable", 1), ("packet-too-big", 2), ("time-exceeded", 3), ("parameter-problem", 4),
    ("echo-request", 128), ("echo-reply", 129), ("mld-listener-query", 130), ("mld-listener-report", 131),
    ("mld-listener-done", 132), ("mld-listener-reduction", 132), ("nd-router-solicit", 133), ("nd-router-advert", 134),
    ("nd-neighbor-solicit", 135), ("nd-neighbor-advert", 136), ("nd-redirect", 137), ("router-renumbering", 138),
    ("ind-neighbor-solicit", 141), ("ind-neighbor-advert", 142), ("mld2-listener-report", 143),
];

#[rustfmt::skip]
const ICMPV6_CODES: Constants = &[
    ("no-route", 0), ("admin-prohibited", 1), ("addr-unreachable", 3), ("port-unreachable", 4), ("policy-fail", 5),
    ("reject-route", 6),
];

#[rustfmt::skip]
const DSCPS: Constants = &[
    ("cs0", 0), ("cs1", 8), ("cs2", 16), ("cs3", 24), ("cs4", 32), ("cs5", 40), ("cs6", 48), ("cs7", 56), ("df", 0),
    ("be", 0), ("lephb", 1), ("af11", 10), ("af12", 12), ("af13", 14), ("af21", 18), ("af22", 20), ("af23", 22),
    ("af31", 26), ("af32", 28), ("af33", 30), ("af41", 34), ("af42", 36), ("af43", 38), ("va", 44), ("ef", 46),
];

#[rustfmt::skip]
const ARP_OPERATIONS: Constants = &[
    ("request", 1), ("reply", 2), ("rrequest", 3), ("rreply", 4), ("inrequest", 8), ("inreply", 9), ("nak", 10),
];

/// Words that start a statement or match of nftables that we do not run.
#[rustfmt::skip]
pub const OTHER_KEYWORDS: &[&str] = &[
    "add", "cgroup", "comp", "cpu", "day", "delete", "dst", "dup", "exthdr", "fib", "flow", "frag", "fwd",
    "gre", "geneve", "gretap", "hbh", "hour", "ibriport", "ibrname", "igmp", "iifgroup", "iiftype", "ipsec", "jhash",
    "last", "mark", "meter", "mh", "nftrace", "numgen", "obriport", "obrname", "oifgroup", "oiftype", "osf", "pkttype",
    "queue", "quota", "random", "rt", "rt0", "rt2", "rtclassid", "secpath", "set", "skgid", "skuid", "socket", "srh",
    "symhash", "synproxy", "time", "tproxy", "update", "vxlan", "xt",
];

/// What may follow `meta`, besides the keys that we run.
#[rustfmt::skip]
pub const OTHER_META_KEYS: &[&str] = &[
    "broute", "cgroup", "cpu", "day", "hour", "ibriport", "ibrname", "ibrpvid", "ibrvproto", "iifgroup", "iifkind",
    "iiftype", "ipsec", "mark", "nftrace", "obriport", "obrname", "oifgroup", "oifkind", "oiftype", "pkttype",
    "priority", "random", "rtclassid", "sdif", "sdifname", "secmark", "secpath", "skgid", "skuid", "time",
];

/// What may follow `ct`, besides the keys that we run.
#[rustfmt::skip]
pub const OTHER_CT_KEYS: &[&str] = &[
    "avgpkt", "bytes", "count", "daddr", "event", "expectation", "expiration", "helper", "id", "l3proto", "mark",
    "original", "packets", "proto-dst", "proto-src", "protocol", "reply", "saddr", "secmark", "status", "timeout",
    "zone",
];
