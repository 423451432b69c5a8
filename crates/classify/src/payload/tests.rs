use std::collections::BTreeSet;

use super::*;

const QUERY: &[u8] = b"\x12\x34\x01\x00\x00\x01\x00\x00\x00\x00\x00\x00\x01a\x00\x00\x01\x00\x01";

#[test]
fn every_protocol_is_told_from_its_lookalikes() {
    let padded = |start: &[u8], len: usize| [start, &vec![0; len - start.len()]].concat();
    let (over_tcp, initiation) = ([b"\x00\x13", QUERY].concat(), padded(&[1], 148));
    let ike = [&[7; 16][..], &[33, 0x20, 34, 8]].concat();
    let cases: &[(u8, u16, &[u8], &str)] = &[
        (TCP, 8443, b"\x16\x03\x01\x02\x00\x01", "tls"),
        (TCP, 53, b"\x16\x03\x03\x00\x7a\x02", "tls"),
        (UDP, 443, b"\x16\x03\x01\x02\x00\x01", ""),
        (TCP, 443, b"\x17\x03\x03\x00\x20\x01", "tls"),
        (TCP, 443, b"\x17\x03\x03\x50\x20\x01", ""),
        (TCP, 2222, b"SSH-2.0-OpenSSH_9.2\r\n", "ssh"),
        (TCP, 81, b"GET /index.html HTTP/1.1\r\n", "http"),
        (TCP, 80, b"HTTP/1.0 200 OK\r\n", "http"),
        (TCP, 3128, b"CONNECT example.org:443 HTTP/1.1\r\n", "http"),
        (TCP, 80, b"PRI * HTTP/2.0\r\n\r\nSM", "http2"),
        (TCP, 4222, b"CONNECT {\"verbose\":false}\r\n", ""),
        (TCP, 5060, b"OPTIONS sip:a@example.org SIP/2.0\r\n", "sip"),
        (UDP, 5070, b"SIP/2.0 100 Trying\r\n", "sip"),
        (TCP, 554, b"OPTIONS * RTSP/1.0\r\n", "rtsp"),
        (UDP, 1900, b"M-SEARCH * HTTP/1.1\r\n", "ssdp"),
        (UDP, 53, QUERY, "dns"),
        (TCP, 53, &over_tcp, "dns"),
        (UDP, 5353, QUERY, "mdns"),
        (UDP, 5355, QUERY, "llmnr"),
        (UDP, 137, QUERY, ""),
        (UDP, 137, b"ab\x01\x10\0\x01\0\0\0\0\0\0 FHEP", "netbios"),
        (UDP, 53, b"not a name server at all", ""),
        (UDP, 4433, b"\xc3\x00\x00\x00\x01\x08", "quic"),
        (UDP, 443, b"\xc3Q046\x50", "quic"),
        (UDP, 443, b"\xc3\x12\x34\x56\x78\x08", ""),
        (UDP, 9, b"\0\x01\0\0\x21\x12\xa4\x42", "stun"),
        (UDP, 9, b"\x16\xfe\xff\0\0\0\0\0", "dtls"),
        (UDP, 9, &initiation, "wireguard"),
        (UDP, 9, &initiation[1..], ""),
        (UDP, 9, b"d1:ad2:id20:", "bittorrent-dht"),
        (TCP, 9, b"\x13BitTorrent protocol", "bittorrent"),
        (UDP, 123, &padded(&[0xe3], 48), "ntp"),
        (UDP, 67, b"\x01\x01\x06\0", "dhcp"),
        (UDP, 547, b"\x01abc\0\x01", "dhcpv6"),
        (UDP, 69, b"\0\x01boot\0octet\0", "tftp"),
        (UDP, 161, b"\x30\x29\x02\x01\x01\x04\x06public", "snmp"),
        (UDP, 88, b"\x6a\x81\x90\x30\x81\x8d\xa1\x03\x02\x01\x05", "krb5"),
        (UDP, 500, &ike, "ike"),
        (UDP, 514, b"<134>Jan", "syslog"),
        (UDP, 1812, b"\x01\x07\0\x4a", "radius"),
        (UDP, 2152, b"\x30\xff\0\x54\0\0\0\x01", "gtp"),
        (UDP, 4789, b"\x08\0\0\0\0\0\x2a\0", "vxlan"),
        (UDP, 6081, b"\0\0\x65\x58\0\0\x2a\0", "geneve"),
        (TCP, 445, b"\0\0\0\x45\xfeSMB", "smb"),
        (TCP, 135, b"\x05\0\x0b\x03\x10\0\0\0", "dcerpc"),
        (TCP, 9, b"\x03\0\0\x13\x0e\xe0\0\0\0\0\0\x01\0\x08\0", "rdp"),
        (TCP, 102, b"\x03\0\0\x16\x11\xe0\0\0\0\x01\0\xc0\x01\x0a", ""),
        (TCP, 5900, b"RFB 003.008\n", "rfb"),
        (TCP, 23, b"\xff\xfd\x18", "telnet"),
        (TCP, 2525, b"220 mail ESMTP Postfix\r\n", "smtp"),
        (TCP, 21, b"220 Welcome\r\n", "ftp"),
        (TCP, 9, b"220 Welcome\r\n", ""),
        (TCP, 143, b"* OK ready\r\n", "imap"),
        (TCP, 110, b"+OK ready\r\n", "pop3"),
        (TCP, 389, b"\x30\x0c\x02\x01\x01\x60\x07", "ldap"),
        (TCP, 179, &[0xff; 19], "bgp"),
        (TCP, 2049, b"\x80\0\0\x28xid.\0\0\0\0\0\0\0\x02\0\x01\x86\xa3", "nfs"),
        (TCP, 1883, b"\x10\x0c\0\x04MQTT\x04", "mqtt"),
        (TCP, 3306, b"\x4a\0\0\0\x0a8.0.36\0", "mysql"),
        (TCP, 5432, b"\0\0\0\x08\x04\xd2\x16\x2f", "pgsql"),
        (TCP, 9, b"\x12\x01\0\x2f\0\0\x01\0\0\0\x1a\0\x06", "tds"),
        (TCP, 6379, b"*1\r\n$4\r\nPING\r\n", "redis"),
        (TCP, 27017, b"\x3a\0\0\0\x01\0\0\0\0\0\0\0\xdd\x07\0\0", "mongodb"),
        (TCP, 9, b"AMQP\0\0\x09\x01", "amqp"),
        (TCP, 9, b"<?xml version='1.0'?><stream:stream to=", "xmpp"),
        (TCP, 9, b"<?xml version='1.0'?><other", ""),
        (TCP, 9, b":irc.example.org NOTICE * :*** Looking", "irc"),
        (TCP, 9, b"\0\x9c\0\x01\x1a\x2b\x3c\x4d", "pptp"),
        (TCP, 9, b"0032git-upload-pack /", "git"),
        (TCP, 9, b"@RSYNCD: 31.0\n", "rsync"),
        (TCP, 9, b"\x05\x02\0\x02", "socks"),
        (TCP, 9, b"GNUTELLA CONNECT/0.6\r\n", "gnutella"),
        (TCP, 9, b"MKCALENDAR /a HTTP/1.1\r\n", "http"),
        (TCP, 502, b"\0\x01\0\0\0\x06\x01\x03", "modbus"),
        (TCP, 646, b"\0\x01\0\x20\x0a\0\0\x01\0\0", "ldp"),
        (TCP, 1521, b"\0\xd4\0\0\x01\0\0\0", "oracle"),
        (TCP, 1935, &padded(&[3], 1537), "rtmp"),
        (TCP, 3868, b"\x01\0\0\xe8\x80", "diameter"),
        (TCP, 9042, b"\x04\0\0\0\x05\0\0\0\0", "cassandra"),
        (TCP, 9092, b"\0\0\0\x24\0\x12\0\x03", "kafka"),
        (TCP, 11211, b"get key\r\n", "memcached"),
        (TCP, 20000, b"\x05\x64\x05\xc9", "dnp3"),
        (TCP, 44818, &padded(b"\x65\0\x04", 28), "enip"),
        (UDP, 9, &padded(b"\x38sessions", 14), "openvpn"),
        (UDP, 9, &padded(b"\x80\x88", 172), "rtp"),
        (UDP, 9, &padded(b"\x80\x88", 71), ""),
        (UDP, 9, b"\x90\x6fsqtimessrc\xbe\xde\0\x01", "rtp"),
        (UDP, 9, b"\x81\xc8\0\x0cssrc", "rtcp"),
        (UDP, 9, b"\0\x03\0\x01data", "tftp"),
        (UDP, 319, b"\0\x02\0\x2c", "ptp"),
        (UDP, 520, b"\x02\x02\0\0", "rip"),
        (UDP, 1701, b"\xc8\x02\0\x45\0\0", "l2tp"),
        (UDP, 1985, b"\0\0\x10\x03", "hsrp"),
        (UDP, 2055, b"\0\x09\0\x01", "netflow"),
        (UDP, 3478, b"\x40\0\0\x03abc\0", "stun"),
        (UDP, 3544, b"\0\x01\0\0", "teredo"),
        (UDP, 3702, b"<?xml version='1.0'?><soap:Envelope", "wsd"),
        (UDP, 3784, b"\x20\xc0\x03\x18", "bfd"),
        (UDP, 4500, &padded(b"spi.\0\0\0\x01", 64), "ipsec"),
        (UDP, 4500, &[&[0; 4], &ike[..]].concat(), "ike"),
        (UDP, 5351, b"\0\0", "natpmp"),
        (UDP, 5683, b"\x42\x01id", "coap"),
        (UDP, 6343, b"\0\0\0\x05\0\0\0\x01", "sflow"),
        (UDP, 7000, &padded(&[1; 21], 28), "rx"),
        (UDP, 17500, b"{\"host_int\": 1", "dropbox"),
        (UDP, 57621, b"SpotUdp0", "spotify"),
    ];
    for &(protocol, port, payload, name) in cases {
        for ports in [[port, 50_000], [50_000, port]] {
            assert_eq!(
                recognise(protocol, ports, payload).map_or("", AppProto::name),
                name,
                "{}",
                payload.escape_ascii()
            );
            // A snap length may hide a protocol, but never shows another.
            let mut cut = (0..payload.len()).filter_map(|len| recognise(protocol, ports, &payload[..len]));
            assert!(cut.all(|known| known.name() == name), "{}", payload.escape_ascii());
        }
    }
    let tested: BTreeSet<_> = cases.iter().map(|case| case.3).filter(|name| !name.is_empty()).collect();
    assert_eq!(tested, (1..).map_while(AppProto::from_number).map(AppProto::name).collect());
}

#[test]
fn noise_is_not_recognised() {
    let (mut rng, mut noise) = (fastrand::Rng::with_seed(1), [0; 40]);
    for _ in 0..100_000 {
        rng.fill(&mut noise);
        assert_eq!([TCP, UDP].map(|protocol| recognise(protocol, [53, 443], &noise[..rng.usize(..40)])), [None; 2]);
    }
}
