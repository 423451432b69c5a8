//! The order in which packets meet the base chains.

use flowcache_packet::Verdict;

use super::fragments::Place;
use crate::parse::parsed::{Base, Family, Hook, Parsed, TRACKING_PRIORITY};
use crate::ruleset::{BaseChain, Pipeline, Route, RuleId, Stage, Traffic};

/// Where Linux runs the NAT chains of prerouting and postrouting, whatever their own priorities.
const DNAT_PRIORITY: i32 = -100;
const SNAT_PRIORITY: i32 = 100;
const ROUTED: &[Hook] = &[Hook::Ingress, Hook::Prerouting, Hook::Forward, Hook::Postrouting, Hook::Egress];

pub struct Hooks<'a> {
    pub parsed: &'a Parsed<'a>,
    /// The base chains that run, in the order in which they were hooked.
    pub bases: &'a [(u32, Base)],
    /// By chain.
    pub policy_rules: &'a [RuleId],
    /// Whether the chains before reassembly run for each fragment.
    pub filters_fragments: bool,
}

impl Hooks<'_> {
    pub fn pipeline(&self, route: Route, traffic: Traffic) -> Pipeline {
        let hooks: &[Hook] = match route {
            Route::Forwarded => ROUTED,
            Route::ToHost => &[Hook::Ingress, Hook::Prerouting, Hook::Input],
            Route::FromHost => &[Hook::Output, Hook::Postrouting, Hook::Egress],
            Route::WithinHost => {
                &[Hook::Output, Hook::Postrouting, Hook::Egress, Hook::Ingress, Hook::Prerouting, Hook::Input]
            }
        };
        let tracking = if hooks[0] == Hook::Ingress { Hook::Prerouting } else { Hook::Output };
        let mut pipeline = Pipeline::default();
        for (_, base, chain) in self.met(hooks, route, traffic) {
            let is_raw = base.hook == tracking && base.priority < TRACKING_PRIORITY
                || [base.hook, hooks[0]] == [Hook::Ingress; 2];
            if is_raw { &mut pipeline.raw } else { &mut pipeline.filter }.push(chain);
        }
        pipeline
    }

    pub fn stages(&self, traffic: Traffic) -> [Vec<BaseChain>; Stage::COUNT] {
        // Linux hooks NAT in along with the first NAT chain, which decides a tie with it.
        let first_nat = self.bases.iter().position(|&(chain, base)| base.is_nat && self.family(chain).sees(traffic));
        let mut stages: [Vec<_>; Stage::COUNT] = Default::default();
        for (age, base, chain) in self.met(ROUTED, Route::Forwarded, traffic) {
            let is_before = |nat: i32| base.priority < nat || base.priority == nat && first_nat < Some(age);
            let stage = match base.hook {
                Hook::Ingress => Stage::Raw,
                Hook::Prerouting if base.is_nat => Stage::Dnat,
                Hook::Prerouting if base.priority < TRACKING_PRIORITY => Stage::Raw,
                Hook::Prerouting if is_before(DNAT_PRIORITY) => Stage::BeforeDnat,
                Hook::Prerouting => Stage::AfterDnat,
                Hook::Postrouting if base.is_nat => Stage::Snat,
                Hook::Postrouting if is_before(SNAT_PRIORITY) => Stage::Forward,
                Hook::Forward => Stage::Forward,
                _ => Stage::AfterSnat,
            };
            stages[stage as usize].push(chain);
        }
        stages
    }

    fn family(&self, chain: u32) -> Family {
        self.parsed.tables[self.parsed.chains[chain as usize].table].family
    }

    /// In order, each with its place among the `bases`.
    fn met(&self, hooks: &[Hook], route: Route, traffic: Traffic) -> Vec<(usize, Base, BaseChain)> {
        // Of two chains with one priority, Linux runs the newer first.
        let all = self.bases.iter().copied().enumerate().rev();
        let mut met: Vec<_> =
            all.filter(|(_, (id, base))| hooks.contains(&base.hook) && self.family(*id).sees(traffic)).collect();
        met.sort_by_key(|&(_, (id, base))| {
            (hooks.iter().position(|&hook| hook == base.hook), self.family(id) != Family::Bridge, base.priority)
        });
        let describe = |(age, (chain, base)): (usize, (u32, Base))| {
            let is_routed = route == Route::Forwarded && self.family(chain) != Family::Bridge;
            let base_chain = BaseChain {
                chain,
                policy: self.parsed.chains[chain as usize].policy.map_or(Verdict::Accept, |(policy, _)| policy),
                policy_rule: self.policy_rules[chain as usize],
                sees_in: !matches!(base.hook, Hook::Output | Hook::Egress)
                    && (base.hook != Hook::Postrouting || is_routed),
                sees_out: !matches!(base.hook, Hook::Ingress | Hook::Prerouting | Hook::Input),
                is_loopback: route == Route::WithinHost,
                devices: base.devices,
                sees_fragments: self.filters_fragments
                    && matches!(route, Route::Forwarded | Route::ToHost)
                    && Place::of(self.family(chain), base).can_see_fragments(),
            };
            (age, base, base_chain)
        };
        met.into_iter().map(describe).collect()
    }
}
