//! A new connection's last steps: it gets its source, and takes its tuples.

use flowcache_conntrack::{Opener, SCRATCH, Slot, Table};
use flowcache_packet::protocol::SCTP;
use flowcache_packet::tuple::{DESTINATION, SOURCE};
use flowcache_packet::{DropCause, Packet, Tuple, address_of, bits_of};
use flowcache_rules::{Nat, NatKind};

use super::egress::Egress;
use super::nat;
use super::transit::Stop;
use crate::arrival::Arrival;
use crate::counts::Counts;
use crate::gateway::Gateway;

impl Gateway {
    /// The tuple to leave with, for a first packet that bears `tuple` after any DNAT. A masquerade gets its address filled in.
    #[inline(always)]
    pub(crate) fn choose_source(
        &mut self,
        (table, slot): (&Table, Slot),
        Arrival { frame, packet, .. }: Arrival,
        snat: &mut Option<Nat>,
        tuple: Tuple,
        egress: &Egress,
    ) -> Result<Tuple, Stop> {
        if let Some(nat) = snat.as_mut().filter(|nat| nat.kind == NatKind::Masquerade) {
            let destination = address_of(tuple.addresses[DESTINATION], packet.key.is_ipv6());
            let own = self.routes.source_address(egress.interface, egress.next_hop.unwrap_or(destination), destination);
            nat.addresses = Some([bits_of(own.ok_or(Stop::Drop(DropCause::NatAddress, None))?); 2]);
        }
        if slot == SCRATCH {
            return Err(Stop::Drop(DropCause::TableFull, None));
        }
        let (opener, now) = (Opener(packet.key, packet.flipped), frame.time);
        let chosen = nat::source(
            snat.as_ref(),
            &packet.key,
            tuple,
            &mut self.random,
            #[inline(always)]
            move |tuple| table.is_free(opener, tuple, now),
            #[inline(always)]
            |near| table.earlier_mapping(slot, near),
        );
        let chosen = chosen.filter(|chosen| packet.key.protocol() != SCTP || *chosen == tuple);
        let leaving = chosen.ok_or(Stop::Drop(DropCause::NatExhausted, None))?;
        if snat.is_some() {
            self.last_sources[usize::from(packet.key.is_ipv6())] = leaving.addresses[SOURCE];
        }
        Ok(leaving)
    }
}

#[inline(always)]
pub fn take_tuples(
    (table, slot): (&mut Table, Slot),
    packet: &Packet,
    snat: Option<&Nat>,
    leaving: &Tuple,
    counts: &mut Counts,
) -> Result<(), Stop> {
    let (arriving, is_masqueraded) =
        (packet.key.tuple(packet.flipped), snat.is_some_and(|nat| nat.kind == NatKind::Masquerade));
    if !table.bind(slot, Opener(packet.key, packet.flipped), leaving, is_masqueraded, false) {
        return Err(Stop::Drop(DropCause::NatExhausted, None));
    }
    if snat.is_some_and(|nat| nat::is_worth_sharing(nat, &arriving, leaving)) {
        table.share_mapping(slot);
    }
    counts.gateway.translated += u64::from(*leaving != arriving);
    Ok(())
}
