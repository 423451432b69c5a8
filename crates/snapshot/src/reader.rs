//! Reads a snapshot, in the memory of one section.

use std::io::Read;
use std::net::IpAddr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use crc32fast::Hasher;
use serde::Deserialize;

use crate::entries::{Entry, Flow, LabelName, Run};
use crate::framing::{
    CLASS_CACHE, ELEMENTS, END, FLOWS, LABELS, MAGIC, MAX_ENTRY, MAX_SECTION, QUOTAS, SEALED, Tag, UNSEALED, VERSION,
    WEIGHTS,
};

const MAX_LABELS: usize = 1 << 16;

/// What a whole, sound snapshot says of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contents {
    pub run: Run,
    /// No packet has passed since it was taken.
    pub is_sealed: bool,
    pub labels: Vec<String>,
    pub flows: u64,
}

/// Shows `visit` each entry, with the worker that saved it. An error gives the place and the cause,
/// and may come after some entries, so read once to check a file before acting on it.
pub fn read(input: impl Read, mut visit: impl FnMut(u16, Entry)) -> Result<Contents> {
    let mut source = Source { input, place: 0, checksum: Hasher::new(), bytes: Vec::new() };
    let mut contents = Contents { is_sealed: source.header()?, ..Contents::default() };
    let mut body = Vec::new();
    loop {
        let start = source.place;
        let (tag, worker) = source.section(&mut body)?;
        take_section(tag, &body, &mut contents, |entry| visit(worker, entry))
            .with_context(|| format!("at byte {start}, in section {}", tag.escape_ascii()))?;
        if tag == END {
            let end = source.place;
            ensure!(source.take_up_to(1)?.is_empty(), "at byte {end}: something follows the end of the snapshot");
            return Ok(contents);
        }
    }
}

fn take_section(tag: Tag, mut body: &[u8], contents: &mut Contents, mut visit: impl FnMut(Entry)) -> Result<()> {
    if ![FLOWS, WEIGHTS, CLASS_CACHE, ELEMENTS, QUOTAS, LABELS, END].contains(&tag) {
        ensure!(tag[0].is_ascii_lowercase(), "only a newer flowcache can read this section");
        return Ok(());
    }
    while !body.is_empty() {
        let entry = next_entry(&mut body).context("an entry runs past the section's end")?;
        match tag {
            FLOWS => {
                visit(Entry::Flow(&decode_flow(entry)?));
                contents.flows += 1;
            }
            ELEMENTS => visit(Entry::Element(&decode(entry)?)),
            QUOTAS => visit(Entry::Quota(decode(entry)?)),
            WEIGHTS => visit(Entry::Weight(decode(entry)?)),
            // A later version may have more kinds of these, and a cache can do without any.
            CLASS_CACHE => postcard::from_bytes(entry).into_iter().for_each(|cached| visit(Entry::Cached(cached))),
            LABELS => {
                let LabelName(name) = decode(entry)?;
                ensure!(name.len() <= MAX_ENTRY, "a label's name is over {MAX_ENTRY} bytes");
                ensure!(contents.labels.len() < MAX_LABELS, "there are over {MAX_LABELS} labels");
                contents.labels.push(name.into());
            }
            _ => contents.run = decode(entry)?,
        }
    }
    ensure!(tag != END || contents.run.workers > 0, "it names no worker");
    Ok(())
}

fn next_entry<'a>(body: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, rest) = body.split_first_chunk()?;
    let (entry, rest) = rest.split_at_checked(u16::from_le_bytes(*length).into())?;
    *body = rest;
    Some(entry)
}

/// Whatever follows the fields that we know is a later version's, and is passed over.
fn decode<'a, T: Deserialize<'a>>(entry: &'a [u8]) -> Result<T> {
    postcard::from_bytes(entry).map_err(malformed)
}

fn decode_flow(entry: &[u8]) -> Result<Flow<'_>> {
    let (mut flow, rest): (Flow, _) = postcard::take_from_bytes(entry).map_err(malformed)?;
    if !rest.is_empty() {
        let account;
        (flow.extension, account) = postcard::take_from_bytes(rest).map_err(malformed)?;
        if !account.is_empty() {
            flow.extension.account = decode(account)?;
        }
    }
    let is_ipv6 = flow.key.addresses.iter().any(IpAddr::is_ipv6);
    let mut translated = flow.extension.translation.into_iter().flat_map(|translation| translation.addresses);
    ensure!(translated.all(|address| address.is_ipv6() == is_ipv6), "a flow is translated to another IP version");
    Ok(flow)
}

fn malformed(error: postcard::Error) -> anyhow::Error {
    anyhow!("an entry is malformed ({error})")
}

struct Source<R> {
    input: R,
    place: u64,
    checksum: Hasher,
    /// The last that were taken.
    bytes: Vec<u8>,
}

impl<R: Read> Source<R> {
    /// Whether the snapshot is sealed.
    fn header(&mut self) -> Result<bool> {
        let magic = self.take_up_to(MAGIC.len())?;
        ensure!(!magic.is_empty(), "at byte 0: the file is empty");
        ensure!(MAGIC.starts_with(magic), "at byte 0: it is not a flowcache snapshot");
        let version = u32::from_le_bytes(self.take_array()?);
        ensure!(version != 0, "at byte 8: the version is damaged");
        ensure!(version <= VERSION, "at byte 8: it is of version {version}, and this flowcache reads up to {VERSION}");
        self.checksum.update(&MAGIC);
        self.checksum.update(&version.to_le_bytes());
        match self.take_array()? {
            SEALED => Ok(true),
            UNSEALED => Ok(false),
            _ => bail!("at byte 12: the seal is damaged"),
        }
    }

    /// The next section's tag and worker. Its body has passed the checksum.
    fn section(&mut self, body: &mut Vec<u8>) -> Result<(Tag, u16)> {
        let start = self.place;
        let (tag, worker, length) = (self.take_array()?, self.take_array()?, self.take_array()?);
        [&tag[..], &worker, &length].into_iter().for_each(|field| self.checksum.update(field));
        let length = u32::from_le_bytes(length) as usize;
        ensure!(length <= MAX_SECTION, "at byte {start}: a section's length is damaged");
        self.take(length)?;
        std::mem::swap(body, &mut self.bytes);
        self.checksum.update(body);
        let is_intact = u32::from_le_bytes(self.take_array()?) == self.checksum.clone().finalize();
        ensure!(is_intact, "at bytes {start} to {}: the checksum is wrong, so the file is damaged", self.place - 1);
        Ok((tag, u16::from_le_bytes(worker)))
    }

    fn take_array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.take(N)?.try_into()?)
    }

    fn take(&mut self, length: usize) -> Result<&[u8]> {
        ensure!(self.take_up_to(length)?.len() == length, "at byte {}: the file is cut short", self.place);
        Ok(&self.bytes)
    }

    fn take_up_to(&mut self, length: usize) -> Result<&[u8]> {
        self.bytes.clear();
        let taken = self.input.by_ref().take(length as u64).read_to_end(&mut self.bytes);
        self.place += taken.with_context(|| format!("at byte {}", self.place))? as u64;
        Ok(&self.bytes)
    }
}
