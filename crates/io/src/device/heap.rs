//! Packet buffers in ordinary memory, for a run that has no DPDK device.

use std::io;

use crossbeam::queue::ArrayQueue;
use flowcache_base::memory::Mapped;
use flowcache_packet::BURST;

use super::buffer::{Buffer, LONGEST_FRAME};
use super::merged::Merged;
use super::sizing::Demand;

/// The unused buffers of one size. They last until the process ends, so that a buffer needs no lifetime.
struct FreeList {
    room: usize,
    buffers: ArrayQueue<&'static mut [u8]>,
    /// The buffers to use next. Going round them all would push each out of the processor's cache.
    warm: ArrayQueue<&'static mut [u8]>,
}

impl FreeList {
    fn new(count: usize, room: usize) -> io::Result<&'static Self> {
        let memory = Box::leak(Box::new(Mapped::<u8>::zeroed(count * room)?));
        let buffers = ArrayQueue::new(count);
        memory.chunks_exact_mut(room).for_each(|buffer| _ = buffers.push(buffer));
        let warm = ArrayQueue::new(if room == LONGEST_FRAME { 1 } else { BURST });
        Ok(Box::leak(Box::new(Self { room, buffers, warm })))
    }

    fn take(&'static self, len: usize) -> Option<HeapBuffer> {
        let memory = self.warm.pop().or_else(|| self.buffers.pop())?;
        Some(HeapBuffer { memory, len, merged: None, free_list: self })
    }

    fn put(&self, memory: &'static mut [u8]) {
        // The list has a place for each of its buffers.
        self.warm.force_push(memory).into_iter().for_each(|memory| _ = self.buffers.push(memory));
    }

    fn in_use(&self) -> usize {
        self.buffers.capacity() - self.buffers.len() - self.warm.len()
    }
}

/// Buffers for frames up to the MTU, and a few for longer ones: merged frames, and those of an MTU raised during a run.
#[derive(Clone, Copy)]
pub struct HeapPool([&'static FreeList; 2]);

impl HeapPool {
    pub fn new(demand: Demand, long_buffers: usize) -> io::Result<Self> {
        let standard = FreeList::new(demand.mbufs as usize, demand.room.into())?;
        Ok(Self([standard, FreeList::new(long_buffers, LONGEST_FRAME)?]))
    }
}

pub struct HeapBuffer {
    memory: &'static mut [u8],
    len: usize,
    merged: Option<Merged>,
    free_list: &'static FreeList,
}

impl Buffer for HeapBuffer {
    type Pool = HeapPool;

    const MERGES: bool = true;

    fn copy(pool: HeapPool, frame: &[u8]) -> Option<Self> {
        let mut buffer = pool.0.into_iter().find(|list| frame.len() <= list.room)?.take(frame.len())?;
        buffer.bytes_mut().copy_from_slice(frame);
        Some(buffer)
    }

    fn long(pool: HeapPool) -> Option<Self> {
        pool.0[1].take(LONGEST_FRAME)
    }

    fn set_merged(&mut self, merged: Merged, len: usize) {
        (self.merged, self.len) = (Some(merged), len);
    }

    fn merged(&self) -> Option<Merged> {
        self.merged
    }

    fn in_use(pool: HeapPool) -> u64 {
        pool.0.iter().map(|list| list.in_use() as u64).sum()
    }

    fn bytes(&self) -> &[u8] {
        &self.memory[..self.len]
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.memory[..self.len]
    }

    fn move_start(&mut self, growth: isize) -> bool {
        let Some(len) = self.len.checked_add_signed(growth).filter(|&len| len <= self.memory.len()) else {
            return false;
        };
        self.memory.copy_within(self.len.saturating_sub(len)..self.len, len.saturating_sub(self.len));
        (self.len, self.merged) = (len, self.merged.map(|merged| merged.moved(growth)));
        true
    }
}

impl Drop for HeapBuffer {
    fn drop(&mut self) {
        self.free_list.put(std::mem::take(&mut self.memory));
    }
}
