//! Any bytes as a snapshot: as they are, and with the framing put right so that entries are reached.

use flowcache_packet::{Frame, Key, Keying, Link, SECOND};
use flowcache_snapshot::Destination;

const TAGS: [&[u8]; 5] = [b"FLOW", b"pred", b"clas", b"labl", b"ENDS"];
/// Its tag, worker and length.
const SECTION_HEAD: usize = 10;

pub fn restore(input: &[u8]) {
    let _ = flowcache_snapshot::read(input, |_, _| {});
    let file = mended(input);
    let Ok(contents) = flowcache_snapshot::read(&file[..], |_, _| {}) else { return };
    let now = contents.run.time.min(1 << 62);
    let destination = Destination {
        labels: &[],
        contents: &contents,
        classes: &vec![None; contents.labels.len()],
        is_stale: !contents.is_sealed,
        now,
        worker: 0,
        workers: 2,
        steer: &|[one, other]| ((one ^ other) % 3 != 0).then_some(0),
    };
    let mut engine = super::packets::engine(Keying::default(), input.len().is_multiple_of(2));
    flowcache_snapshot::restore(&mut engine, &destination, |visit| {
        flowcache_snapshot::read(&file[..], visit).map(drop)
    })
    .expect("it was read before");
    let keys = engine.table().used().map(|slot| engine.table()[slot].key());
    let probes: Vec<_> = keys.flat_map(|key| [false, true].map(|second| probe(&key, second))).collect();
    let frame = |bytes| Frame { wire_len: 1000, link: Link::Raw, ..Frame::new(bytes, now) };
    let frames: Vec<_> = probes.iter().map(|bytes| frame(&bytes[..])).collect();
    super::packets::play(&mut engine, &frames, now + 100 * SECOND);
    while engine.shut_down_some(now + 100 * SECOND) {}
}

/// An IPv4 packet from one end of a flow, which as TCP is an acknowledgement.
fn probe(key: &Key, from_second: bool) -> Vec<u8> {
    let ends = [from_second, !from_second];
    let (addresses, ports) =
        (ends.map(|end| key.low_address(end).to_be_bytes()), ends.map(|end| key.port(end).to_be_bytes()));
    let (ip, rest) = (
        [0x45, 0, 0, 40, 0, 0, 0, 0, 64, key.protocol(), 0, 0],
        [0, 20, 0, 0, 0, 0, 0, 1, 0x50, 0x10, 9, 9, 0, 0, 0, 0],
    );
    [&ip[..], addresses.as_flattened(), ports.as_flattened(), &rest].concat()
}

/// A section for each tag in the input, with the whole entries that follow it and a right checksum.
fn mended(input: &[u8]) -> Vec<u8> {
    let starts: Vec<_> = (0..input.len()).filter(|&at| TAGS.iter().any(|tag| input[at..].starts_with(tag))).collect();
    let (mut file, mut checksum) = (b"FLOWSNAP\x01\0\0\0".to_vec(), crc32fast::Hasher::new());
    checksum.update(&file);
    file.extend(if input.len() % 4 < 2 { b"shut" } else { b"open" });
    for (&start, end) in starts.iter().zip(starts.iter().skip(1).copied().chain([input.len()])) {
        let Some((head, body)) = input[start..end].split_first_chunk::<SECTION_HEAD>() else { continue };
        let body = whole_entries(body);
        let section = [&head[..6], &(body.len() as u32).to_le_bytes(), body].concat();
        checksum.update(&section);
        file.extend(section.into_iter().chain(checksum.clone().finalize().to_le_bytes()));
    }
    file
}

fn whole_entries(body: &[u8]) -> &[u8] {
    let mut rest = body;
    while let Some((length, after)) = rest.split_first_chunk()
        && let Some(next) = after.get(u16::from_le_bytes(*length).into()..)
    {
        rest = next;
    }
    &body[..body.len() - rest.len()]
}
