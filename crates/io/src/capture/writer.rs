//! Writes frames as pcap or pcapng, little-endian, with nanosecond times and wire lengths.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use flowcache_packet::{Frame, Link, SECOND};

use super::layout::USUAL_SNAP_LENGTH;
use super::{pcap, pcapng};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Holds one link type.
    Pcap,
    /// Holds any mix of them.
    Pcapng,
}

impl Format {
    /// pcapng if the name ends in `.pcapng`.
    pub fn for_path(path: &Path) -> Self {
        let is_pcapng = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("pcapng"));
        if is_pcapng { Self::Pcapng } else { Self::Pcap }
    }
}

/// Makes several small writes for a frame, so `W` should be buffered.
pub struct Writer<W: Write> {
    output: W,
    format: Format,
    /// Those described so far. In pcapng, each is one interface.
    links: Vec<Link>,
    is_derived: bool,
}

impl<W: Write> Writer<W> {
    pub fn with_format(output: W, format: Format) -> Self {
        Self { output, format, links: Vec::new(), is_derived: false }
    }

    /// Says in the file's header that this is not traffic as it was captured. Call it before the first frame.
    pub fn mark_derived(&mut self) {
        self.is_derived = true;
    }

    pub fn write(&mut self, frame: &Frame) -> Result<()> {
        let interface = match self.links.iter().position(|&link| link == frame.link) {
            Some(interface) => interface,
            None => self.describe(frame.link)?,
        };
        let (captured, timestamp) = (frame.bytes.len() as u32, frame.timestamp());
        match self.format {
            Format::Pcap => {
                let seconds = u32::try_from(timestamp / SECOND).ok();
                let seconds = seconds.context("pcap cannot hold a time after 2106; write to a .pcapng file")?;
                self.words([seconds, (timestamp % SECOND) as u32, captured, frame.wire_len])?;
                self.output.write_all(frame.bytes)?;
            }
            Format::Pcapng => {
                let fields = [interface as u32, (timestamp >> 32) as u32, timestamp as u32, captured, frame.wire_len];
                self.block(pcapng::ENHANCED_PACKET, fields, frame.bytes)?;
            }
        }
        Ok(())
    }

    /// Flushes. Without any frame, the result is an empty Ethernet capture.
    pub fn finish(mut self) -> Result<W> {
        if self.links.is_empty() {
            self.describe(Link::Ethernet)?;
        }
        self.output.flush()?;
        Ok(self.output)
    }

    /// Writes the headers that frames of `link` need, and returns their interface.
    fn describe(&mut self, link: Link) -> Result<usize> {
        match self.format {
            Format::Pcap => {
                ensure!(
                    self.links.is_empty(),
                    "pcap holds one link type, but these frames have several; write to a .pcapng file"
                );
                let mark = if self.is_derived { pcap::DERIVED_MARK } else { 0 };
                self.words([pcap::NANOSECOND_MAGIC, halves(2, 4), 0, mark, USUAL_SNAP_LENGTH, link_type(link)])?;
            }
            Format::Pcapng => {
                if self.links.is_empty() {
                    self.start_section()?;
                }
                let fields = [link_type(link), USUAL_SNAP_LENGTH, halves(pcapng::TIME_RESOLUTION, 1), 9, 0];
                self.block(pcapng::INTERFACE, fields, &[])?;
            }
        }
        self.links.push(link);
        Ok(self.links.len() - 1)
    }

    fn start_section(&mut self) -> io::Result<()> {
        let comment = halves(pcapng::COMMENT, pcapng::DERIVED_MARK.len() as u16).to_le_bytes();
        let options = if self.is_derived { [&comment[..], pcapng::DERIVED_MARK, &[0; 4]].concat() } else { Vec::new() };
        // All ones: the section's length is not known.
        self.block(pcapng::SECTION, [pcapng::BYTE_ORDER_MAGIC, halves(1, 0), !0, !0], &options)
    }

    fn block<const N: usize>(&mut self, kind: u32, fields: [u32; N], data: &[u8]) -> io::Result<()> {
        let padded = data.len().next_multiple_of(4);
        let size = (pcapng::FRAMING + 4 * N + padded) as u32;
        self.words([kind, size])?;
        self.words(fields)?;
        self.output.write_all(data)?;
        self.output.write_all(&[0; 3][..padded - data.len()])?;
        self.words([size])
    }

    fn words<const N: usize>(&mut self, words: [u32; N]) -> io::Result<()> {
        self.output.write_all(words.map(u32::to_le_bytes).as_flattened())
    }
}

/// Two 16-bit fields as one word.
fn halves(first: u16, second: u16) -> u32 {
    u32::from(first) | u32::from(second) << 16
}

fn link_type(link: Link) -> u32 {
    match link {
        Link::Ethernet => 1,
        Link::Raw => 101,
        Link::Loopback => 0,
        Link::Ppp => 9,
        Link::DirectedPpp => 204,
        Link::Pppoe => 51,
        Link::CiscoHdlc => 104,
        Link::LinuxCooked => 113,
        Link::LinuxCooked2 => 276,
        Link::Nflog => 239,
        // The first type for private use, as a frame does not keep its real one.
        Link::Unsupported => 147,
    }
}
