//! nft lists the rules of iptables-nft in translation, and some of its translations leave something out.
//!
//! `! --ctstate DNAT,ESTABLISHED` is listed as `ct status dnat`. A mark that is copied under a mask is listed as if the
//! other bits were cleared, and `CONNMARK --set-xmark` with its operators in the wrong order. `! --ports` loses its negation,
//! `--src-type` a `--dst-type` beside it, `-m time` some flags, and `-m hashlimit` its expiry. `--ctexpire` is listed
//! in the wrong unit, and `TOS` as `ip6 dscp set`, without its mask. A negated match of an option, an owner or a helper
//! holds in iptables for a packet that has none.

use std::collections::HashSet;

use super::parsed::Parsed;
use crate::rule::section::Section;
use crate::rule::{
    AccountKey, CtKey, Expression, Fib, FibResult, Field, Layer, Meta, Operator, Selector, Step, Target, Test,
};

const TABLES: [&str; 5] = ["filter", "nat", "mangle", "raw", "security"];
const CHAINS: [&str; 5] = ["PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING"];

/// Whether a statement with these steps, which names these fields, could be such a one.
pub fn is_doubtful(steps: &[Step], fields: &[Field], computed: &[Expression]) -> bool {
    let is_masked_copy = |step: &Step| match step {
        Step::Assign(_, value) => !matches!(**value, Expression::Read(selector) if selector.mask == u128::MAX),
        _ => false,
    };
    let has_both_marks = fields.contains(&Field::Mark) && fields.contains(&Field::Ct(CtKey::Mark));
    let has_both_ports =
        [false, true].into_iter().all(|is_destination| fields.contains(&Field::Port { is_destination }));
    let is_doubtful_field = |field: &Field| match *field {
        Field::Ct(CtKey::Status)
        | Field::Fib(Fib { is_destination: false, result: FibResult::Type, .. })
        | Field::Meta(Meta::Time | Meta::Day | Meta::Hour) => true,
        Field::Computed(id) => matches!(computed[id as usize], Expression::Account(AccountKey::Expiration)),
        _ => false,
    };
    let is_doubtful_step = |step: &Step| match step {
        Step::Stateful(_) | Step::Assign(Target::Header { layer: Layer::Network, offset: 4, bits: 6 }, _) => true,
        Step::Assign(Target::CtMark, value) => matches!(**value, Expression::Binary(Operator::Xor, _)),
        Step::Test(Test::Range { selector: Selector { field, mask }, is_negated, .. }) => match field {
            // iptables counts this length in bytes.
            Field::Section { section: Section::Extension(_), offset: 8, .. } => true,
            Field::Section { .. } | Field::Meta(Meta::Constant(None)) => *is_negated,
            Field::TcpFlags { .. } => *is_negated && *mask == u128::MAX,
            _ => false,
        },
        _ => false,
    };
    steps.iter().any(is_doubtful_step)
        || fields.iter().any(is_doubtful_field)
        || has_both_ports
        || has_both_marks && steps.iter().any(is_masked_copy)
}

/// Leaves such rules to Linux, in the tables that have iptables' names for themselves and their chains.
pub fn distrust_translations(parsed: &mut Parsed) {
    let built_in = parsed.chains.iter().filter(|chain| chain.base.is_some() && CHAINS.contains(&chain.name));
    let tables: HashSet<_> =
        built_in.map(|chain| chain.table).filter(|&id| TABLES.contains(&parsed.tables[id].name)).collect();
    for rule in
        parsed.chains.iter_mut().filter(|chain| tables.contains(&chain.table)).flat_map(|chain| &mut chain.rules)
    {
        if let Some((span, steps)) = rule.usage.doubtful {
            rule.steps.truncate(steps);
            rule.problem = Some(span.unsupported("a match or target of iptables that nft may list inexactly"));
        }
    }
}
