//! Asks the rules again about flows that they accepted before, as every flow needs after a reload.
//!
//! While they still accept a flow, its record has nothing to learn. So a rehearsal gives it a new
//! memo, its packet stays in the express lane, and its other cache lines stay cold.

use super::gate::Gate;
use crate::engine::express::Run;
use crate::flow::{Stance, Table};
use crate::rules::{CtState, Subject};

impl Gate {
    /// Says whether the run's first packet needed only a new memo. After a reload its neighbours
    /// will too, so they get theirs as well.
    #[inline(never)]
    pub(super) fn renew(&mut self, table: &mut Table, run: &Run) -> bool {
        let (first, stages) = (run.places.start, run.stages);
        let memo = table[stages.guess(first)].memos[usize::from(stages.outline(first).flipped)];
        let end = if self.rules.judge.generation().outdates(memo) { run.places.end } else { first + 1 };
        let mut renewals = (first..end).map(|index| self.renew_one(table, run, index));
        let is_renewed = renewals.next() == Some(true);
        renewals.for_each(drop);
        is_renewed
    }

    #[inline(always)]
    fn renew_one(&mut self, table: &mut Table, &Run { stages, frames, .. }: &Run, index: usize) -> bool {
        let (outline, frame, flow) = (stages.outline(index), &frames[index], &mut table[stages.guess(index)]);
        let (sender, facing) = (usize::from(outline.flipped), Stance::of(flow, &outline).facing);
        if !flow.memos[sender].was_welcome() || !stages.is_its_flow(index, &outline, flow) {
            return false;
        }
        let (out_side, judge) = (self.out_side(frame), &mut self.rules.judge);
        if judge.welcomes().find(flow.memos[sender], facing, frame.side, out_side).is_some() {
            return false;
        }
        flow.memos[sender] =
            judge.known_blanket(facing, frame.side, out_side, outline.key.is_ipv6()).unwrap_or_else(|| {
                let label = judge.tests_labels().then(|| flow.label()).flatten().map(|label| label.class);
                let state = if facing.is_established() { CtState::Established } else { CtState::New };
                let (packet, is_reply) = (&stages.plain_packet(index), facing.is_reply());
                judge.rehearse(&Subject { frame, packet, state, is_reply, out_side, label })
            });
        flow.memos[sender].was_welcome()
    }
}
