//! What the steps know of a datagram on its way through a gateway.

use flowcache_conntrack::{FlowRef, Table, Tracker};
use flowcache_packet::forwarding::Translate;
use flowcache_packet::tuple::{DESTINATION, SOURCE};
use flowcache_packet::{CtInfo, CtState, DropCause, Frame, Packet, Tuple, Verdict};
use flowcache_route::InterfaceId;
use flowcache_rules::{Decision, Stage};

use crate::accesses::Accesses;
use crate::arrival::Arrival;
use crate::counts::Counts;
use crate::firewall::Firewall;
use crate::flows::Flows;
use crate::gateway::Gateway;
use crate::reject::IcmpError;

/// A packet, and the parts of the engine that its steps work on.
pub struct Routing<'a> {
    pub flows: &'a mut Flows,
    pub tracker: &'a Tracker,
    pub accesses: &'a mut Accesses,
    pub counts: &'a mut Counts,
    /// Its gateway has been taken out.
    pub firewall: &'a mut Firewall,
    pub gateway: &'a mut Gateway,
    pub arrival: Arrival<'a>,
    /// The frame as rules see it, which has come in by an interface rather than a port.
    pub shown: Frame<'a>,
}

/// Why a packet is not forwarded.
#[derive(Clone, Copy)]
pub enum Stop {
    /// By the rules, whose decision says how.
    Refused,
    Drop(DropCause, Option<IcmpError>),
    Linux,
}

/// What is known of a packet so far.
pub struct Transit {
    pub ct: CtInfo,
    /// The connection that it belongs to or quotes.
    pub connection: Option<FlowRef>,
    pub is_first: bool,
    /// Its connection's, from before the packet could end that.
    pub ct_mark: u32,
    /// What its connection's packets bear in this direction as they arrive, and as they leave.
    pub arriving: Tuple,
    pub leaving: Tuple,
    /// A capture that was made on the inside shows it as it has already left.
    pub has_left: bool,
    pub stage: Stage,
    pub decision: Decision,
    pub out_interface: InterfaceId,
    /// For `rt mtu`.
    pub path_mtu: u16,
}

impl Transit {
    #[inline(always)]
    pub fn untracked(packet: &Packet) -> Self {
        let tuple = packet.key.tuple(packet.flipped);
        Self {
            ct: CtInfo::UNTRACKED,
            connection: None,
            is_first: false,
            ct_mark: 0,
            arriving: tuple,
            leaving: tuple,
            has_left: false,
            stage: Stage::Raw,
            decision: Decision { verdict: Verdict::Accept, rule: None, reply: None },
            out_interface: InterfaceId::MAX,
            path_mtu: 0,
        }
    }

    /// Takes in what tracking has said of a packet of the `flow`, which may have `quoted` another.
    #[inline(always)]
    pub fn join(&mut self, table: &mut Table, flow: FlowRef, quoted: Option<FlowRef>, ct: CtInfo, is_first: bool) {
        (self.ct, self.is_first) = (ct, is_first);
        self.connection = match ct.state {
            CtState::New | CtState::Established => Some(flow),
            CtState::Related => quoted,
            CtState::Invalid | CtState::Untracked => None,
        };
        let Some(FlowRef { slot, direction }) = self.connection else { return };
        if is_first {
            // An earlier connection of this flow may have had another translation.
            (self.ct_mark, table[slot].cached_verdicts) = Default::default();
            return table.clear_binding(slot);
        }
        let Some(binding) = table.binding(slot) else { return };
        let own = self.arriving;
        self.arriving = binding.leaving_tuple(&table[slot], !direction).inverse();
        self.leaving = binding.leaving_tuple(&table[slot], direction);
        self.has_left = match ct.state {
            CtState::Related => own.addresses[DESTINATION] != self.arriving.addresses[DESTINATION],
            _ => own != self.arriving,
        };
        if direction.is_reply() && !self.has_left {
            table.binding_mut(slot).into_iter().for_each(|binding| binding.set_answered());
        }
    }

    #[inline(always)]
    pub fn translates(&self, end: usize) -> bool {
        !self.arriving.has_same(end, &self.leaving)
    }

    #[inline(always)]
    pub fn translate(&self) -> Translate {
        match self.ct.state {
            _ if self.has_left || self.arriving == self.leaving => Translate::Nothing,
            CtState::Related => Translate::Error { keeps_source: !self.translates(SOURCE) },
            _ => Translate::Packet,
        }
    }

    /// What the packet itself bears at a stage. An error keeps its ports, and its source unless that is translated.
    #[inline(always)]
    pub fn tuple_at(&self, stage: Stage, packet: &Packet) -> Tuple {
        let tuple = match stage {
            Stage::Raw | Stage::BeforeDnat | Stage::Dnat => self.arriving,
            Stage::AfterDnat | Stage::Forward | Stage::Snat => self.arriving.with(DESTINATION, &self.leaving),
            Stage::AfterSnat => self.leaving,
        };
        if self.ct.state != CtState::Related {
            return tuple;
        }
        let own = packet.key.tuple(packet.flipped);
        let is_translated = stage == Stage::AfterSnat && self.translates(SOURCE);
        let source = if is_translated { tuple } else { own }.addresses[SOURCE];
        Tuple { addresses: [source, tuple.addresses[DESTINATION]], ..own }
    }
}
