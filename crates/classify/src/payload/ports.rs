//! A table of the protocols that are known only on their own ports.

use super::app_proto::AppProto;

/// Some ports, and the protocol that a payload on them is if it passes the test.
pub type Signature = (&'static [u16], AppProto, fn(&[u8]) -> bool);

const PLACES: usize = 1 << 12;

pub struct Ports {
    signatures: &'static [Signature],
    /// By a port's remainder, the places of its first signature and past its last. Most ports have none, and cost one load.
    places: [[u8; 2]; PLACES],
}

impl Ports {
    pub const fn new(signatures: &'static [Signature]) -> Self {
        let (mut places, mut place) = ([[0; 2]; PLACES], 0);
        while place < signatures.len() {
            let mut ports = signatures[place].0;
            while let [port, rest @ ..] = ports {
                let [first, end] = &mut places[*port as usize % PLACES];
                (*first, *end, ports) = (if *end == 0 { place as u8 } else { *first }, place as u8 + 1, rest);
            }
            place += 1;
        }
        Self { signatures, places }
    }

    #[inline(always)]
    pub fn find(&self, ports: [u16; 2], payload: &[u8]) -> Option<AppProto> {
        for port in ports {
            let [first, end] = self.places[usize::from(port) % PLACES];
            if end != 0
                && let Some(known) = find_among(&self.signatures[first.into()..end.into()], port, payload)
            {
                return Some(known);
            }
        }
        None
    }
}

#[inline(never)]
fn find_among(signatures: &[Signature], port: u16, payload: &[u8]) -> Option<AppProto> {
    signatures.iter().find(|(ports, _, test)| ports.contains(&port) && test(payload)).map(|signature| signature.1)
}

/// A signature's test that is a pattern.
macro_rules! like {
    ($pattern:pat $(if $guard:expr)?) => {
        |payload| matches!(payload, $pattern $(if $guard)?)
    };
}
pub(super) use like;
