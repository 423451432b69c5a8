//! One worker's routes, and what it has decided for the burst in hand.

use std::net::IpAddr;
use std::sync::Arc;

use flowcache_base::cpu::bits;
use flowcache_conntrack::{Owner, Owners, SCRATCH, Slot, Status, Table};
use flowcache_packet::forwarding::{Forwarding, LinkAddress};
use flowcache_packet::frame_change::FrameChanges;
use flowcache_packet::tuple::SOURCE;
use flowcache_packet::{BURST, Direction, Frame, Key, Nanos, Packet, SECOND, TAPS, WORKERS};
use flowcache_route::{InterfaceId, Routes};

use super::departure::{Copier, Reassembled};
use super::unresolved::Unresolved;
use crate::burst::ParsedBurst;
use crate::flows::Flows;
use crate::settings::GatewaySettings;

/// How many flows one step looks at, after an address has gone.
const SWEEP_STEP: Slot = 128;
/// After a restart, a DHCP client has this long to get the address of the restored connections back.
const LEASE_PATIENCE: Nanos = 30 * SECOND;

/// What a packet needs of an interface.
#[derive(Clone, Copy, Default)]
pub(crate) struct Attachment {
    pub(crate) address: LinkAddress,
    pub(crate) port: u8,
}

/// Where a packet goes by its flow's hop.
#[derive(Clone, Copy)]
pub(crate) struct NextHop {
    /// It means nothing in a replay, whose frames keep their link headers.
    pub mac: LinkAddress,
    pub direction: Direction,
}

pub struct Gateway {
    pub(crate) routes: Arc<Routes>,
    /// That of the hops which flows may use.
    pub(crate) generation: u32,
    /// By [`InterfaceId`].
    pub(crate) attachments: [Attachment; 256],
    pub(crate) owners: Option<Arc<Owners>>,
    /// Only in a replay, whose routes do not change.
    pub(crate) own_addresses: Vec<IpAddr>,
    pub(crate) leaves_all_to_linux: bool,
    /// By place in the burst.
    pub(crate) out_ports: [u8; BURST],
    /// The interface by which each plain frame has come in, if it is for routing and its TTL allows that.
    pub(crate) in_interfaces: [InterfaceId; BURST],
    /// Those of them that may get a plain forwarding.
    pub(crate) untagged: u64,
    /// For each that goes by its flow's hop.
    pub(crate) next_hops: [NextHop; BURST],
    pub(crate) changes: FrameChanges,
    /// The address that SNAT gave last, in IPv4 and in IPv6.
    pub(crate) last_sources: [u128; 2],
    /// That of the slow path's packet.
    pub(crate) pending: Option<Forwarding>,
    /// For the slow path's trace.
    pub(crate) routed: Option<(InterfaceId, (Key, bool))>,
    /// The fragments that the slow path's datagram came in.
    pub(crate) reassembled: Reassembled,
    pub(crate) unresolved: Unresolved,
    pub(crate) copier: Copier,
    pub(crate) random: fastrand::Rng,
    /// How far the search for masqueraded connections whose address has gone has got.
    sweep: Option<Slot>,
    /// When that search may begin. `None` until a live gateway knows the time.
    sweeps_from: Option<Nanos>,
}

impl Gateway {
    pub(crate) fn new(settings: &GatewaySettings, seed: u64) -> Self {
        let mut gateway = Self {
            routes: settings.routes.clone(),
            generation: 0,
            attachments: [Attachment::default(); 256],
            owners: settings.owners.clone(),
            own_addresses: settings.routes.links().flat_map(|link| &link.addresses).map(|own| own.address).collect(),
            leaves_all_to_linux: settings.leaves_all_to_linux,
            out_ports: [0; BURST],
            in_interfaces: [InterfaceId::MAX; BURST],
            untagged: 0,
            next_hops: [NextHop { mac: LinkAddress::default(), direction: Direction::Original }; BURST],
            changes: FrameChanges::new(settings.owners.is_some()),
            last_sources: [0; 2],
            pending: None,
            routed: None,
            reassembled: Reassembled::default(),
            unresolved: Unresolved::new(settings.owners.is_some()),
            copier: Copier::new(),
            random: fastrand::Rng::with_seed(seed ^ u64::from(settings.worker)),
            // A restored connection may have lost its address meanwhile.
            sweep: Some(SCRATCH + 1),
            sweeps_from: settings.owners.is_none().then_some(0),
        };
        gateway.read_routes();
        gateway
    }

    #[inline(always)]
    pub(crate) fn is_live(&self) -> bool {
        self.owners.is_some()
    }

    /// Routes every later packet by `routes`, and leaves the old ones in their place.
    pub fn swap_routes(&mut self, routes: &mut Arc<Routes>) {
        std::mem::swap(&mut self.routes, routes);
        if self.routes.generation() == routes.generation() {
            return;
        }
        let keeps_addresses = |(id, old): (InterfaceId, &flowcache_route::Interface)| {
            old.addresses.iter().all(|own| own.is_tentative || self.routes.has_address(id, own.address))
        };
        if !(0..=InterfaceId::MAX).zip(routes.interfaces()).all(keeps_addresses) {
            (self.sweep, self.sweeps_from) = (Some(SCRATCH + 1), Some(0));
        }
        self.read_routes();
    }

    /// While this is on, Linux gets every packet but those of our own connections, which are dropped until they have been
    /// given to it.
    pub fn leave_all_to_linux(&mut self, is_on: bool) {
        self.leaves_all_to_linux = is_on;
        self.read_routes();
    }

    fn read_routes(&mut self) {
        self.generation = if self.leaves_all_to_linux { u32::MAX } else { self.routes.generation() };
        for (attachment, interface) in self.attachments.iter_mut().zip(self.routes.interfaces()) {
            *attachment = Attachment { address: LinkAddress::new(interface.mac, interface.vlan), port: interface.port };
        }
    }

    /// The interface to which a frame is addressed, if that is one of ours.
    #[inline(always)]
    pub(crate) fn in_interface(&self, frame: &Frame, packet: &Packet) -> Option<InterfaceId> {
        if !self.is_live() {
            return Some(frame.in_port);
        }
        let interface = self
            .routes
            .interface_of(frame.in_port, LinkAddress::destination_of(frame.bytes, packet.network)?.vlan())?;
        self.attachments[usize::from(interface)].receives(frame, packet).then_some(interface)
    }

    /// Starts loading what a burst's new connections need, and picks out the plain packets of other workers' connections.
    #[inline]
    pub(crate) fn begin_burst(&mut self, burst: &ParsedBurst, frames: &[Frame], table: &Table) -> u64 {
        let (unknown, mut foreign) = (burst.unknown, 0);
        self.find_in_interfaces(burst, frames);
        bits(unknown).for_each(|index| table.prefetch_owner(burst.hash(index)));
        if self.owners.as_ref().is_some_and(|owners| owners.has_several_workers()) {
            for index in bits(unknown).filter(|&index| frames[index].in_port < TAPS) {
                let owner = table.other_owner(burst.hash(index), burst.outline(index).flipped, frames[index].time);
                if let Some(Owner::Worker(worker)) = owner {
                    (foreign, self.out_ports[index]) = (foreign | 1 << index, WORKERS + worker);
                }
            }
        }
        // A new connection's translated key is in another bucket. Most get the address that the last one did.
        for index in bits(unknown & !foreign) {
            let (key, from_second) = (burst.key(index), burst.outline(index).flipped);
            let mut tuple = key.tuple(from_second);
            tuple.addresses[SOURCE] = self.last_sources[usize::from(key.is_ipv6())];
            let hash = table.hash(&key.with_tuple(from_second, &tuple).0);
            table.prefetch_bucket(hash);
            table.prefetch_owner(hash);
        }
        (self.changes.are_plain, self.changes.are_others) = (0, 0);
        foreign
    }

    /// Takes note of what the slow path has made of one of the burst's frames.
    #[inline]
    pub(crate) fn note_outcome(&mut self, index: usize, out_port: Option<u8>) {
        self.pending.take().into_iter().for_each(|forwarding| self.changes.set(index, forwarding));
        self.out_ports[index] = out_port.unwrap_or(0);
    }

    /// Where the frames of the last burst go.
    #[inline]
    pub fn out_ports(&self) -> &[u8; BURST] {
        &self.out_ports
    }

    /// What to change in those of them that are forwarded.
    #[inline]
    pub fn changes(&self) -> &FrameChanges {
        &self.changes
    }

    /// Whether packets wait for a neighbour, so that housekeeping should come soon.
    pub fn is_waiting(&self) -> bool {
        !self.unresolved.is_empty()
    }

    /// Ends some of the masqueraded connections whose address has gone.
    #[inline]
    pub(crate) fn sweep(&mut self, flows: &mut Flows, now: Nanos) {
        let is_due = |_: &Slot| now >= *self.sweeps_from.get_or_insert(now + LEASE_PATIENCE);
        let Some(start) = self.sweep.filter(is_due) else { return };
        let end = flows.table.used().end.min(start.saturating_add(SWEEP_STEP));
        for slot in start..end {
            let source = flows.table.translation(slot).filter(|nat| nat.is_masqueraded).map(|nat| nat.source.address);
            let ids = || (0..=InterfaceId::MAX).take(self.routes.interfaces().len());
            let is_open = flows.table[slot].status.has(Status::OPEN);
            if source.is_some_and(|source| is_open && !ids().any(|id| self.routes.has_address(id, source))) {
                flows.kill(slot, now);
            }
        }
        self.sweep = Some(end).filter(|end| flows.table.used().contains(end));
    }
}

impl Attachment {
    #[inline(always)]
    pub fn receives(&self, frame: &Frame, packet: &Packet) -> bool {
        (LinkAddress::destination_of(frame.bytes, packet.network) == Some(self.address)) & (frame.in_port == self.port)
    }
}
