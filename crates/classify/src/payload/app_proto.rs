//! The protocols that can be known.

use strum::VariantArray;

/// Their names are Suricata's, where it has one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::IntoStaticStr, VariantArray)]
#[repr(u8)]
#[strum(serialize_all = "lowercase")]
pub enum AppProto {
    Tls = 1,
    Quic,
    Http,
    Ssh,
    Dns,
    Amqp,
    Bfd,
    Bgp,
    Bittorrent,
    #[strum(serialize = "bittorrent-dht")]
    BittorrentDht,
    Cassandra,
    Coap,
    Dcerpc,
    Dhcp,
    Dhcpv6,
    Diameter,
    Dnp3,
    Dropbox,
    Dtls,
    Enip,
    Ftp,
    Geneve,
    Git,
    Gnutella,
    Gtp,
    Hsrp,
    Http2,
    Ike,
    Imap,
    Ipsec,
    Irc,
    Kafka,
    Krb5,
    L2tp,
    Ldap,
    Ldp,
    Llmnr,
    Mdns,
    Memcached,
    Modbus,
    Mongodb,
    Mqtt,
    Mysql,
    Natpmp,
    Netbios,
    Netflow,
    Nfs,
    Ntp,
    Openvpn,
    Oracle,
    Pgsql,
    Pop3,
    Pptp,
    Ptp,
    Radius,
    Rdp,
    Redis,
    Rfb,
    Rip,
    Rsync,
    Rtcp,
    Rtmp,
    Rtp,
    Rtsp,
    Rx,
    Sflow,
    Sip,
    Smb,
    Smtp,
    Snmp,
    Socks,
    Spotify,
    Ssdp,
    Stun,
    Syslog,
    Tds,
    Telnet,
    Teredo,
    Tftp,
    Vxlan,
    Wireguard,
    Wsd,
    Xmpp,
}

impl AppProto {
    pub const COUNT: usize = Self::VARIANTS.len();

    /// The inverse of `as u8`.
    #[inline]
    pub fn from_number(number: u8) -> Option<Self> {
        Self::VARIANTS.get(usize::from(number).wrapping_sub(1)).copied()
    }

    pub fn name(self) -> &'static str {
        self.into()
    }
}
