//! Finding, taking and giving up a gateway's tuples.
//!
//! As in Linux, a connection has two: that of its first packet, and that of the replies which its translation brings back.
//! The index finds the flow under both keys, and each matches in its own direction only.

use std::cell::Cell;

use bytemuck::Zeroable;
use flowcache_base::cpu;
use flowcache_packet::tuple::{DESTINATION, SOURCE};
use flowcache_packet::{Direction, Key, Nanos, Translation, Tuple};

use crate::binding::{Binding, Bindings, Ownership};
use crate::index::Slot;
use crate::mappings::Mapping;
use crate::owners::{Claim, Owner};
use crate::status::Status;
use crate::table::{FlowRef, Table};

/// The key of a connection's first packet, and whether that came from the key's second endpoint.
#[derive(Clone, Copy)]
pub struct Opener(pub Key, pub bool);

impl Opener {
    /// The same of the replies, if that packet leaves with `tuple`.
    #[inline(always)]
    fn reply_key(self, tuple: &Tuple) -> (Key, bool) {
        self.0.without_vlans().with_tuple(!self.1, &tuple.inverse())
    }
}

/// Only a gateway's table has bindings.
impl Table {
    #[inline(always)]
    pub fn has_bindings(&self) -> bool {
        self.bindings.is_some()
    }

    /// By slot.
    #[inline(always)]
    pub fn bindings(&self) -> &[Binding] {
        self.bindings.as_ref().map_or(&[], |bindings| &bindings.entries)
    }

    #[inline(always)]
    pub fn binding(&self, slot: Slot) -> Option<&Binding> {
        self.bindings.as_ref()?.entries.get(slot as usize)
    }

    #[inline(always)]
    pub fn binding_mut(&mut self, slot: Slot) -> Option<&mut Binding> {
        self.bindings.as_mut()?.entries.get_mut(slot as usize)
    }

    #[inline(always)]
    pub fn prefetch_binding(&self, slot: Slot) {
        let address = |bindings: &Bindings| bindings.entries.as_ptr().wrapping_add(slot as usize);
        self.bindings.iter().for_each(|bindings| cpu::prefetch_address(address(bindings).cast()));
    }

    /// Forgets what an earlier connection in this slot had.
    #[inline(always)]
    pub fn clear_binding(&mut self, slot: Slot) {
        self.binding_mut(slot).into_iter().for_each(|binding| *binding = Binding::zeroed());
    }

    /// The connection with this tuple, or else a flow of this key that has no connection.
    #[inline(never)]
    pub(crate) fn find_by_tuple(
        &self,
        bindings: &Bindings,
        key: &Key,
        from_second: bool,
        hash: u64,
    ) -> Option<FlowRef> {
        let (connection, other) = (Cell::new(None), Cell::new(None));
        self.index.find(hash, |slot| {
            let (flow, binding) = (&self[slot], &bindings.entries[slot as usize]);
            let by_own_key = flow.has_key(key).then(|| FlowRef { slot, direction: flow.direction_from(from_second) });
            if binding.flags & Binding::BOUND == 0 {
                other.set(other.get().or(by_own_key));
                return false;
            }
            if matches!(bindings.ownership, Ownership::Replay) && binding.flags & Binding::ANSWERED == 0 {
                other.set(by_own_key.or(other.get()));
            }
            connection.set(binding.direction_of(flow, key, from_second).map(|direction| FlowRef { slot, direction }));
            connection.get().is_some()
        });
        connection.get().or(other.get())
    }

    /// Who else has a connection to which a packet from the key's first or second endpoint belongs.
    #[inline(always)]
    pub fn other_owner(&self, hash: u64, from_second: bool, now: Nanos) -> Option<Owner> {
        let Ownership::Shared(owners, worker) = &self.bindings.as_ref()?.ownership else { return None };
        owners.other_owner(Claim::one_way(hash, from_second), *worker, now)
    }

    /// Starts loading what tells whether a key is taken.
    #[inline(always)]
    pub fn prefetch_owner(&self, hash: u64) {
        if let Some(Bindings { ownership: Ownership::Shared(owners, _), .. }) = &self.bindings {
            owners.prefetch(hash);
        }
    }

    /// Whether a connection could leave with `tuple`, because no other would get the same replies.
    #[inline(always)]
    pub fn is_free(&self, opener: Opener, tuple: &Tuple, now: Nanos) -> bool {
        let (key, from_second) = opener.reply_key(tuple);
        let hash = self.hash(&key);
        self.prefetch_owner(hash);
        let is_rival = |other: Slot| {
            let is_bound = |binding: &&Binding| binding.flags & Binding::BOUND != 0 && now < self[other].expires();
            let binding = self.binding(other).filter(is_bound);
            binding.is_some_and(|binding| binding.direction_of(&self[other], &key, from_second).is_some())
        };
        self.index.find(hash, is_rival).is_none() && self.other_owner(hash, from_second, now).is_none()
    }

    /// Makes the flow's connection leave with `tuple`. False if another has just taken one of its tuples, unless it
    /// `has_precedence`, or if there is no room for them.
    #[inline(always)]
    pub fn bind(
        &mut self,
        slot: Slot,
        opener: Opener,
        tuple: &Tuple,
        is_masqueraded: bool,
        has_precedence: bool,
    ) -> bool {
        let ((key, reply_is_second), own) = (opener.reply_key(tuple), opener.0.tuple(opener.1));
        let binding = Binding {
            head: key.head,
            tail: match key.is_wide() {
                true => [key.tail[0], key.tail[1], key.tail[2]],
                false => bytemuck::cast([tuple.to_ipv4_bytes(), own.inverse().to_ipv4_bytes()]),
            },
            reply_is_second,
            translates: [!own.has_same(SOURCE, tuple), !own.has_same(DESTINATION, tuple)],
            flags: Binding::BOUND | if is_masqueraded { Binding::MASQUERADED } else { 0 },
            ..Binding::zeroed()
        };
        if key != opener.0 && !self.index.try_insert(self.hash(&key), slot) {
            return false;
        }
        let Some(bindings) = &mut self.bindings else { return false };
        bindings.entries[slot as usize] = binding;
        bindings.claims().is_none() || self.claim_tuples(slot, has_precedence)
    }

    /// Keeps the other workers from a bound connection's tuples, or else unbinds it.
    #[inline(never)]
    fn claim_tuples(&mut self, slot: Slot, has_precedence: bool) -> bool {
        let is_claimed = self.bindings.iter().all(|bindings| {
            let (first, second) = self.claims_of(slot, &bindings.entries[slot as usize]);
            let take = |claim| match bindings.claims() {
                Some((owners, worker)) if has_precedence => owners.insert(claim, worker).is_some(),
                Some((owners, worker)) => owners.claim(claim, worker),
                None => true,
            };
            take(first) && second.is_none_or(|(_, claim)| take(claim))
        });
        if !is_claimed {
            self.unbind(slot);
            self.clear_binding(slot);
        }
        is_claimed
    }

    /// The address and port that another connection from the flow's source has, if all but the last 16 bits of that address are
    /// those of `near`.
    #[inline(always)]
    pub fn earlier_mapping(&self, slot: Slot, near: u128) -> Option<(u128, u16)> {
        let mappings = &self.bindings.as_ref()?.mappings;
        mappings.is_in_use().then_some(())?;
        let Mapping(address, port) = mappings.get(self.mapping_hash(slot, near))?;
        Some((near & !0xffff | u128::from(address), port))
    }

    /// Offers a bound connection's address and port to later ones from its source.
    #[inline(never)]
    pub fn share_mapping(&mut self, slot: Slot) {
        let (Some((hash, mapping)), Some(bindings)) = (self.mapping_of(slot), &mut self.bindings) else { return };
        if bindings.mappings.add(hash, mapping) {
            bindings.entries[slot as usize].flags |= Binding::MAPPED;
        }
    }

    fn mapping_of(&self, slot: Slot) -> Option<(u64, Mapping)> {
        let Tuple { addresses: [address, _], ports: [port, _] } =
            self.binding(slot)?.leaving_tuple(&self[slot], Direction::Original);
        Some((self.mapping_hash(slot, address), Mapping(address as u16, port)))
    }

    #[inline(never)]
    fn mapping_hash(&self, slot: Slot, translated: u128) -> u64 {
        let (key, from_second) = (self[slot].key(), self[slot].is_from_second(Direction::Original));
        let Tuple { addresses: [source, _], ports: [port, _] } = key.tuple(from_second);
        self.hash(
            &key.with_tuple(from_second, &Tuple { addresses: [source, translated & !0xffff], ports: [port, 0] }).0,
        )
    }

    /// The claim on the flow's own key, and the hash and claim of the replies' if that is another.
    #[inline(always)]
    fn claims_of(&self, slot: Slot, binding: &Binding) -> (Claim, Option<(u64, Claim)>) {
        let flow = &self[slot];
        let (own, reply) = (flow.key(), binding.reply_key(flow));
        if own == reply {
            return (Claim::both_ways(self.hash(&own)), None);
        }
        let (first, hash) =
            (Claim::one_way(self.hash(&own), flow.is_from_second(Direction::Original)), self.hash(&reply));
        (first, Some((hash, Claim::one_way(hash, binding.reply_is_second))))
    }

    /// Gives up the tuples of a connection that has ended.
    #[inline(always)]
    pub(crate) fn unbind(&mut self, slot: Slot) {
        if self.binding(slot).is_some_and(|binding| binding.flags & Binding::BOUND != 0) {
            self.release_tuples(slot);
        }
    }

    #[inline(never)]
    fn release_tuples(&mut self, slot: Slot) {
        let Some((first, second)) = self.binding(slot).map(|binding| self.claims_of(slot, binding)) else { return };
        let is_mapped = self.binding(slot).is_some_and(|binding| binding.flags & Binding::MAPPED != 0);
        let mapping = is_mapped.then(|| self.mapping_of(slot)).flatten();
        let Some(bindings) = &mut self.bindings else { return };
        mapping.into_iter().for_each(|(hash, mapping)| bindings.mappings.remove(hash, mapping));
        second.into_iter().for_each(|(hash, _)| self.index.remove(hash, slot));
        if let Some((owners, worker)) = bindings.claims() {
            [first]
                .into_iter()
                .chain(second.map(|(_, claim)| claim))
                .for_each(|claim| _ = owners.release(claim, worker));
        }
        let binding = &mut bindings.entries[slot as usize];
        (binding.flags, binding.hops) = (binding.flags & Binding::MASQUERADED, Zeroable::zeroed());
    }

    /// What NAT has made of the flow's latest connection, if anything.
    #[inline]
    pub fn translation(&self, slot: Slot) -> Option<Translation> {
        let binding = self.binding(slot).filter(|binding| binding.is_translated() || binding.is_masqueraded())?;
        let (flow, is_masqueraded) = (&self[slot], binding.is_masqueraded());
        let tuple = binding.leaving_tuple(flow, Direction::Original);
        let [source, destination] = [SOURCE, DESTINATION].map(|end| tuple.endpoint(end, flow.key().is_ipv6()));
        Some(Translation { source, destination, is_masqueraded })
    }

    /// Binds a restored connection as it was. False if there is no room for its tuples.
    pub fn restore_binding(&mut self, slot: Slot, translation: Option<Translation>) -> bool {
        let flow = &self[slot];
        if self.bindings.is_none() || !flow.status.has(Status::CONNECTED) {
            return true;
        }
        let (key, from_second) = (flow.key(), flow.is_from_second(Direction::Original));
        let own = key.tuple(from_second);
        let tuple = translation.map_or(own, |translation| Tuple::new(translation.source, translation.destination));
        let is_masqueraded = translation.is_some_and(|translation| translation.is_masqueraded);
        let is_bound = self.bind(slot, Opener(key, from_second), &tuple, is_masqueraded, true);
        // Any address but a masquerade's may have come from a pool.
        let is_chosen = !is_masqueraded || tuple.ports[SOURCE] != own.ports[SOURCE];
        if is_bound && is_chosen && tuple.addresses[SOURCE] != own.addresses[SOURCE] {
            self.share_mapping(slot);
        }
        is_bound
    }
}
