//! Runs a trial through both firewalls, and fails with the story of the first differences.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::Write;
use std::net::IpAddr;

use crate::ip::{self, Layout};
use crate::trial::{Outcome, Trial};
use crate::{exceptions, kernel, product};

/// How many differences are told in full, and with how many earlier packets.
const STORIES: usize = 4;
const HISTORY: usize = 40;

type Datagrams = BTreeMap<usize, Vec<u8>>;

/// What both firewalls did.
pub struct Agreed {
    pub forwarded: usize,
    pub replies: usize,
    pub counters: Vec<u64>,
}

/// `None` if the test is skipped.
#[track_caller]
pub fn agree(name: &str, trial: &Trial) -> Option<Agreed> {
    let (linux, ours) = (kernel::run(trial)?, product::run(trial));
    let forwarded = [&linux, &ours].map(|outcome| whole_datagrams(&outcome.forwarded, trial.edits));
    let replies = [&linux, &ours].map(replies);
    let differs = |index: &usize| [&forwarded, &replies].iter().any(|both| both[0].get(index) != both[1].get(index));
    let differences: Vec<_> = (0..trial.datagrams.len()).filter(differs).collect();
    let allowance = exceptions::allowance(trial.datagrams.len());
    assert!(
        differences.len() <= allowance,
        "{name}: {} of {} packets fared differently\n{}",
        differences.len(),
        trial.datagrams.len(),
        stories(trial.datagrams, &differences, &forwarded, &replies)
    );
    let counts = [&linux, &ours].map(|outcome| outcome.counters.clone());
    let is_close = |(one, other): (&u64, &u64)| one.abs_diff(*other) <= allowance as u64;
    assert!(
        counts[0].len() == counts[1].len() && counts[0].iter().zip(&counts[1]).all(is_close),
        "{name}: the counts of Linux and flowcache differ:\n{:?}\n{:?}",
        counts[0],
        counts[1]
    );
    let agreed = Agreed { forwarded: forwarded[0].len(), replies: replies[0].len(), counters: linux.counters };
    println!(
        "{name}: {} packets, {} datagrams out, {} replies",
        trial.datagrams.len(),
        agreed.forwarded,
        agreed.replies
    );
    Some(agreed)
}

fn whole_datagrams(forwarded: &[(usize, Vec<u8>)], is_edited: bool) -> Datagrams {
    reassembled(forwarded, is_edited)
        .into_iter()
        .map(|(index, datagram)| (index, unrouted(datagram, is_edited)))
        .collect()
}

/// Puts fragments together, under the index of the last to arrive. A datagram's fragments leave
/// together, so any that are left over went out without the rest, and stay as they are.
pub fn reassembled(forwarded: &[(usize, Vec<u8>)], is_edited: bool) -> Datagrams {
    let (mut whole, mut held, mut last_id) = (Datagrams::new(), Vec::new(), None);
    for (index, bytes) in forwarded {
        let layout = Layout::of(bytes).unwrap();
        let bytes = &bytes[..layout.length.min(bytes.len())];
        assert!(
            !is_edited || layout.is_ipv6 || ip::sum(&[&bytes[..usize::from(bytes[0] & 15) * 4]]) == 0xffff,
            "the header of packet {index}"
        );
        let id = layout.piece.as_ref().map(|piece| (layout.ends, piece.id));
        if std::mem::replace(&mut last_id, id) != id {
            whole.extend(held.drain(..).map(|(index, _, bytes): (_, _, &[u8])| (index, bytes.to_vec())));
        }
        let Some(piece) = layout.piece else {
            assert!(whole.insert(*index, bytes.to_vec()).is_none(), "packet {index} came out twice");
            continue;
        };
        held.push((*index, piece, bytes));
        held.sort_by_key(|(_, piece, _)| piece.offset);
        let mut data = Vec::new();
        let is_gapless = held.iter().all(|(_, piece, bytes)| {
            let fits = piece.offset == data.len();
            data.extend(&bytes[piece.start..]);
            fits
        });
        if is_gapless && !held[held.len() - 1].1.more {
            let (_, first, head) = &held[0];
            let datagram = [unfragmented(head, first), data].concat();
            whole.insert(held.drain(..).map(|(index, ..)| index).max().unwrap(), datagram);
        }
    }
    assert!(held.is_empty(), "packet {} came out without the rest of its datagram", held[0].0);
    whole
}

fn unfragmented(first: &[u8], piece: &ip::Piece) -> Vec<u8> {
    let mut headers = first[..piece.start].to_vec();
    if first[0] >> 4 == 6 {
        headers[piece.link] = first[piece.start - 8];
        headers.truncate(piece.start - 8);
    }
    headers
}

/// Clears what a router rewrites: the hop limit and, with reassembly, IPv4's fragment flags. Only an edit gives so low
/// a hop limit that it is kept.
fn unrouted(mut datagram: Vec<u8>, is_edited: bool) -> Vec<u8> {
    let layout = Layout::of(&datagram).unwrap();
    if !is_edited || datagram[layout.hop_limit] > 32 {
        datagram[layout.hop_limit] = 0;
    }
    // Linux writes a sum of zero as all ones, which only UDP has to.
    let checksum = ip::checksum_place(layout.protocol).filter(|_| is_edited && layout.protocol != ip::UDP);
    if let Some(at) =
        checksum.map(|at| layout.transport + at).filter(|&at| datagram.get(at..at + 2) == Some(&[0xff; 2]))
    {
        ip::put16(&mut datagram, at, 0);
    }
    if !layout.is_ipv6 {
        ip::put16(&mut datagram, 6, 0);
    }
    ip::seal(&mut datagram);
    datagram
}

/// Each reply's destination, protocol and message. A router's errors come from its own address.
fn replies(outcome: &Outcome) -> Datagrams {
    let essence = |reply: &[u8]| {
        let layout = Layout::of(reply).unwrap();
        let mut message = reply[layout.transport..].to_vec();
        assert_eq!(ip::segment_sum(layout.ends, layout.protocol, &message), 0xffff, "the checksum of {reply:02x?}");
        let mut source = ip::octets(layout.ends[0]);
        if layout.protocol != ip::TCP {
            source.clear();
            ip::put16(&mut message, 2, 0);
            let quote = &mut message[8..];
            quote[Layout::of(quote).unwrap().hop_limit] = 0;
            if !layout.is_ipv6 {
                quote[6] &= !0x40;
                ip::put16(quote, 10, 0);
            }
        }
        [source, ip::octets(layout.ends[1]), vec![layout.protocol], message].concat()
    };
    outcome.replies.iter().map(|(index, reply)| (*index, essence(reply))).collect()
}

/// The hosts that a datagram is about.
fn hosts(datagram: &[u8]) -> [IpAddr; 2] {
    let layout = Layout::of(datagram).unwrap();
    let quoted = layout.quote(datagram).and_then(|at| Layout::of(&datagram[at..]));
    let mut ends = quoted.unwrap_or(layout).ends;
    ends.sort();
    ends
}

fn stories(inputs: &[Vec<u8>], differences: &[usize], forwarded: &[Datagrams; 2], replies: &[Datagrams; 2]) -> String {
    let mut histories = HashMap::<_, Vec<usize>>::new();
    inputs.iter().enumerate().for_each(|(index, datagram)| histories.entry(hosts(datagram)).or_default().push(index));
    let (mut text, mut told) = (String::new(), HashSet::new());
    for &index in differences.iter().filter(|&&index| told.insert(hosts(&inputs[index]))).take(STORIES) {
        let history = &histories[&hosts(&inputs[index])];
        let until = history.partition_point(|&earlier| earlier <= index);
        writeln!(text, "\npacket Linux flowcache").unwrap();
        for at in &history[until.saturating_sub(HISTORY)..until] {
            let fate = |side: usize| match (forwarded[side].contains_key(at), replies[side].contains_key(at)) {
                (true, _) => "pass",
                (false, true) => "reply",
                (false, false) => "-",
            };
            writeln!(text, "{at:6} {:5} {:5} {}", fate(0), fate(1), describe(&inputs[*at])).unwrap();
        }
        writeln!(text, "in  {}", hex(&inputs[index], 120)).unwrap();
        for both in [forwarded, replies] {
            if let [Some(linux), Some(ours)] = both.each_ref().map(|side| side.get(&index)) {
                writeln!(text, "out {}\nout {}", hex(linux, 120), hex(ours, 120)).unwrap();
            }
        }
    }
    text
}

pub fn describe(datagram: &[u8]) -> String {
    let layout = Layout::of(datagram).unwrap();
    let ([from, to], body) = (layout.ends, &datagram[layout.transport..]);
    let is_sound =
        ip::checksum_place(layout.protocol).is_none() || ip::segment_sum(layout.ends, layout.protocol, body) == 0xffff;
    let note = match layout.piece {
        Some(piece) => format!(" fragment {} at {}{}", piece.id, piece.offset, if piece.more { "+" } else { "" }),
        None => if is_sound { "" } else { " bad checksum" }.into(),
    };
    format!("{from} > {to} protocol {} length {}{note}: {}", layout.protocol, body.len(), hex(body, 32))
}

pub fn hex(bytes: &[u8], most: usize) -> String {
    let word = |word: &[u8]| word.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    bytes[..bytes.len().min(most)].chunks(4).map(word).collect::<Vec<_>>().join(" ")
}
