//! Asks the rules again about flows that they accepted before, as every flow needs after a reload.
//!
//! While they still accept a flow, its record has nothing to learn. So it only gets a new memo, its packet stays in
//! the express lane, and its other cache lines stay cold.

use flowcache_base::cpu::bits;
use flowcache_conntrack::{Stance, Table};
use flowcache_rules::{Claim, Situation, Subject};

use super::gate::Gate;
use crate::express::Run;

impl Gate {
    /// Says whether the run's first packet needed only a new memo. After a reload its neighbours
    /// will too, so they get theirs as well.
    #[inline(never)]
    pub(super) fn renew(&mut self, table: &mut Table, run: &Run) -> bool {
        let (first, stages, generation) = (run.places.start, run.stages, self.rules.judge.generation());
        let is_outdated =
            |index| generation.outdates(table[stages.guess(index)].memos[usize::from(stages.outline(index).flipped)]);
        // Which of them are outdated cannot be foreseen, so they are picked out without a branch.
        let neighbours = first + 1..if is_outdated(first) { run.places.end } else { first };
        let outdated = neighbours.fold(0, |mask, index| mask | u64::from(is_outdated(index)) << (index % 64));
        let mut is_renewed = false;
        for index in bits(outdated | 1 << first) {
            is_renewed |= self.renew_one(table, run, index) & (index == first);
        }
        is_renewed
    }

    #[inline(always)]
    fn renew_one(&mut self, table: &mut Table, run: &Run, index: usize) -> bool {
        let (stages, frame) = (run.stages, &run.frames[index]);
        let (outline, flow) = (stages.outline(index), &mut table[stages.guess(index)]);
        let (flipped, facing) = (outline.flipped, Stance::of(flow, &outline).facing);
        let memo = flow.memos[usize::from(flipped)];
        if !memo.was_welcome() || !stages.is_its_flow(index, &outline, flow) {
            return false;
        }
        let (out_port, judge) = (self.out_port(frame), &mut self.rules.judge);
        if judge.welcomes().find(memo, facing, frame.in_port, out_port).is_some() {
            return false;
        }
        let situation = Situation::of(facing, frame.in_port, out_port);
        let known = judge.known_renewal(Claim { memo, situation, key: &stages.key(index), flipped });
        let renewed = known.unwrap_or_else(|| {
            let label = judge.tests_labels().then(|| flow.label()).flatten().map(|label| label.class);
            let (packet, state, is_reply) = (&stages.plain_packet(index), situation.state(), facing.is_reply());
            judge.rehearse(
                Claim { memo, situation, key: &packet.key, flipped },
                &Subject { frame, packet, state, is_reply, out_port, label },
            )
        });
        flow.memos[usize::from(flipped)] = renewed;
        renewed.was_welcome()
    }
}
