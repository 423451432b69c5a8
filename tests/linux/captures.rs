//! The datagrams of the shared Ethernet captures, moved to the test's own hosts.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use crate::common::{flowcache, shared};
use crate::exceptions;
use crate::ip::{self, Layout};
use crate::pcap::{self, Record};

/// One capture after another, each between hosts of its own. `None` if the test is skipped.
pub fn datagrams() -> Option<Vec<Vec<u8>>> {
    static ALL: OnceLock<Vec<Vec<u8>>> = OnceLock::new();
    let folder = shared("data/captures")?;
    Some(ALL.get_or_init(|| read_all(&folder)).clone())
}

fn read_all(captures: &Path) -> Vec<Vec<u8>> {
    let (folder, mut hosts, mut datagrams) = (tempfile::tempdir().unwrap(), Hosts::default(), Vec::new());
    let plain = folder.path().join("plain.pcap");
    for file in files(captures) {
        // With no rules, a replay only rewrites the file as pcap. It refuses one that mixes link types.
        let [from, to] = [&file, &plain].map(|path| path.to_str().unwrap());
        if flowcache(&["replay", from, "--write", to, "--no-labels", "--max-flows", "4096"]).status.success() {
            hosts.known.clear();
            let found = pcap::read(&plain).into_iter().flatten().filter_map(datagram);
            datagrams.extend(found.map(|datagram| hosts.adopt(datagram)));
        }
    }
    datagrams.retain(|datagram| exceptions::is_comparable(datagram));
    datagrams
}

fn files(path: &Path) -> Vec<PathBuf> {
    if !path.is_dir() {
        let is_capture =
            path.extension().is_some_and(|end| ["pcap", "pcapng", "cap"].iter().any(|known| end == *known));
        return is_capture.then(|| path.to_owned()).into_iter().collect();
    }
    let mut found: Vec<_> = path.read_dir().unwrap().flat_map(|entry| files(&entry.unwrap().path())).collect();
    found.sort();
    found
}

/// What a router would find under the frame's tags, labels and PPPoE header.
fn datagram(Record { mut frame, wire_len, .. }: Record) -> Option<Vec<u8>> {
    // Linux needs the bytes that a snap length cut.
    frame.resize(wire_len.max(frame.len()), 0);
    let mut rest = frame.get(12..)?;
    let mut datagram = loop {
        match rest {
            [0x81 | 0x91, 0, _, _, inner @ ..] | [0x88, 0xa8, _, _, inner @ ..] => rest = inner,
            [8, 0, inner @ ..] | [0x86, 0xdd, inner @ ..] => break inner,
            [0x88, 0x64, _, _, _, _, _, _, 0, 0x21 | 0x57, inner @ ..] => break inner,
            [0x88, 0x47, labels @ ..] => {
                break &labels[4 + 4 * labels.chunks_exact(4).position(|label| label[2] & 1 != 0)?..];
            }
            _ => return None,
        }
    }
    .to_vec();
    let layout = Layout::of(&datagram).filter(|_| datagram.len() <= 0xffff)?;
    // Segmentation offload leaves the length at zero, which no wire carries.
    if layout.length == if layout.is_ipv6 { 40 } else { 0 } {
        ip::seal(&mut datagram);
    }
    Some(datagram)
}

#[derive(Default)]
struct Hosts {
    known: HashMap<IpAddr, IpAddr>,
    made: u16,
}

impl Hosts {
    /// A new host goes on the other side from its peer.
    fn map(&mut self, ends: [IpAddr; 2]) -> Vec<u8> {
        let mapped = [0, 1].map(|end| {
            let is_lan = self.known.get(&ends[end ^ 1]).is_none_or(|peer| !ip::is_lan(*peer));
            self.made += u16::from(!self.known.contains_key(&ends[end]));
            *self.known.entry(ends[end]).or_insert(ip::host(ends[end].is_ipv6(), is_lan, self.made))
        });
        mapped.map(ip::octets).concat()
    }

    /// Maps the addresses, quoted ones too, and gives the datagram hops to spare.
    /// Checksums move by what changed, so the right stay right and the wrong stay wrong.
    fn adopt(&mut self, old: Vec<u8>) -> Vec<u8> {
        let (layout, mut new) = (Layout::of(&old).unwrap(), old.clone());
        new[layout.addresses.clone()].copy_from_slice(&self.map(layout.ends));
        new[layout.hop_limit] = old[layout.hop_limit].max(2);
        if let Some(at) = layout.quote(&old)
            && let Some(quoted) = Layout::of(&old[at..])
        {
            new[at..][quoted.addresses].copy_from_slice(&self.map(quoted.ends));
        }
        if !layout.is_ipv6 {
            let sums = [&old, &new].map(|bytes| ip::sum(&[&bytes[..layout.transport]]));
            adjust(&mut new, 10, sums);
        }
        if let Some(at) = ip::checksum_place(layout.protocol).map(|place| layout.transport + place)
            && layout.has_transport_header()
            && at + 2 <= old.len()
            && (layout.protocol != ip::UDP || ip::get16(&old, at) != 0)
        {
            let sum = |bytes: &Vec<u8>| {
                ip::segment_sum(Layout::of(bytes).unwrap().ends, layout.protocol, &bytes[layout.transport..])
            };
            let sums = [&old, &new].map(sum);
            adjust(&mut new, at, sums);
        }
        new
    }
}

fn adjust(bytes: &mut [u8], at: usize, [before, after]: [u16; 2]) {
    ip::put16(bytes, at, ip::sum(&[&bytes[at..at + 2], &before.to_be_bytes(), &(!after).to_be_bytes()]));
}
