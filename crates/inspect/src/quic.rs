//! A client's Initial packets, whose keys anyone can derive from the first one's connection ID (RFC 9001 and 9369).

use ring::aead::quic::{AES_128, HeaderProtectionKey};
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hkdf::{HKDF_SHA256, KeyType, Prk, Salt};

use crate::tls::field;

const LONGEST_ID: usize = 20;
const SAMPLE: std::ops::Range<usize> = 4..20;

struct Version {
    salt: &'static [u8; 20],
    /// What the labels of its keys start with.
    label: &'static [u8],
    initial_type: u8,
}

impl Version {
    fn of(number: u32) -> Option<Self> {
        let (salt, label, initial_type): (_, &[u8], _) = match number {
            1 => (b"\x38\x76\x2c\xf7\xf5\x59\x34\xb3\x4d\x17\x9a\xe6\xa4\xc8\x0c\xad\xcc\xbb\x7f\x0a", b"quic", 0),
            0x6b33_43cf => {
                (b"\x0d\xed\xe3\xde\xf7\x00\xa6\xdb\x81\x93\x81\xbe\x6e\x26\x9d\xcb\xf9\xbd\x2e\xd9", b"quicv2", 1)
            }
            // Drafts 29 to 32, which were widely deployed.
            0xff00_001d..=0xff00_0020 => {
                (b"\xaf\xbf\xec\x28\x99\x93\xd2\x4c\x9e\x97\x86\xf1\x9c\x61\x11\xe0\x43\x90\xa8\x99", b"quic", 0)
            }
            _ => return None,
        };
        Some(Self { salt, label, initial_type })
    }
}

pub struct Keys {
    pub header: HeaderProtectionKey,
    pub packet: LessSafeKey,
    iv: [u8; NONCE_LEN],
}

struct Length(usize);

impl KeyType for Length {
    fn len(&self) -> usize {
        self.0
    }
}

/// TLS 1.3's HKDF-Expand-Label, with no context.
fn expand<const N: usize>(secret: &Prk, [first, second]: [&[u8]; 2]) -> Option<[u8; N]> {
    let (mut bytes, lengths) = ([0; N], [0, N as u8, (6 + first.len() + second.len()) as u8]);
    secret.expand(&[&lengths, b"tls13 ", first, second, &[0]], Length(N)).ok()?.fill(&mut bytes).ok()?;
    Some(bytes)
}

impl Keys {
    pub fn new(version: u32, id: &[u8]) -> Option<Self> {
        let Version { salt, label, .. } = Version::of(version)?;
        let secret = expand::<32>(&Salt::new(HKDF_SHA256, salt).extract(id), [b"client", b" in"])?;
        let secret = &Prk::new_less_safe(HKDF_SHA256, &secret);
        Some(Self {
            header: HeaderProtectionKey::new(&AES_128, &expand::<16>(secret, [label, b" hp"])?).ok()?,
            packet: LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &expand::<16>(secret, [label, b" key"])?).ok()?),
            iv: expand(secret, [label, b" iv"])?,
        })
    }

    /// Numbers so early in a connection are sent whole.
    pub fn nonce(&self, number: &[u8]) -> Nonce {
        let mut nonce = self.iv;
        nonce.iter_mut().rev().zip(number.iter().rev()).for_each(|(byte, number)| *byte ^= number);
        Nonce::assume_unique_for_key(nonce)
    }
}

pub struct Initial<'a> {
    version: u32,
    pub destination_id: &'a [u8],
    header: &'a [u8],
    /// The packet's number, its frames and its tag.
    protected: &'a [u8],
}

impl<'a> Initial<'a> {
    /// Takes the packet that a datagram goes on with.
    pub fn next(datagram: &mut &'a [u8]) -> Option<Self> {
        let (whole, &[first @ 0x80..=0xff, a, b, c, d]) = (*datagram, datagram.split_off(..5)?) else { return None };
        let version = u32::from_be_bytes([a, b, c, d]);
        (first >> 4 & 3 == Version::of(version)?.initial_type).then_some(())?;
        let destination_id = field(datagram, 1).filter(|id| id.len() <= LONGEST_ID)?;
        let (_source_id, _token, protected) = (field(datagram, 1)?, sized(datagram)?, sized(datagram)?);
        let header = &whole[..whole.len() - datagram.len() - protected.len()];
        Some(Self { version, destination_id, header, protected })
    }

    /// Its frames, if it is authentic under the keys of this connection ID.
    pub fn decrypt(&self, id: &[u8]) -> Option<Vec<u8>> {
        let keys = Keys::new(self.version, id)?;
        let [first, number_mask @ ..] = keys.header.new_mask(self.protected.get(SAMPLE)?).ok()?;
        let mut header = self.header.to_vec();
        header[0] ^= first & 15;
        let (number, sealed) = self.protected.split_at(usize::from(header[0] & 3) + 1);
        header.extend(number.iter().zip(number_mask).map(|(byte, mask)| byte ^ mask));
        let (nonce, mut frames) = (keys.nonce(&header[self.header.len()..]), sealed.to_vec());
        let len = keys.packet.open_in_place(nonce, Aad::from(&header), &mut frames).ok()?.len();
        frames.truncate(len);
        Some(frames)
    }
}

/// The offset and the bytes of the next CRYPTO frame.
pub fn next_crypto<'a>(frames: &mut &'a [u8]) -> Option<(u32, &'a [u8])> {
    const PADDING: u8 = 0;
    const PING: u8 = 1;
    const ACK: u8 = 2;
    const ACK_WITH_ECN: u8 = 3;
    const CRYPTO: u8 = 6;
    loop {
        match *frames.split_off_first()? {
            PADDING | PING => {}
            kind @ (ACK | ACK_WITH_ECN) => {
                let (_largest, _delay, ranges) = (varint(frames)?, varint(frames)?, varint(frames)?);
                (0..1 + 2 * ranges + 3 * u64::from(kind - ACK)).try_for_each(|_| varint(frames).map(drop))?;
            }
            CRYPTO => return Some((varint(frames)?.try_into().ok()?, sized(frames)?)),
            _ => return None,
        }
    }
}

fn varint(rest: &mut &[u8]) -> Option<u64> {
    let first = *rest.split_off_first()?;
    let others = rest.split_off(..(1 << (first >> 6)) - 1)?;
    Some(others.iter().fold(u64::from(first & 0x3f), |number, &byte| number << 8 | u64::from(byte)))
}

fn sized<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = varint(rest)?.try_into().ok()?;
    rest.split_off(..len)
}
