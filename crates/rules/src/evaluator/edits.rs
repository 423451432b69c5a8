//! The statements that change a packet's headers.

use flowcache_packet::{Layer, Rewrite};

use super::walk::{Purpose, Walk};
use crate::rule::all_ones;
use crate::rule::section::{MAX_SEGMENT_SIZE, NO_OPERATION, tcp_option};

impl Walk<'_> {
    /// `None` ends the rule, as does any of these if the packet lacks the header.
    pub fn set_field(&mut self, layer: Layer, offset: u16, bits: u8, value: u128) -> Option<()> {
        self.reader.is_per_packet = true;
        let (first, end) = (usize::from(offset / 8), usize::from(offset) + usize::from(bits));
        let unedited = self.reader.bytes_from(layer)?;
        let old = self.effects.edits().map_or(unedited, |edits| edits.header(layer)).get(first..end.div_ceil(8))?;
        let (len, below) = (old.len(), end.next_multiple_of(8) - end);
        let old = old.iter().fold(0, |number, &byte| number << 8 | u128::from(byte));
        let new = old & !(all_ones(bits) << below) | (value & all_ones(bits)) << below;
        // The priority goes by the type of service as it was when the packet was routed.
        self.priority();
        self.write(layer, first, &new.to_be_bytes()[16 - len..])?;
        let ttl = if self.reader.info.packet.key.is_ipv6() { 7 } else { 8 };
        if self.reader.is_forwarded && layer == Layer::Network && (first..first + len).contains(&ttl) {
            (self.reader.is_forwarded, self.effects.changes.has_final_ttl) = (false, true);
        }
        Some(())
    }

    pub fn set_option(&mut self, kind: u8, offset: u8, len: u8, value: u128) -> Option<()> {
        self.reader.is_per_packet = true;
        let header = self.reader.tcp_header(self.effects.edits())?;
        let Some(option) = tcp_option(header, kind) else { return Some(()) };
        let (at, new) = (option.start + usize::from(offset), &value.to_be_bytes()[16 - usize::from(len)..]);
        let old = header.get(option)?.get(offset.into()..)?.get(..len.into())?;
        if kind == MAX_SEGMENT_SIZE && old <= new { Some(()) } else { self.write(Layer::Transport, at, new) }
    }

    /// False if the option reaches past its header, for which Linux drops the packet.
    #[inline(never)]
    pub fn strip_option(&mut self, kind: u8) -> Option<bool> {
        self.reader.is_per_packet = true;
        let header = self.reader.tcp_header(self.effects.edits())?;
        match tcp_option(header, kind) {
            Some(option) if option.end > header.len() => Some(false),
            Some(option) => {
                self.write(Layer::Transport, option.start, &[NO_OPERATION; 40][..option.len()]).map(|()| true)
            }
            None => Some(true),
        }
    }

    fn write(&mut self, layer: Layer, at: usize, new: &[u8]) -> Option<()> {
        if self.purpose != Purpose::Verdict {
            return Some(());
        }
        if !std::mem::replace(&mut self.effects.changes.is_edited, true) {
            self.effects.rewrite = Rewrite::of(self.reader.info.packet, self.reader.info.frame);
        }
        self.effects.rewrite.write(layer, at, new)
    }
}
