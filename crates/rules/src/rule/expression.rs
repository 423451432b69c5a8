//! Values that are worked out from a packet's fields.

use super::field::{Selector, SetKey};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Expression {
    Constant(u128),
    Read(Selector),
    Binary(Operator, Box<[Expression; 2]>),
    /// What a map gives. A miss ends the rule.
    Lookup {
        key: SetKey,
        set: u32,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    And,
    Or,
    Xor,
    Left,
    Right,
}

impl Operator {
    pub fn apply(self, left: u128, right: u128) -> u128 {
        let places = right.try_into().unwrap_or(u32::MAX);
        match self {
            Self::And => left & right,
            Self::Or => left | right,
            Self::Xor => left ^ right,
            Self::Left => left.unbounded_shl(places),
            Self::Right => left.unbounded_shr(places),
        }
    }
}

impl Expression {
    /// Folds constants, and a constant mask into its field.
    pub fn binary(operator: Operator, left: Self, right: Self) -> Self {
        match (left, right) {
            (Self::Constant(left), Self::Constant(right)) => Self::Constant(operator.apply(left, right)),
            (Self::Read(Selector { field, mask }), Self::Constant(right)) if operator == Operator::And => {
                Self::Read(Selector { field, mask: mask & right })
            }
            (left, right) => Self::Binary(operator, [left, right].into()),
        }
    }
}
