//! A flow to and from its stored form.

use flowcache_classify::{AppProto, MAX_SIZES, Request, Source};
use flowcache_engine::{FlowState, LabelProgress};
use flowcache_packet::{Endpoint, Key, KeyParts, Translation, Tunnel, TunnelKind};
use flowcache_rules::Account;

use crate::connection;
use crate::entries::{self, Extension, Flow, Label};

pub fn save(state: &FlowState) -> Flow<'_> {
    let Account { packets, bytes, counted_in } = state.account;
    let KeyParts { addresses, ports, protocol, vlans, digest, tunnel } = state.key.parts();
    let tunnel = tunnel.map(|Tunnel { kind, id }| entries::Tunnel { kind: kind as u8, id });
    Flow {
        key: entries::Key { addresses, ports, protocol, vlans, tunnel, discriminator: digest },
        id: state.id,
        client_is_second: state.client_is_second,
        is_answered: state.is_answered,
        last_packet: state.last_seen,
        expires: state.expires,
        tcp_flags: state.tcp_flags,
        connection: state.connection.as_ref().map(connection::save),
        app_proto: state.app_proto.map_or("", AppProto::name),
        label: match &state.label {
            LabelProgress::None => Label::None,
            // The parser builds only on little-endian machines.
            LabelProgress::Collecting(so_far) => Label::Pending(bytemuck::cast_slice(so_far.sizes())),
            LabelProgress::Done(label) if label.source == Source::Model => Label::FromModel(label.class),
            LabelProgress::Done(label) => Label::FromCache(label.class),
        },
        extension: Extension {
            mark: state.mark,
            translation: state.translation.map(save_translation),
            account: entries::Account { packets, bytes, counted_in },
        },
    }
}

/// `None` for a kind of tunnel that only a later version follows.
pub fn restore_key(saved: &entries::Key) -> Option<Key> {
    let &entries::Key { addresses, ports, protocol, vlans, tunnel, discriminator } = saved;
    let tunnel = match tunnel {
        Some(saved) => {
            Some(Tunnel { kind: TunnelKind::ALL.into_iter().find(|&kind| kind as u8 == saved.kind)?, id: saved.id })
        }
        None => None,
    };
    Some(Key::from_parts(KeyParts { addresses, ports, protocol, vlans, digest: discriminator, tunnel }))
}

/// `classes` has this run's number for each of the snapshot's labels, if it has such a label.
pub fn restore(key: Key, saved: &Flow, classes: &[Option<u16>]) -> FlowState {
    let entries::Account { packets, bytes, counted_in } = saved.extension.account;
    let done = |saved: u16, source| {
        let class = classes.get(usize::from(saved)).copied().flatten();
        class.map_or(LabelProgress::None, |class| LabelProgress::Done(flowcache_classify::Label { class, source }))
    };
    FlowState {
        key,
        id: saved.id,
        client_is_second: saved.client_is_second,
        is_answered: saved.is_answered,
        last_seen: saved.last_packet,
        expires: saved.expires,
        tcp_flags: saved.tcp_flags,
        connection: saved.connection.as_ref().map(connection::restore),
        app_proto: (1..).map_while(AppProto::from_number).find(|known| known.name() == saved.app_proto),
        label: match saved.label {
            Label::None => LabelProgress::None,
            Label::Pending(bytes) => {
                let size = |index| bytes.as_chunks().0.get(index).copied().map_or(0, i16::from_le_bytes);
                LabelProgress::Collecting(Request::new(&std::array::from_fn::<_, MAX_SIZES, _>(size)))
            }
            Label::FromModel(class) => done(class, Source::Model),
            Label::FromCache(class) => done(class, Source::Cache),
        },
        translation: saved.extension.translation.map(restore_translation),
        mark: saved.extension.mark,
        account: Account { packets, bytes, counted_in },
    }
}

fn save_translation(Translation { source, destination, is_masqueraded }: Translation) -> entries::Translation {
    let ends = [source, destination];
    entries::Translation { addresses: ends.map(|end| end.address), ports: ends.map(|end| end.port), is_masqueraded }
}

fn restore_translation(entries::Translation { addresses, ports, is_masqueraded }: entries::Translation) -> Translation {
    let [source, destination] = [0, 1].map(|end| Endpoint { address: addresses[end], port: ports[end] });
    Translation { source, destination, is_masqueraded }
}
