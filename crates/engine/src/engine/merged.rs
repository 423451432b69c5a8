//! A frame into which GRO or TSO has merged several packets of one flow.
//!
//! It is taken whole only by the fast path, whose verdict holds for each of its packets and reads nothing in which they
//! differ. Otherwise the port cuts it, so rules, limits, the classifier and the inspector only ever see packets as they are
//! on the wire.

use flowcache_conntrack::{FlowRef, Owner};
use flowcache_packet::{Frame, Packet, WORKERS};

use super::Engine;
use crate::inspector::Sender;

impl Engine {
    /// What [`Self::process`] does, for a frame that stands for several `packets`. Its bytes end with the first of them,
    /// and its `wire_len` is that of all. `None`, with nothing counted or tracked, if they must come one by one.
    pub fn process_merged(&mut self, frame: &Frame, packets: u16) -> Option<u64> {
        let (packet, table) = (Packet::of(frame, self.burst.keying), &self.flows.table);
        let hash = table.hash(&packet.key);
        let Some(FlowRef { slot, direction }) = table.find(&packet.key, packet.flipped, hash) else {
            let Owner::Worker(worker) = table.other_owner(hash, packet.flipped, frame.time)? else { return None };
            return self.hand_over_merged(worker, packets);
        };
        let id = table[slot].cached_verdicts[direction];
        let mut accepts = self.firewall.as_mut().map(|firewall| firewall.rules.evaluator.cached_accepts());
        let reads_each_packet = accepts.as_mut().is_some_and(|accepts| accepts.unconditional(id).is_none());
        if table[slot].sizes_wanted != 0 || reads_each_packet {
            return None;
        }
        let sender = Sender { slot, is_second: table[slot].is_from_second(direction) };
        if self
            .flows
            .reporter
            .inspector
            .as_ref()
            .is_some_and(|inspector| !inspector.takes_whole(sender, &packet, frame))
        {
            return None;
        }

        self.is_fast_only = true;
        let forwarded = self.process(std::slice::from_ref(frame));
        if !std::mem::take(&mut self.is_fast_only) {
            self.counts.packets -= 1;
            self.counts.bytes -= u64::from(frame.wire_len);
            return None;
        }

        // The first packet has been counted, with the bytes of all.
        let (flow, others) = (&mut self.flows.table[slot], packets - 1);
        flow.count(direction, &packet, others, 0);
        if let Some(firewall) = &mut self.firewall {
            let mut accepts = firewall.rules.evaluator.cached_accepts();
            accepts.unconditional(id).into_iter().for_each(|hits| hits.add(others.into(), 0));
        }
        self.counts.packets += u64::from(others);
        self.counts.accepted += u64::from(others);
        Some(forwarded)
    }

    /// A translated reply may come to another worker than its connection's, which then decides whether to cut it.
    fn hand_over_merged(&mut self, worker: u8, packets: u16) -> Option<u64> {
        self.gateway()?.note_outcome(0, Some(WORKERS + worker));
        self.rewrites.clear();
        self.counts.gateway.between_workers += u64::from(packets);
        Some(1)
    }
}
