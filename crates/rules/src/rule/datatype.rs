//! The types of fields, and the names that nftables gives to their values.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    Ipv4,
    Ipv6,
    Mac,
    Service,
    Protocol,
    Family,
    EtherProtocol,
    InterfaceName,
    InterfaceIndex,
    State,
    Direction,
    Label,
    Mark,
    /// In milliseconds.
    Duration,
    Status,
    AddressKind,
    Boolean,
    TcpFlags,
    IcmpKind,
    IcmpCode,
    Icmpv6Kind,
    Icmpv6Code,
    IcmpxCode,
    Dscp,
    Ecn,
    ArpOperation,
    IgmpKind,
    DccpKind,
    MobilityKind,
    PacketKind,
    InterfaceKind,
    InterfaceGroup,
    ClassId,
    Date,
    Day,
    Hour,
    Event,
    /// Names that only Linux's packets could match, and so need no true number.
    User,
    Group,
    Realm,
    Text,
    /// Of so many bits.
    Integer(u8),
}

impl Type {
    fn row(self) -> Row {
        match self {
            Self::Integer(bits) => ("integer", self, bits, &[]),
            _ => *DATATYPES.iter().find(|row| row.1 == self).expect("every other type has a row"),
        }
    }

    /// Its name in a set's `type`.
    pub fn name(self) -> &'static str {
        self.row().0
    }

    /// The name of a key of these types.
    pub fn describe(key: &[Self]) -> String {
        key.iter().map(|part| part.name()).collect::<Vec<_>>().join(" . ")
    }

    pub fn bits(self) -> u8 {
        self.row().2
    }

    pub fn constants(self) -> Constants {
        self.row().3
    }

    pub fn name_of(self, value: u128) -> Option<&'static str> {
        self.constants().iter().find(|&&(_, number)| value == number.into()).map(|&(name, _)| name)
    }

    pub fn is_flags(self) -> bool {
        matches!(self, Self::State | Self::Status | Self::TcpFlags | Self::Event)
    }

    pub fn is_interface(self) -> bool {
        matches!(self, Self::InterfaceName | Self::InterfaceIndex)
    }

    /// Whether its numbers are nft's, so that order and masks mean something.
    pub fn is_numeric(self) -> bool {
        !self.is_interface() && self != Self::Label
    }
}

type Constants = &'static [(&'static str, u16)];
/// A type's name, the type, its size in bits, and its named values.
type Row = (&'static str, Type, u8, Constants);

#[rustfmt::skip]
pub const DATATYPES: &[Row] = &[
    ("ipv4_addr", Type::Ipv4, 32, &[]),
    ("ipv6_addr", Type::Ipv6, 128, &[]),
    ("ether_addr", Type::Mac, 48, &[]),
    ("ifname", Type::InterfaceName, 32, &[]),
    ("iface_index", Type::InterfaceIndex, 32, &[]),
    ("ct_label", Type::Label, 32, &[]),
    ("ct_state", Type::State, 32, &[("invalid", 1), ("established", 2), ("related", 4), ("new", 8), ("untracked", 64)]),
    ("ct_status", Type::Status, 32, &[
        ("expected", 1), ("seen-reply", 2), ("assured", 4), ("confirmed", 8), ("snat", 16), ("dnat", 32), ("dying", 512),
    ]),
    ("fib_addrtype", Type::AddressKind, 32, &[
        ("unspec", 0), ("unicast", 1), ("local", 2), ("broadcast", 3), ("anycast", 4), ("multicast", 5),
        ("blackhole", 6), ("unreachable", 7), ("prohibit", 8),
    ]),
    ("boolean", Type::Boolean, 1, &[("missing", 0), ("exists", 1)]),
    ("mark", Type::Mark, 32, &[]),
    ("time", Type::Duration, 32, &[]),
    ("ct_dir", Type::Direction, 8, &[("original", 0), ("reply", 1)]),
    ("nf_proto", Type::Family, 8, &[("ipv4", 2), ("ipv6", 10)]),
    ("ecn", Type::Ecn, 2, &[("not-ect", 0), ("ect1", 1), ("ect0", 2), ("ce", 3)]),
    // The common ones, so that a ruleset loads where there is no /etc/services.
    ("inet_service", Type::Service, 16, &[
        ("echo", 7), ("discard", 9), ("daytime", 13), ("chargen", 19), ("ftp-data", 20), ("ftp", 21), ("ssh", 22),
        ("telnet", 23), ("smtp", 25), ("time", 37), ("whois", 43), ("tacacs", 49), ("domain", 53), ("bootps", 67),
        ("bootpc", 68), ("tftp", 69), ("gopher", 70), ("finger", 79), ("http", 80), ("www", 80), ("kerberos", 88),
        ("pop3", 110), ("sunrpc", 111), ("auth", 113), ("nntp", 119), ("ntp", 123), ("epmap", 135), ("netbios-ns", 137),
        ("netbios-dgm", 138), ("netbios-ssn", 139), ("imap", 143), ("imap2", 143), ("snmp", 161), ("snmp-trap", 162),
        ("snmptrap", 162), ("bgp", 179), ("ldap", 389), ("https", 443), ("microsoft-ds", 445), ("kpasswd", 464),
        ("submissions", 465), ("smtps", 465), ("isakmp", 500), ("syslog", 514), ("printer", 515),
        ("dhcpv6-client", 546), ("dhcpv6-server", 547), ("rtsp", 554), ("nntps", 563), ("submission", 587),
        ("ipp", 631), ("ldaps", 636), ("domain-s", 853), ("rsync", 873), ("ftps-data", 989), ("ftps", 990),
        ("imaps", 993), ("pop3s", 995), ("socks", 1080), ("openvpn", 1194), ("ms-sql-s", 1433), ("l2tp", 1701),
        ("radius", 1812), ("radius-acct", 1813), ("nfs", 2049), ("iscsi-target", 3260), ("mysql", 3306),
        ("ms-wbt-server", 3389), ("svn", 3690), ("ipsec-nat-t", 4500), ("sip", 5060), ("sip-tls", 5061),
        ("xmpp-client", 5222), ("xmpp-server", 5269), ("mdns", 5353), ("postgresql", 5432), ("amqp", 5672),
        ("x11", 6000), ("redis", 6379), ("syslog-tls", 6514), ("http-alt", 8080), ("git", 9418),
    ]),
    ("inet_proto", Type::Protocol, 8, &[
        ("ip", 0), ("hopopt", 0), ("icmp", 1), ("igmp", 2), ("ggp", 3), ("ipencap", 4), ("st", 5), ("tcp", 6),
        ("egp", 8), ("igp", 9), ("pup", 12), ("udp", 17), ("hmp", 20), ("xns-idp", 22), ("rdp", 27), ("iso-tp4", 29),
        ("dccp", 33), ("xtp", 36), ("ddp", 37), ("idpr-cmtp", 38), ("ipv6", 41), ("ipv6-route", 43), ("ipv6-frag", 44),
        ("idrp", 45), ("rsvp", 46), ("gre", 47), ("esp", 50), ("ah", 51), ("skip", 57), ("icmpv6", 58),
        ("ipv6-icmp", 58), ("ipv6-nonxt", 59), ("ipv6-opts", 60), ("rspf", 73), ("vmtp", 81), ("eigrp", 88),
        ("ospf", 89), ("ax.25", 93), ("ipip", 94), ("etherip", 97), ("encap", 98), ("pim", 103), ("comp", 108),
        ("ipcomp", 108), ("vrrp", 112), ("l2tp", 115), ("isis", 124), ("sctp", 132), ("fc", 133),
        ("mobility-header", 135), ("udplite", 136), ("mpls-in-ip", 137), ("manet", 138), ("hip", 139), ("shim6", 140),
        ("wesp", 141), ("rohc", 142), ("ethernet", 143),
    ]),
    ("ether_type", Type::EtherProtocol, 16, &[
        ("ip", 0x0800), ("arp", 0x0806), ("ip6", 0x86dd), ("vlan", 0x8100), ("8021q", 0x8100), ("8021ad", 0x88a8),
    ]),
    ("tcp_flag", Type::TcpFlags, 8, &[
        ("fin", 1), ("syn", 2), ("rst", 4), ("psh", 8), ("ack", 16), ("urg", 32), ("ecn", 64), ("cwr", 128),
    ]),
    ("icmp_type", Type::IcmpKind, 8, &[
        ("echo-reply", 0), ("destination-unreachable", 3), ("source-quench", 4), ("redirect", 5), ("echo-request", 8),
        ("router-advertisement", 9), ("router-solicitation", 10), ("time-exceeded", 11), ("parameter-problem", 12),
        ("timestamp-request", 13), ("timestamp-reply", 14), ("info-request", 15), ("info-reply", 16),
        ("address-mask-request", 17), ("address-mask-reply", 18),
    ]),
    ("icmp_code", Type::IcmpCode, 8, &[
        ("net-unreachable", 0), ("host-unreachable", 1), ("prot-unreachable", 2), ("port-unreachable", 3),
        ("frag-needed", 4), ("net-prohibited", 9), ("host-prohibited", 10), ("admin-prohibited", 13),
    ]),
    ("icmpv6_type", Type::Icmpv6Kind, 8, &[
        ("destination-unreachable", 1), ("packet-too-big", 2), ("time-exceeded", 3), ("parameter-problem", 4),
        ("echo-request", 128), ("echo-reply", 129), ("mld-listener-query", 130), ("mld-listener-report", 131),
        ("mld-listener-done", 132), ("mld-listener-reduction", 132), ("nd-router-solicit", 133),
        ("nd-router-advert", 134), ("nd-neighbor-solicit", 135), ("nd-neighbor-advert", 136), ("nd-redirect", 137),
        ("router-renumbering", 138), ("ind-neighbor-solicit", 141), ("ind-neighbor-advert", 142),
        ("mld2-listener-report", 143),
    ]),
    ("icmpv6_code", Type::Icmpv6Code, 8, &[
        ("no-route", 0), ("admin-prohibited", 1), ("addr-unreachable", 3), ("port-unreachable", 4), ("policy-fail", 5),
        ("reject-route", 6),
    ]),
    ("icmpx_code", Type::IcmpxCode, 2, &[
        ("no-route", 0), ("port-unreachable", 1), ("host-unreachable", 2), ("admin-prohibited", 3),
    ]),
    ("dscp", Type::Dscp, 6, &[
        ("cs0", 0), ("cs1", 8), ("cs2", 16), ("cs3", 24), ("cs4", 32), ("cs5", 40), ("cs6", 48), ("cs7", 56), ("df", 0),
        ("be", 0), ("lephb", 1), ("af11", 10), ("af12", 12), ("af13", 14), ("af21", 18), ("af22", 20), ("af23", 22),
        ("af31", 26), ("af32", 28), ("af33", 30), ("af41", 34), ("af42", 36), ("af43", 38), ("va", 44), ("ef", 46),
    ]),
    ("igmp_type", Type::IgmpKind, 8, &[
        ("membership-query", 17), ("membership-report-v1", 18), ("membership-report-v2", 22), ("leave-group", 23),
        ("membership-report-v3", 34),
    ]),
    ("dccp_pkttype", Type::DccpKind, 4, &[
        ("request", 0), ("response", 1), ("data", 2), ("ack", 3), ("dataack", 4), ("closereq", 5), ("close", 6),
        ("reset", 7), ("sync", 8), ("syncack", 9),
    ]),
    ("mh_type", Type::MobilityKind, 8, &[
        ("binding-refresh-request", 0), ("home-test-init", 1), ("careof-test-init", 2), ("home-test", 3),
        ("careof-test", 4), ("binding-update", 5), ("binding-acknowledgement", 6), ("binding-error", 7),
        ("fast-binding-update", 8), ("fast-binding-acknowledgement", 9), ("fast-binding-advertisement", 10),
        ("experimental-mobility-header", 11), ("home-agent-switch-message", 12),
    ]),
    ("pkt_type", Type::PacketKind, 8, &[("host", 0), ("unicast", 0), ("broadcast", 1), ("multicast", 2), ("other", 3)]),
    ("iface_type", Type::InterfaceKind, 16, &[
        ("ether", 1), ("ppp", 512), ("ipip", 768), ("ipip6", 769), ("loopback", 772), ("sit", 776), ("ipgre", 778),
    ]),
    ("devgroup", Type::InterfaceGroup, 32, &[("default", 0)]),
    ("classid", Type::ClassId, 32, &[("none", 0)]),
    ("date", Type::Date, 64, &[]),
    ("day", Type::Day, 8, &[
        ("Sunday", 0), ("Monday", 1), ("Tuesday", 2), ("Wednesday", 3), ("Thursday", 4), ("Friday", 5), ("Saturday", 6),
    ]),
    ("hour", Type::Hour, 32, &[]),
    ("ct_event", Type::Event, 32, &[
        ("new", 1), ("related", 2), ("destroy", 4), ("reply", 8), ("assured", 16), ("protoinfo", 32), ("helper", 64),
        ("mark", 128), ("seqadj", 256), ("secmark", 512), ("label", 1024),
    ]),
    ("uid", Type::User, 32, &[]),
    ("gid", Type::Group, 32, &[]),
    ("realm", Type::Realm, 32, &[]),
    ("string", Type::Text, 128, &[]),
    ("arp_op", Type::ArpOperation, 16, &[
        ("request", 1), ("reply", 2), ("rrequest", 3), ("rreply", 4), ("inrequest", 8), ("inreply", 9), ("nak", 10),
    ]),
];
