//! The processor's own instructions: prefetching and vector compares.
#![allow(unsafe_code)]

/// Starts loading the cache line that holds the start of `target`.
#[inline(always)]
pub fn prefetch<T: ?Sized>(target: &T) {
    prefetch_address(std::ptr::from_ref(target).cast());
}

/// Starts loading a cache line. Any address will do, as nothing is read from it.
#[inline(always)]
pub fn prefetch_address(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint that never faults, and every x86-64 processor has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// The same for a line that is to be written, and that another core may have read.
#[inline(always)]
pub fn prefetch_for_writing(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint that never faults. Processors that lack this one take it for no operation.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, preserves_flags, readonly));
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// How to prefetch lines that are read once.
#[derive(Clone, Copy)]
pub struct Streaming {
    is_non_temporal: bool,
}

impl Streaming {
    /// A non-temporal line pushes out nothing of more use. But Intel's processors keep it only in the first-level
    /// cache, where it seldom lasts for a burst, and then it has to come from memory twice.
    pub fn best() -> Self {
        #[cfg(target_arch = "x86_64")]
        let is_non_temporal = b"AuthenticAMD".starts_with(&std::arch::x86_64::__cpuid(0).ebx.to_le_bytes());
        #[cfg(not(target_arch = "x86_64"))]
        let is_non_temporal = false;
        Self { is_non_temporal }
    }

    #[inline(always)]
    pub fn prefetch(self, address: *const u8) {
        if !self.is_non_temporal {
            return prefetch_address(address);
        }
        #[cfg(target_arch = "x86_64")]
        // SAFETY: as above.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_NTA }>(address.cast());
        }
    }
}

/// The places of a mask's set bits, lowest first.
#[inline(always)]
pub fn bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let index = (mask != 0).then(|| mask.trailing_zeros() as usize % 64);
        mask &= mask.wrapping_sub(1);
        index
    })
}

/// For each bit of a mask, how many of the lower ones are set.
#[inline(always)]
pub fn ranks(mask: u64) -> [u8; 64] {
    const ONES: u64 = 0x0101_0101_0101_0101;
    let (mut ranks, mut below) = ([[0; 8]; 8], 0);
    for (ranks, byte) in ranks.iter_mut().zip(mask.to_le_bytes()) {
        // Each byte gets one of the bits, and a product then sums the bytes up to each.
        let spread = (((u64::from(byte) * ONES) & 0x8040_2010_0804_0201) + 0x7f * ONES) >> 7 & ONES;
        let sums = (spread + below).wrapping_mul(ONES);
        (*ranks, below) = ((sums - spread).to_le_bytes(), sums >> 56);
    }
    bytemuck::cast(ranks)
}

/// Bit `i` is set where `tags[i] == tag`.
#[inline(always)]
pub fn match_short_tags(tags: &[u16; 8], tag: u16) -> u32 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE2, and these instructions touch only registers.
    unsafe {
        use std::arch::x86_64::*;
        let equal = _mm_cmpeq_epi16(bytemuck::cast(*tags), _mm_set1_epi16(tag as i16));
        _mm_movemask_epi8(_mm_packs_epi16(equal, _mm_setzero_si128())) as u32
    }
    #[cfg(not(target_arch = "x86_64"))]
    match_portably(tags, tag)
}

/// Bit `i` is bit `bit` of `bytes[i]`.
#[inline(always)]
pub fn bit_of_each(bytes: &[u8; 64], bit: u32) -> u64 {
    let mut gathered = 0;
    for (index, sixteen) in bytes.as_chunks::<16>().0.iter().enumerate() {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 processor has SSE2, and these instructions touch only registers.
        let part = unsafe {
            use std::arch::x86_64::*;
            _mm_movemask_epi8(_mm_sll_epi16(bytemuck::cast(*sixteen), _mm_cvtsi32_si128(7 - bit as i32))) as u16
        };
        #[cfg(not(target_arch = "x86_64"))]
        let part = sixteen.iter().rev().fold(0, |part, byte| part << 1 | u16::from(byte >> bit & 1));
        gathered |= u64::from(part) << (16 * index);
    }
    gathered
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[cfg_attr(not(target_arch = "x86_64"), expect(dead_code, reason = "only x86-64 has the others"))]
enum Level {
    Baseline,
    Avx2,
    Avx512,
}

/// The best that this processor has.
static BEST: std::sync::LazyLock<Level> = std::sync::LazyLock::new(|| {
    #[cfg(target_arch = "x86_64")]
    {
        use std::is_x86_feature_detected as has;
        if has!("avx2") && has!("bmi1") && has!("bmi2") && has!("lzcnt") && has!("movbe") && has!("popcnt") {
            return if has!("avx512f") && has!("avx512vl") && has!("avx512bw") && has!("avx512dq") {
                Level::Avx512
            } else {
                Level::Avx2
            };
        }
    }
    Level::Baseline
});

thread_local!(static CAP: std::cell::Cell<Level> = const { std::cell::Cell::new(Level::Avx512) });

/// Runs `test` once for each level of vector instructions, as far as this processor has them.
pub fn at_each_level(mut test: impl FnMut()) {
    for level in [Level::Baseline, Level::Avx2, Level::Avx512] {
        CAP.set(level);
        test();
    }
}

/// Which vector instructions some work may use.
#[derive(Clone, Copy)]
pub struct Vectors(Level);

impl Vectors {
    /// Those that every processor of this architecture has.
    pub const BASELINE: Self = Self(Level::Baseline);

    /// Runs `work`, compiled for the best that this processor has. Only code that is inlined into it gains, so mark
    /// the closure and what it calls `#[inline(always)]`. As `state` is an argument, its fields can stay in registers.
    #[inline(always)]
    pub fn with_best<S, R>(state: &mut S, work: impl FnOnce(&mut S, Self) -> R) -> R {
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,movbe,popcnt,avx512f,avx512vl,avx512bw,avx512dq")]
        fn with_avx512<S, R>(state: &mut S, work: impl FnOnce(&mut S, Vectors) -> R) -> R {
            work(state, Vectors(Level::Avx512))
        }
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,movbe,popcnt")]
        fn with_avx2<S, R>(state: &mut S, work: impl FnOnce(&mut S, Vectors) -> R) -> R {
            work(state, Vectors(Level::Avx2))
        }
        match CAP.get().min(*BEST) {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: `BEST` found these instructions.
            Level::Avx512 => unsafe { with_avx512(state, work) },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: as above.
            Level::Avx2 => unsafe { with_avx2(state, work) },
            _ => Self::with_baseline(state, work),
        }
    }

    /// The same, compiled only once.
    #[inline(never)]
    pub fn with_baseline<S, R>(state: &mut S, work: impl FnOnce(&mut S, Self) -> R) -> R {
        work(state, Self::BASELINE)
    }

    /// Bit `i` is set where `tags[i] == tag`.
    #[inline(always)]
    pub fn match_tags(self, tags: &[u32; 8], tag: u32) -> u32 {
        #[cfg(target_arch = "x86_64")]
        if self.0 != Level::Baseline {
            // SAFETY: only `with_best` gives a higher level, on a processor that has it. These touch only registers.
            return unsafe {
                use std::arch::x86_64::*;
                let (tags, wanted) = (bytemuck::cast(*tags), _mm256_set1_epi32(tag as i32));
                match self.0 {
                    Level::Avx512 => _mm256_cmpeq_epi32_mask(tags, wanted).into(),
                    _ => _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_cmpeq_epi32(tags, wanted))) as u32,
                }
            };
        }
        match_tags(tags, tag)
    }

    /// The same for 64 values.
    #[inline(always)]
    pub fn match_all(self, values: &[u32; 64], wanted: u32) -> u64 {
        let mut matches = 0;
        for (index, eight) in values.as_chunks().0.iter().enumerate() {
            matches |= u64::from(self.match_tags(eight, wanted)) << (8 * index);
        }
        matches
    }
}

/// Bit `i` is set where `tags[i] == tag`.
#[inline(always)]
fn match_tags(tags: &[u32; 8], tag: u32) -> u32 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE2, and these instructions touch only registers.
    unsafe {
        use std::arch::x86_64::*;
        let [low, high]: [__m128i; 2] = bytemuck::cast(*tags);
        let wanted = _mm_set1_epi32(tag as i32);
        let equal = _mm_packs_epi32(_mm_cmpeq_epi32(low, wanted), _mm_cmpeq_epi32(high, wanted));
        _mm_movemask_epi8(_mm_packs_epi16(equal, _mm_setzero_si128())) as u32
    }
    #[cfg(not(target_arch = "x86_64"))]
    match_portably(tags, tag)
}

/// The first place of `wanted`. There is one branch for 64 values, as where a match lies cannot be foreseen.
#[inline(always)]
pub fn position(values: &[u32], wanted: u32) -> Option<usize> {
    let (eights, rest) = values.as_chunks::<8>();
    for (index, group) in eights.chunks(8).enumerate() {
        let matches = group.iter().rev().fold(0, |all, eight| all << 8 | u64::from(match_tags(eight, wanted)));
        if matches != 0 {
            return Some(index * 64 + matches.trailing_zeros() as usize);
        }
    }
    rest.iter().position(|value| *value == wanted).map(|place| eights.len() * 8 + place)
}

/// The first place of the stamp that lies furthest behind `now` on a clock that wraps, and by how much.
#[inline(always)]
pub fn furthest_behind(stamps: &[u32], now: u32) -> (usize, u32) {
    let age = stamps.iter().fold(0, |most, stamp| now.wrapping_sub(*stamp).max(most));
    (position(stamps, now.wrapping_sub(age)).unwrap_or(0), age)
}

#[cfg(any(test, not(target_arch = "x86_64")))]
fn match_portably<T: PartialEq>(tags: &[T; 8], tag: T) -> u32 {
    tags.iter().enumerate().map(|(way, held)| u32::from(*held == tag) << way).sum()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn tag() -> impl Strategy<Value = u16> {
        prop::sample::select(&[0, 1, 0x80, 0x8000, 0xffff])
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn vector_and_portable_matches_agree(tags in prop::array::uniform8(tag()), tag in tag()) {
            prop_assert_eq!(match_short_tags(&tags, tag), match_portably(&tags, tag));
            let widen = |tag: u16| u32::from(tag).rotate_right(8);
            let wide = |_: &mut (), vectors: Vectors| vectors.match_tags(&tags.map(widen), widen(tag));
            at_each_level(|| assert_eq!(Vectors::with_best(&mut (), wide), match_portably(&tags, tag)));
        }

        #[test]
        fn masks_are_ranked_and_gathered_bit_by_bit(mask: u64, bit in 0..8_u32) {
            for mask in [mask, u64::MAX] {
                prop_assert_eq!(ranks(mask), std::array::from_fn(|at| (mask & !(u64::MAX << at)).count_ones() as u8));
                let bytes = std::array::from_fn(|at| if mask >> at & 1 == 1 { 1 << bit } else { !(1 << bit) });
                prop_assert_eq!(bit_of_each(&bytes, bit), mask);
            }
        }

        #[test]
        fn vector_and_portable_searches_agree(values in vec(0..100_u32, 0..150)) {
            prop_assert_eq!(position(&values, 7), values.iter().position(|value| *value == 7));
        }
    }
}
