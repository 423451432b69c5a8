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

/// Bit `i` is set where `tags[i] == tag`.
#[inline(always)]
pub fn match_tags(tags: &[u32; 8], tag: u32) -> u32 {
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

/// The first place of the lowest value, and that value. Eight values take no branch.
#[inline(always)]
pub fn lowest(values: &[i16]) -> (usize, i16) {
    #[cfg(target_arch = "x86_64")]
    if let Ok(eight) = <[i16; 8]>::try_from(values) {
        // SAFETY: every x86-64 processor has SSE2, and these instructions touch only registers.
        return unsafe {
            use std::arch::x86_64::*;
            let values = bytemuck::cast(eight);
            let least = _mm_min_epi16(values, _mm_shuffle_epi32::<0b01_00_11_10>(values));
            let least = _mm_min_epi16(least, _mm_shuffle_epi32::<0b10_11_00_01>(least));
            let least = _mm_min_epi16(least, _mm_or_si128(_mm_slli_epi32::<16>(least), _mm_srli_epi32::<16>(least)));
            let places = _mm_movemask_epi8(_mm_cmpeq_epi16(values, least));
            (places.trailing_zeros() as usize / 2 % 8, _mm_cvtsi128_si32(least) as i16)
        };
    }
    lowest_portably(values)
}

#[inline(always)]
fn lowest_portably(values: &[i16]) -> (usize, i16) {
    let least = values.iter().copied().min().unwrap_or(i16::MAX);
    (values.iter().position(|value| *value == least).unwrap_or(0), least)
}

#[cfg(any(test, not(target_arch = "x86_64")))]
fn match_portably<T: PartialEq>(tags: &[T; 8], tag: T) -> u32 {
    tags.iter().enumerate().map(|(way, held)| u32::from(*held == tag) << way).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn vector_and_portable_matches_agree() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut pick = || [0, 1, 0x80, 0x8000, 0xffff][random.usize(..5)];
        for _ in 0..1000 {
            let (tags, tag) = (std::array::from_fn(|_| pick()), pick());
            assert_eq!(match_short_tags(&tags, tag), match_portably(&tags, tag));
            let widen = |tag: u16| u32::from(tag).rotate_right(8);
            assert_eq!(match_tags(&tags.map(widen), widen(tag)), match_portably(&tags, tag));
        }
    }

    #[test]
    fn vector_and_portable_searches_agree() {
        let mut random = fastrand::Rng::with_seed(2);
        for length in 0..1000 {
            let ranks: [i16; 8] = std::array::from_fn(|_| [i16::MIN, -1, 0, 1, 256, i16::MAX][random.usize(..6)]);
            assert_eq!(lowest(&ranks), lowest_portably(&ranks));
            let values: Vec<u32> = (0..length % 150).map(|_| random.u32(..100)).collect();
            assert_eq!(position(&values, 7), values.iter().position(|value| *value == 7));
        }
    }
}
