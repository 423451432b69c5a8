//! Decisions that hold for every flow in one situation.
//!
//! Most rulesets accept established packets before they look at any address. The first such packet
//! shows that, and after it no flow needs the rules for that, not even after a reload.

use super::memo::{Memo, Situation};

/// Far more than the situations of two ports.
const PLACES: usize = 64;

#[derive(Clone, Copy)]
struct Blanket {
    situation: Situation,
    is_ipv6: bool,
    /// Empty if the rules tell such flows apart.
    memo: Memo,
}

pub struct Blankets(Box<[Blanket; PLACES]>);

impl Blankets {
    pub fn new() -> Self {
        Self(Box::new([Blanket { situation: Situation::FREE, is_ipv6: false, memo: Memo::default() }; PLACES]))
    }

    /// `None` if it is not yet known.
    #[inline(always)]
    pub fn get(&self, situation: Situation, is_ipv6: bool) -> Option<Memo> {
        let blanket = self.0[place(situation, is_ipv6)];
        (blanket.situation == situation && blanket.is_ipv6 == is_ipv6).then_some(blanket.memo)
    }

    pub fn set(&mut self, situation: Situation, is_ipv6: bool, memo: Memo) {
        self.0[place(situation, is_ipv6)] = Blanket { situation, is_ipv6, memo };
    }
}

/// On a wire, new and established packets each have a place of their own.
#[inline(always)]
fn place(situation: Situation, is_ipv6: bool) -> usize {
    let [state, is_reply, in_port, turn] = situation.bytes().map(usize::from);
    (state << 3 ^ (in_port ^ turn >> 1) << 2 ^ is_reply << 1 ^ usize::from(is_ipv6)) % PLACES
}
