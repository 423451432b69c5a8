//! Values that are worked out from a packet's fields.

use super::field::{Selector, SetKey};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Expression {
    Constant(u128),
    Read(Selector),
    Account(AccountKey),
    Binary(Operator, Box<[Expression; 2]>),
    /// What a map gives. A miss ends the rule.
    Lookup {
        key: SetKey,
        set: u32,
    },
    /// The next number of one of the ruleset's sequences, which count up from 0 and start again at `modulus`.
    Sequence {
        id: u32,
        modulus: u32,
    },
    Jhash {
        inputs: Box<[HashInput]>,
        seed: u32,
    },
}

/// A field as it lies in Linux's registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HashInput {
    pub selector: Selector,
    pub len: u8,
    pub is_big_endian: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    And,
    Or,
    Xor,
    Left,
    Right,
    Add,
    /// Takes a number of 32 bits to one below the right side, in proportion.
    Scale,
}

/// What `ct` reads from the account of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccountKey {
    Zone,
    Expiration,
    /// Of the replies, of the original direction, or of both.
    Packets(Option<bool>),
    Bytes(Option<bool>),
    AveragePacket(Option<bool>),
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
            Self::Add => left + right,
            Self::Scale => (left * right) >> 32,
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
