//! Wildcard verdicts: cached verdicts that hold for every flow with one [`VerdictKey`].
//!
//! Most rulesets accept established packets before they look at any address. The first such packet
//! shows that, and after it no flow needs the rules for that, not even after a reload.

use flowcache_packet::VerdictId;

use super::ids::VerdictKey;

/// Far more than the keys of two ports.
const PLACES: usize = 64;

#[derive(Clone, Copy)]
struct Wildcard {
    key: VerdictKey,
    is_ipv6: bool,
    /// Empty if the rules tell such flows apart.
    id: VerdictId,
}

pub struct Wildcards(Box<[Wildcard; PLACES]>);

impl Wildcards {
    pub fn new() -> Self {
        Self(Box::new([Wildcard { key: VerdictKey::FREE, is_ipv6: false, id: VerdictId::default() }; PLACES]))
    }

    /// `None` if it is not yet known.
    #[inline(always)]
    pub fn get(&self, key: VerdictKey, is_ipv6: bool) -> Option<VerdictId> {
        let wildcard = self.0[place(key, is_ipv6)];
        (wildcard.key == key && wildcard.is_ipv6 == is_ipv6).then_some(wildcard.id)
    }

    pub fn set(&mut self, key: VerdictKey, is_ipv6: bool, id: VerdictId) {
        self.0[place(key, is_ipv6)] = Wildcard { key, is_ipv6, id };
    }
}

/// On a wire, new and established packets each have a place of their own.
#[inline(always)]
fn place(key: VerdictKey, is_ipv6: bool) -> usize {
    let [state, is_reply, in_port, ports_xor] = key.bytes().map(usize::from);
    (state << 3 ^ (in_port ^ ports_xor >> 1) << 2 ^ is_reply << 1 ^ usize::from(is_ipv6)) % PLACES
}
