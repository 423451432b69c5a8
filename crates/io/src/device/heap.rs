//! Packet buffers in ordinary memory, for a run that has no DPDK device.

use std::io;

use crossbeam::queue::ArrayQueue;
use flowcache_base::memory::Mapped;

use super::buffer::{Buffer, LONGEST_FRAME};
use super::sizing::Demand;

/// The unused buffers of one size. They last until the process ends, so that a buffer needs no lifetime.
struct FreeList {
    room: usize,
    buffers: ArrayQueue<&'static mut [u8]>,
}

impl FreeList {
    fn new(count: usize, room: usize) -> io::Result<&'static Self> {
        let memory = Box::leak(Box::new(Mapped::<u8>::zeroed(count * room)?));
        let buffers = ArrayQueue::new(count);
        memory.chunks_exact_mut(room).for_each(|buffer| _ = buffers.push(buffer));
        Ok(Box::leak(Box::new(Self { room, buffers })))
    }
}

/// Buffers for frames up to the MTU, and a few for any longer ones, as come when the MTU is raised during a run.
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
    free_list: &'static FreeList,
}

impl Buffer for HeapBuffer {
    type Pool = HeapPool;

    fn copy(pool: HeapPool, frame: &[u8]) -> Option<Self> {
        let free_list = pool.0.into_iter().find(|list| frame.len() <= list.room)?;
        let memory = free_list.buffers.pop()?;
        memory[..frame.len()].copy_from_slice(frame);
        Some(Self { memory, len: frame.len(), free_list })
    }

    fn in_use(pool: HeapPool) -> u64 {
        pool.0.iter().map(|list| (list.buffers.capacity() - list.buffers.len()) as u64).sum()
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
        self.len = len;
        true
    }
}

impl Drop for HeapBuffer {
    fn drop(&mut self) {
        // The list has a place for each of its buffers.
        let _ = self.free_list.buffers.push(std::mem::take(&mut self.memory));
    }
}
