//! Revalidation: asking the rules again about flows that they accepted before, as every flow needs after a reload.
//!
//! While they still accept a flow, its record has nothing to learn. So it only gets a new cached verdict, its packet stays
//! on the fast path, and its other cache lines stay cold.

use flowcache_base::cpu::bits;
use flowcache_conntrack::{Table, steady_ct};
use flowcache_packet::Frame;
use flowcache_rules::{StaleVerdict, VerdictKey};

use crate::burst::ParsedBurst;
use crate::firewall::{Firewall, with_connection};

/// Says whether the packet at `first` may now take the fast path. After a reload its neighbours will need the same, so
/// they are revalidated as well.
#[inline(always)]
pub fn revalidate(
    firewall: &mut Firewall,
    table: &mut Table,
    burst: &ParsedBurst,
    frames: &[Frame],
    first: usize,
) -> bool {
    let flow = &table[burst.hint(first)];
    // A gateway's packets show the rules other addresses than they bear, so they take the slow path.
    flow.cached_verdicts[flow.direction_from(burst.outline(first).flipped)].was_accept()
        && firewall.gateway.is_none()
        && revalidate_run(firewall, table, burst, frames, first)
}

#[inline(never)]
fn revalidate_run(
    firewall: &mut Firewall,
    table: &mut Table,
    burst: &ParsedBurst,
    frames: &[Frame],
    first: usize,
) -> bool {
    let ids = firewall.rules.evaluator.ids();
    let is_stale = |index| {
        let flow = &table[burst.hint(index)];
        ids.is_stale(flow.cached_verdicts[flow.direction_from(burst.outline(index).flipped)])
    };
    // Which of them are stale cannot be foreseen, so they are picked out without a branch.
    let neighbours = first + 1..if is_stale(first) { burst.end_of_plain(first) } else { first };
    let stale = neighbours.fold(0, |mask, index| mask | u64::from(is_stale(index)) << (index % 64));
    let mut is_accepted = false;
    for index in bits(stale | 1 << first) {
        is_accepted |= revalidate_one(firewall, table, burst, &frames[index], index) & (index == first);
    }
    is_accepted
}

#[inline(always)]
fn revalidate_one(
    firewall: &mut Firewall,
    table: &mut Table,
    burst: &ParsedBurst,
    frame: &Frame,
    index: usize,
) -> bool {
    let (outline, slot) = (burst.outline(index), burst.hint(index));
    let flow = &table[slot];
    let Some(ct) = steady_ct(flow, &outline).filter(|_| burst.is_its_flow(index, &outline, flow)) else { return false };
    let (id, out_port) = (flow.cached_verdicts[ct.direction], firewall.out_port(frame));
    if !id.was_accept() || firewall.rules.evaluator.cached_accepts().find(id, ct, frame.in_port, out_port).is_some() {
        return false;
    }
    let key = VerdictKey::new(ct, frame.in_port, out_port);
    let stale = StaleVerdict { id, key, flow: &burst.key(index), flipped: outline.flipped };
    let fresh = firewall.rules.evaluator.known_successor(stale).unwrap_or_else(|| {
        let packet = burst.plain_packet(index);
        let mut info = firewall.info(frame, &packet, ct, Some(flow));
        if firewall.rules.evaluator.reads_connections() {
            info = with_connection(info, table, slot, false);
        }
        firewall.rules.evaluator.revalidate(stale, &info)
    });
    table[slot].cached_verdicts[ct.direction] = fresh;
    fresh.was_accept()
}
