//! Puts a stream together from pieces that come in any order, and may overlap.

/// A piece that would exceed either is dropped.
const MOST_BYTES: usize = 16 << 10;
const MOST_PIECES: usize = 256;

#[derive(Default)]
pub struct Pieces {
    /// Where the stream starts, once that is known. Positions wrap.
    start: Option<u32>,
    joined: Vec<u8>,
    apart: Vec<(u32, Box<[u8]>)>,
}

impl Pieces {
    pub fn begin_at(&mut self, start: u32) {
        if self.start.replace(start) != Some(start) {
            self.joined.clear();
        }
    }

    /// Where pieces overlap, the bytes that were joined first stay.
    pub fn add(&mut self, position: u32, bytes: &[u8]) {
        if self.size() + bytes.len() > MOST_BYTES {
            return;
        }
        if !self.join(position, bytes) {
            return self.apart.extend((self.apart.len() < MOST_PIECES).then(|| (position, bytes.into())));
        }
        let (mut apart, start) = (std::mem::take(&mut self.apart), self.start.unwrap_or(0));
        apart.sort_by_key(|(position, _)| position.wrapping_sub(start));
        apart.retain(|(position, bytes)| !self.join(*position, bytes));
        self.apart = apart;
    }

    /// False if a gap lies before the piece.
    fn join(&mut self, position: u32, bytes: &[u8]) -> bool {
        let overlap = self.start.and_then(|start| self.joined.len().checked_sub(position.wrapping_sub(start) as usize));
        overlap.map(|overlap| self.joined.extend_from_slice(bytes.get(overlap..).unwrap_or_default())).is_some()
    }

    /// The stream, up to its first gap.
    pub fn joined(&self) -> &[u8] {
        &self.joined
    }

    pub fn size(&self) -> usize {
        self.joined.len() + self.apart.iter().map(|(_, bytes)| bytes.len()).sum::<usize>()
    }
}
