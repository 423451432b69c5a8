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
}
