//! Large zeroed arrays in mapped memory, on huge pages where the system has them.
#![allow(unsafe_code)]

use std::io;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use bytemuck::Zeroable;
use memmap2::{MmapMut, MmapOptions};

const PAGE: usize = 4096;
const HUGE_PAGE_BITS: u8 = 21;

pub struct Mapped<T> {
    map: MmapMut,
    len: usize,
    items: PhantomData<T>,
}

impl<T: Zeroable + Copy> Mapped<T> {
    /// Touches every page, so that none faults later and all lie on the calling thread's node.
    pub fn zeroed(len: usize) -> io::Result<Self> {
        const { assert!(align_of::<T>() <= PAGE) };
        let size = len.checked_mul(size_of::<T>()).ok_or(io::ErrorKind::OutOfMemory)?;
        let mut map = map(size.max(1))?;
        for byte in map.iter_mut().step_by(PAGE) {
            *std::hint::black_box(byte) = 0;
        }
        Ok(Self { map, len, items: PhantomData })
    }
}

/// An empty vector whose room has been written to, so that filling it faults no page.
pub fn touched<T>(capacity: usize) -> Vec<T> {
    let mut items = Vec::with_capacity(capacity);
    items.spare_capacity_mut().fill_with(std::mem::MaybeUninit::zeroed);
    std::hint::black_box(items)
}

/// The same for a slice of copies. `vec!` may leave zeros to the kernel.
pub fn filled<T: Clone>(item: T, len: usize) -> Box<[T]> {
    let mut items = touched(len);
    items.resize(len, item);
    items.into()
}

/// Reserved huge pages if there are enough, else ordinary ones that the kernel may merge.
fn map(size: usize) -> io::Result<MmapMut> {
    if size < 1 << HUGE_PAGE_BITS {
        return MmapMut::map_anon(size);
    }
    let size = size.next_multiple_of(1 << HUGE_PAGE_BITS);
    MmapOptions::new().len(size).huge(Some(HUGE_PAGE_BITS)).map_anon().or_else(|_| {
        let map = MmapMut::map_anon(size)?;
        // Only advice: without it the table is slower, not wrong.
        let _ = map.advise(memmap2::Advice::HugePage);
        Ok(map)
    })
}

impl<T> Deref for Mapped<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: `zeroed` mapped room for `len` items, page-aligned and all zeros, which is a
        // valid `T`. The map lives as long as `self`, and only `T`s have been written to it since.
        unsafe { std::slice::from_raw_parts(self.map.as_ptr().cast(), self.len) }
    }
}

impl<T> DerefMut for Mapped<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and `&mut self` makes this the only reference.
        unsafe { std::slice::from_raw_parts_mut(self.map.as_mut_ptr().cast(), self.len) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrays_of_any_size_start_zeroed_and_keep_what_is_written() {
        for len in [0, 1, 513, 300_000] {
            let mut array = Mapped::<u64>::zeroed(len).unwrap();
            assert_eq!(array.len(), len);
            assert!(array.iter().all(|&item| item == 0));
            array.iter_mut().zip(1..).for_each(|(item, value)| *item = value);
            assert_eq!(array.iter().sum::<u64>() as usize, len * (len + 1) / 2);
        }
    }

    #[test]
    fn an_impossible_size_is_an_error() {
        assert!(Mapped::<u64>::zeroed(usize::MAX / 4).is_err());
    }
}
