//! A flow's `app_proto`, which both the classifier and the inspector may find.

use flowcache_conntrack::Flow;
use flowcache_packet::{Frame, Packet};

/// Notes the protocol that one of a flow's first payloads shows, unless an earlier one has shown it.
#[inline(always)]
pub fn recognise(flow: &mut Flow, packet: &Packet, frame: &Frame) {
    if flow.app_proto == 0 {
        let (key, payload) = (&packet.key, packet.payload(frame.bytes));
        let known = flowcache_classify::recognise(key.protocol(), [key.port(false), key.port(true)], payload);
        flow.app_proto = known.map_or(0, |known| known as u8);
    }
}
