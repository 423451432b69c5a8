//! Works out expressions, and carries out the statements that use them.

use flowcache_packet::Verdict;

use super::walk::{Purpose, Walk, tells_flows_apart};
use crate::rule::{Action, CtKey, Expression, Nat, Pool, Selector, Target, Translation};
use crate::set::{ADDED_DATA, Bounds};

impl<'a> Walk<'a> {
    /// `None` ends the rule.
    #[inline(never)]
    pub fn compute(&mut self, expression: &Expression) -> Option<u128> {
        match expression {
            Expression::Constant(value) => Some(*value),
            Expression::Read(selector) => {
                self.note_use_of(std::slice::from_ref(selector));
                self.read(selector)
            }
            Expression::Account(key) => self.account(*key),
            Expression::Binary(operator, parts) => {
                Some(operator.apply(self.compute(&parts[0])?, self.compute(&parts[1])?))
            }
            Expression::Lookup { key, set } => Some(self.data(key, *set)?.first()?.0),
            Expression::Sequence { id, modulus } => self.next_in_sequence(*id, *modulus),
            Expression::Jhash { inputs, seed } => self.jhash(inputs, *seed),
        }
    }

    pub fn note_use_of(&mut self, selectors: &[Selector]) {
        self.reader.is_per_packet |= self.purpose == Purpose::Wildcard && selectors.iter().any(tells_flows_apart);
    }

    fn data(&mut self, key: &[Selector], set: u32) -> Option<&[Bounds]> {
        self.note_use_of(key);
        let Action::Data(datum) = self.look_up(key, set)?? else { return None };
        Some(if Action::Data(datum) == ADDED_DATA {
            &self.effects.added_data
        } else {
            &self.ruleset.data[datum as usize]
        })
    }

    #[inline(never)]
    pub fn assign(&mut self, target: Target, value: &Expression) -> Option<()> {
        let value = self.compute(value)?;
        match target {
            Target::Mark => self.reader.mark = value as u32,
            // Whether this changes anything depends on the flow.
            Target::CtMark if self.purpose == Purpose::Wildcard => self.reader.is_per_packet = true,
            Target::CtMark if self.reader.connection(CtKey::Mark).is_some() => self.reader.ct_mark = value as u32,
            Target::CtMark => {}
            Target::Priority => self.set_priority(value as u32),
            Target::Header { layer, offset, bits } => self.set_field(layer, offset, bits, value)?,
            Target::TcpOption { kind, offset, len } => self.set_option(kind, offset, len, value)?,
        }
        Some(())
    }

    /// Takes up the marks that the packet's earlier walks left.
    #[inline]
    pub fn load_marks(&mut self) {
        self.reader.mark = self.effects.mark;
        self.reader.ct_mark = self.effects.ct_mark.unwrap_or(self.reader.info.ct_mark);
    }

    /// A walk that changes its connection's mark is not what the next packet's will be.
    #[inline]
    pub fn store_ct_mark(&mut self) {
        let changed = Some(self.reader.ct_mark).filter(|&mark| mark != self.reader.info.ct_mark);
        self.reader.is_per_packet |= changed.is_some();
        if self.purpose == Purpose::Verdict {
            self.effects.ct_mark = changed;
        }
    }

    #[inline(never)]
    pub fn translate(&mut self, Translation { nat, addresses, ports }: &Translation) -> Option<Action> {
        let mut nat = *nat;
        let narrow = |(low, high): Bounds| [low as u16, high as u16];
        if let Some(pool) = addresses {
            let ((low, high), ports) = self.pool(pool)?;
            nat = Nat { addresses: Some([low, high]), ports: ports.map(narrow), ..nat };
        }
        if let Some(pool) = ports {
            nat.ports = Some(narrow(self.pool(pool)?.0));
        }
        self.effects.nat = Some(nat);
        Some(Action::Decide(Verdict::Accept))
    }

    /// Also gives the ports that a map has beside its addresses.
    fn pool(&mut self, pool: &Pool) -> Option<(Bounds, Option<Bounds>)> {
        match pool {
            Pool::Range(low, high) => Some(((*low, *high), None)),
            Pool::Single(expression) => self.compute(expression).map(|value| ((value, value), None)),
            Pool::Map { key, set } => {
                self.data(key, *set).and_then(|data| Some((*data.first()?, data.get(1).copied())))
            }
        }
    }
}
