//! A flow to and from a snapshot. Its counts and its verdicts stay behind.

use flowcache_classify::AppProto;
use flowcache_packet::protocol::{SCTP, TCP, UDP};
use flowcache_packet::{Key, KeyParts, Nanos, Tunnel, TunnelKind};
use flowcache_snapshot::{Connection, Label, Protocol};

use super::sctp::Sctp;
use super::tcp::Tcp;
use super::{Flow, Slot, Status, Table};

fn save_key(key: Key) -> flowcache_snapshot::Key {
    let KeyParts { addresses, ports, protocol, vlans, digest, tunnel } = key.parts();
    let tunnel = tunnel.map(|Tunnel { kind, id }| flowcache_snapshot::Tunnel { kind: kind as u8, id });
    flowcache_snapshot::Key { addresses, ports, protocol, vlans, tunnel, discriminator: digest }
}

/// `None` for a kind of tunnel that only a later version follows.
pub fn restore_key(saved: &flowcache_snapshot::Key) -> Option<Key> {
    let &flowcache_snapshot::Key { addresses, ports, protocol, vlans, tunnel, discriminator } = saved;
    let tunnel = match tunnel {
        Some(saved) => {
            Some(Tunnel { kind: TunnelKind::ALL.into_iter().find(|&kind| kind as u8 == saved.kind)?, id: saved.id })
        }
        None => None,
    };
    Some(Key::from_parts(KeyParts { addresses, ports, protocol, vlans, digest: discriminator, tunnel }))
}

impl Table {
    pub fn save<'a>(&self, slot: Slot, label: Label<'a>) -> flowcache_snapshot::Flow<'a> {
        let mut flow = self[slot];
        flowcache_snapshot::Flow {
            key: save_key(flow.key()),
            id: flow.id(self.hash(&flow.key())),
            client_is_second: flow.status.has(Status::CLIENT_IS_SECOND),
            is_answered: flow.is_answered(),
            last_packet: self.last_seen(slot),
            expires: flow.expires(),
            tcp_flags: flow.tcp_flags,
            connection: flow.status.has(Status::TRACKED).then(|| save_connection(&mut flow)),
            app_proto: AppProto::from_number(flow.app_proto).map_or("", AppProto::name),
            label,
        }
    }

    /// Adds a flow that is not in the table, without its label. `None` if the table is full.
    pub fn restore(&mut self, key: &Key, saved: &flowcache_snapshot::Flow) -> Option<Slot> {
        let hash = self.hash(key);
        let slot = self.open(key, hash, saved.last_packet)?;
        let flow = &mut self[slot];
        flow.resume(saved.id, hash, saved.is_answered);
        flow.status.set(Status::CLIENT_IS_SECOND, saved.client_is_second);
        flow.tcp_flags = saved.tcp_flags;
        let mut known = (1..).map_while(AppProto::from_number);
        flow.app_proto = known.find(|known| known.name() == saved.app_proto).map_or(0, |known| known as u8);
        self.set_expiry(slot, saved.expires);
        if let Some(connection) = &saved.connection {
            self.restore_connection(slot, connection);
        }
        Some(slot)
    }

    /// A state that does not suit the key's protocol leaves the flow without a connection.
    fn restore_connection(&mut self, slot: Slot, saved: &Connection) {
        let flow = &mut self[slot];
        match (flow.key().protocol(), &saved.protocol) {
            (TCP, Protocol::Tcp(tcp)) => *flow.detail() = Tcp::restore(tcp),
            (SCTP, Protocol::Sctp(sctp)) => *flow.detail() = Sctp::restore(sctp),
            (UDP, &Protocol::Udp { becomes_stream }) => *flow.detail() = becomes_stream,
            (TCP | SCTP | UDP, _) => return,
            _ => {}
        }
        flow.status.set(Status::TRACKED, true);
        flow.status.set(Status::ORIGIN_IS_SECOND, saved.opener_is_second);
        flow.status.set(Status::REPLIED, saved.is_replied);
        flow.status.set(Status::ASSURED, saved.is_assured);
        if let (Protocol::Udp { becomes_stream }, true) = (saved.protocol, saved.is_replied) {
            self.review_by(slot, becomes_stream);
        }
    }
}

fn save_connection(flow: &mut Flow) -> Connection {
    Connection {
        opener_is_second: flow.status.has(Status::ORIGIN_IS_SECOND),
        is_replied: flow.status.has(Status::REPLIED),
        is_assured: flow.status.has(Status::ASSURED),
        protocol: match flow.key().protocol() {
            TCP => Protocol::Tcp(flow.detail::<Tcp>().save()),
            SCTP => Protocol::Sctp(flow.detail::<Sctp>().save()),
            UDP => Protocol::Udp { becomes_stream: *flow.detail::<Nanos>() },
            _ => Protocol::Stateless,
        },
    }
}
