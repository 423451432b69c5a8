//! Which worker a frame belongs to. Both directions of a flow get the same answer on every device.
//!
//! Under RSS, software repeats the NIC's calculation on every frame. The NIC's choice is then only
//! a shortcut: an ICMP error, a framing that it cannot parse or a driver that ignores our key
//! costs a handoff, and never splits a flow.

use flowcache_packet::KeyHasher;

/// Repeated, this makes a Toeplitz hash depend only on the XOR of its input's 16-bit words.
pub const SYMMETRIC_PATTERN: [u8; 2] = [0x6d, 0x5a];

#[derive(Clone)]
pub enum Steering {
    Keyed { hasher: KeyHasher, workers: usize },
    Rss(Box<Rss>),
}

impl Steering {
    #[inline]
    pub fn worker_of(&self, [one, other]: [u128; 2]) -> usize {
        match self {
            Self::Keyed { hasher, workers } => keyed_worker([one, other], hasher, *workers),
            Self::Rss(rss) => rss.queue(rss.hash(one, other)).into(),
        }
    }
}

#[inline]
pub fn keyed_worker([one, other]: [u128; 2], hasher: &KeyHasher, workers: usize) -> usize {
    (((hasher.hash_pair(one, other) >> 32) * workers as u64) >> 32) as usize
}

/// Symmetric RSS on addresses, as we set it up in the NICs.
#[derive(Clone)]
pub struct Rss {
    /// The hash of each value of a word's first and second byte.
    byte_hashes: [[u32; 256]; 2],
    /// The queue for each value of the hash's low bits.
    queues: Vec<u16>,
}

#[cfg_attr(not(feature = "dpdk"), allow(dead_code, reason = "only DPDK's devices have RSS"))]
impl Rss {
    /// `table_len` is that of the smallest table among the devices, a power of two.
    pub fn new(table_len: u16, workers: u16) -> Self {
        let key = Self::key(6);
        let first = std::array::from_fn(|byte| toeplitz(&key, &[byte as u8, 0]));
        let second = std::array::from_fn(|byte| toeplitz(&key, &[0, byte as u8]));
        Self { byte_hashes: [first, second], queues: (0..table_len).map(|entry| entry % workers).collect() }
    }

    fn key(len: u8) -> Vec<u8> {
        SYMMETRIC_PATTERN.into_iter().cycle().take(len.into()).collect()
    }

    /// The redirection table for a device. A longer one repeats the shortest.
    pub fn table(&self, len: u16) -> Vec<u16> {
        (0..len.into()).map(|entry| self.queue(entry)).collect()
    }

    #[inline]
    fn hash(&self, one: u128, other: u128) -> u32 {
        let bits = one ^ other;
        let folded = (bits >> 64) as u64 ^ bits as u64;
        let folded = (folded >> 32) as u32 ^ folded as u32;
        let [first, second] = ((folded >> 16) as u16 ^ folded as u16).to_be_bytes();
        self.byte_hashes[0][usize::from(first)] ^ self.byte_hashes[1][usize::from(second)]
    }

    #[inline]
    fn queue(&self, hash: u32) -> u16 {
        self.queues[hash as usize & (self.queues.len() - 1)]
    }
}

/// The hash by its definition: each set bit of the input adds the 32 key bits that start there.
fn toeplitz(key: &[u8], input: &[u8]) -> u32 {
    let bit = |bytes: &[u8], at: usize| u32::from(bytes[at / 8] >> (7 - at % 8) & 1);
    let window = |start: usize| (start..start + 32).fold(0, |window, at| window << 1 | bit(key, at));
    (0..input.len() * 8).filter(|&at| bit(input, at) == 1).fold(0, |hash, at| hash ^ window(at))
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use flowcache_packet::{Keying, Steerer, build};

    use super::*;

    fn octets(address: &str) -> Vec<u8> {
        match address.parse().unwrap() {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        }
    }

    /// The key and results of Microsoft's "Verifying the RSS Hash Calculation".
    #[test]
    fn toeplitz_gives_the_published_hashes() {
        let key =
            [0x6d5a56da255b0ec2_u64, 0x4167253d43a38fb0, 0xd0ca2bcbae7b30b4, 0x77cb2da38030f20c, 0x6a42b73bbeac01fa];
        let key = key.map(u64::to_be_bytes).concat();
        for (source, destination, hash) in [
            ("66.9.149.187", "161.142.100.80", 0x323e8fc2),
            ("199.92.111.2", "65.69.140.83", 0xd718262a),
            ("24.19.198.95", "12.22.207.184", 0xd2d0a5de),
            ("3ffe:2501:200:1fff::7", "3ffe:2501:200:3::1", 0x2cc18cd5),
            ("3ffe:501:8::260:97ff:fe40:efab", "ff02::1", 0x0f0c461c),
        ] {
            assert_eq!(toeplitz(&key, &[octets(source), octets(destination)].concat()), hash, "{source}");
        }
    }

    #[test]
    fn software_picks_the_queue_that_a_nic_would() {
        let rss = Rss::new(128, 3);
        let steering = Steering::Rss(Box::new(rss.clone()));
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..400 {
            let mut address = || match round % 2 {
                0 => IpAddr::from(random.u32(..).to_be_bytes()),
                _ => IpAddr::from(random.u128(..).to_be_bytes()),
            };
            let (one, other) = (address(), address());
            for (from, to) in [(one, other), (other, one)] {
                let hash = toeplitz(&Rss::key(40), &[octets(&from.to_string()), octets(&to.to_string())].concat());
                let pair =
                    Steerer::new(Keying::default(), 0).addresses(&build::frame(&build::ip(from, to, 47, &[0; 8]), 0));
                let worker = pair.map(|pair| steering.worker_of(pair.addresses));
                for len in [128, 512] {
                    assert_eq!(worker, Some(rss.table(len)[hash as usize % usize::from(len)].into()));
                }
            }
        }
    }
}
