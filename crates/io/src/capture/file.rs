//! One open capture, of either format, and the wording of what goes wrong in it.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};

use super::layout::{FrameRecord, NotACapture, Step, unsupported};
use super::pcap::Pcap;
use super::pcapng::Pcapng;
use super::source::{self, Bytes, Progress};
use super::window::Window;
use crate::output::is_dash;

/// Zeros read as frames of no length, and a crash can leave gigabytes of them.
const MAX_EMPTIES: u32 = 1000;

enum Decoder {
    Pcap(Pcap),
    Pcapng(Pcapng),
}

pub struct CaptureFile {
    pub name: String,
    pub(super) window: Window,
    decoder: Decoder,
    frames: u64,
    /// The frames of no length that have just come in a row.
    empties: u32,
    cut: bool,
}

impl CaptureFile {
    pub fn open(path: &Path, progress: &Arc<Progress>) -> Result<Self> {
        let name = if is_dash(path) { "standard input".into() } else { path.display().to_string() };
        let bytes = source::open(path, progress).with_context(|| format!("cannot read {name}"))?;
        Self::new(name, bytes)
    }

    pub fn new(name: String, bytes: Bytes) -> Result<Self> {
        let mut window = Window::new(bytes);
        let decoder = recognise(&mut window).with_context(|| name.clone())?;
        Ok(Self { name, window, decoder, frames: 0, empties: 0, cut: false })
    }

    /// The next frame, whose bytes stay until the one after it is asked for.
    #[inline(always)]
    pub fn advance(&mut self) -> Result<Option<FrameRecord>> {
        loop {
            let offset = self.window.offset;
            let step = match &mut self.decoder {
                Decoder::Pcap(pcap) => pcap.step(&mut self.window),
                Decoder::Pcapng(pcapng) => pcapng.step(&mut self.window),
            };
            let step = match step {
                Ok(step) => step,
                Err(error) => return Err(error.context(self.place(offset))),
            };
            match step {
                Step::Frame(current) => {
                    self.empties = if current.wire_len == 0 && current.place.is_empty() { self.empties + 1 } else { 0 };
                    if self.empties > MAX_EMPTIES {
                        let place = self.place(offset);
                        bail!("{place}: the file is damaged: over {MAX_EMPTIES} frames in a row have no length");
                    }
                    self.frames += 1;
                    return Ok(Some(current));
                }
                Step::Other => {}
                Step::End => return self.end(!self.window.ended_cleanly()).map(|()| None),
                Step::Cut => return self.end(true).map(|()| None),
            }
        }
    }

    #[inline(always)]
    pub fn bytes_of(&self, frame: &FrameRecord) -> &[u8] {
        self.window.taken(frame.place.clone())
    }

    /// Whether it has given frames, but has so far described no interface that can be read.
    pub fn is_unreadable_so_far(&self) -> bool {
        self.unsupported_type().is_some() && matches!(&self.decoder, Decoder::Pcapng(file) if !file.any_supported)
    }

    pub fn is_derived(&self) -> bool {
        match &self.decoder {
            Decoder::Pcap(pcap) => pcap.is_derived,
            Decoder::Pcapng(pcapng) => pcapng.is_derived,
        }
    }

    pub fn cut_warning(&self) -> Option<String> {
        self.cut.then(|| format!("{}: the capture is cut off (truncated) after frame {}", self.name, self.frames))
    }

    pub fn link_warning(&self) -> Option<String> {
        let link_type = self.unsupported_type()?;
        Some(format!("{}: {}, so such frames count as not IP", self.name, unsupported(link_type)))
    }

    fn unsupported_type(&self) -> Option<u16> {
        match &self.decoder {
            Decoder::Pcap(_) => None,
            Decoder::Pcapng(pcapng) => pcapng.unsupported_type,
        }
    }

    #[cold]
    fn place(&self, offset: u64) -> String {
        format!("{}: frame {}, at byte {offset}", self.name, self.frames + 1)
    }

    #[cold]
    fn end(&mut self, cut: bool) -> Result<()> {
        self.cut = cut;
        match self.unsupported_type() {
            Some(link_type) if self.is_unreadable_so_far() => bail!("{}: {}", self.name, unsupported(link_type)),
            _ => Ok(()),
        }
    }
}

fn recognise(window: &mut Window) -> Result<Decoder> {
    window.peek(1)?.ok_or(NotACapture::EMPTY)?;
    let magic: [u8; 4] = window.peek(4)?.ok_or(NotACapture::SHORT)?.try_into()?;
    if let Some(pcap) = Pcap::open(magic, window)? {
        return Ok(Decoder::Pcap(pcap));
    }
    if let Some(pcapng) = Pcapng::open(magic, window)? {
        return Ok(Decoder::Pcapng(pcapng));
    }
    bail!(NotACapture(match &magic {
        b"\xfd7zX" => "it is compressed with xz; pipe it in with `xzcat FILE | flowcache replay -`",
        [b'B', b'Z', b'h', _] => "it is compressed with bzip2; pipe it in with `bzcat FILE | flowcache replay -`",
        b"\x04\x22\x4d\x18" => "it is compressed with lz4; pipe it in with `lz4cat FILE | flowcache replay -`",
        b"PK\x03\x04" => "it is a zip archive; unpack it first",
        _ => "expected pcap or pcapng, plain or compressed with gzip or zstd",
    }))
}
