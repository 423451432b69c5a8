use std::cell::Cell;
use std::fs;
use std::io::{Cursor, Write};
use std::path::{Path, PathBuf};

use flowcache_packet::{Frame, Link, SECOND, build};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::file::CaptureFile;
use super::*;

/// Time, link, wire length and bytes.
type Seen = (Nanos, Link, u32, Vec<u8>);

#[derive(Debug, Default)]
struct Reading {
    frames: Vec<Seen>,
    warnings: Vec<String>,
    error: String,
}

fn read(bytes: &[u8]) -> Reading {
    let mut reading = Reading::default();
    let mut attempt = || {
        let mut file = CaptureFile::new("test.cap".into(), source::decompress(Cursor::new(bytes.to_vec()))?)?;
        loop {
            let more = file.advance();
            assert!(file.window.buffer.len() <= 2 * MAX_FRAME);
            let Some(frame) = more? else {
                reading.warnings = file.cut_warning().into_iter().chain(file.link_warning()).collect();
                return anyhow::Ok(());
            };
            reading.frames.push((frame.time, frame.link, frame.wire_len, file.bytes_of(&frame).to_vec()));
        }
    };
    reading.error = attempt().err().map(|error| format!("{error:#}")).unwrap_or_default();
    reading
}

fn read_whole(bytes: &[u8]) -> Vec<Seen> {
    let reading = read(bytes);
    assert!(reading.error.is_empty() && reading.warnings.is_empty(), "{:?} {}", reading.warnings, reading.error);
    reading.frames
}

fn write(format: Format, frames: &[Seen]) -> anyhow::Result<Vec<u8>> {
    let mut writer = Writer::with_format(Vec::new(), format);
    for (time, link, wire_len, bytes) in frames {
        writer.write(&Frame { link: *link, wire_len: *wire_len, ..build::frame(bytes, *time) })?;
    }
    writer.finish()
}

fn some_frames() -> Vec<Seen> {
    (0..8).map(|n| (u64::from(n) * SECOND + 7, Link::Ethernet, 1500, vec![n; 5 * usize::from(n)])).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

/// Builds files by hand, big-endian if true.
#[derive(Clone, Copy)]
struct Maker(bool);

impl Maker {
    /// Each field is a value and its size.
    fn fields(self, fields: &[(u64, usize)]) -> Vec<u8> {
        let field = |&(value, size): &(u64, usize)| match self.0 {
            true => value.to_be_bytes()[8 - size..].to_vec(),
            false => value.to_le_bytes()[..size].to_vec(),
        };
        fields.iter().flat_map(field).collect()
    }

    fn words<const N: usize>(self, words: [u64; N]) -> Vec<u8> {
        self.fields(&words.map(|word| (word, 4)))
    }

    /// The header has a snap length of 2.
    fn pcap(self, magic: u64, link_type: u64, record: [u64; 4], rest: &[u8]) -> Vec<u8> {
        let header = self.fields(&[(magic, 4), (2, 2), (4, 2), (0, 8), (2, 4), (link_type, 4)]);
        [&header, &self.words(record), rest].concat()
    }

    fn block(self, kind: u64, fields: &[(u64, usize)], data: &[u8]) -> Vec<u8> {
        let mut body = [&self.fields(fields), data].concat();
        body.resize(body.len().next_multiple_of(4), 0);
        let size = body.len() as u64 + 12;
        [self.words([kind, size]), body, self.words([size])].concat()
    }

    fn section(self) -> Vec<u8> {
        self.block(0x0a0d_0d0a, &[(0x1a2b_3c4d, 4), (1, 2), (0, 2), (u64::MAX, 8)], &[])
    }

    /// With a snap length of 3.
    fn interface(self, link_type: u64, options: &[(u64, usize)]) -> Vec<u8> {
        self.block(1, &[(link_type, 2), (0, 2), (3, 4)], &self.fields(options))
    }

    fn packet(self, interface: u64, ticks: u64, data: &[u8]) -> Vec<u8> {
        self.block(6, &[interface, ticks >> 32, ticks, data.len() as u64, 60].map(|word| (word, 4)), data)
    }
}

const LITTLE: Maker = Maker(false);
const MICROSECONDS: u64 = 0xa1b2_c3d4;

fn varied_pcapng() -> Vec<u8> {
    let (big, hundred_back) = (Maker(true), -100i64 as u64);
    [
        LITTLE.section(),
        LITTLE.interface(1, &[]),
        LITTLE.interface(101, &[(9, 2), (1, 2), (0x82, 1), (0, 3)]),
        LITTLE.packet(0, 5_000_000_001, b"micro"),
        LITTLE.block(0xbad, &[], b"skipped"),
        LITTLE.packet(1, 9, b"quarters"),
        LITTLE.block(3, &[(60, 4)], b"sim"),
        big.section(),
        big.interface(113, &[(9, 2), (1, 2), (3, 1), (0, 3), (14, 2), (8, 2), (hundred_back, 8), (0, 4)]),
        big.block(2, &[(0, 2), (9, 2), (0, 4), (101_500, 4), (3, 4), (60, 4)], b"old"),
    ]
    .concat()
}

#[test]
fn reads_every_pcap_variant_in_both_byte_orders() {
    let (after_2038, ethernet_with_checksum) = (3_000_000_000, 0x2400_0001);
    for maker in [LITTLE, Maker(true)] {
        for (magic, nanos, extra) in [(MICROSECONDS, 5000, 0), (0xa1b2_3c4d, 5, 0), (0xa1b2_cd34, 5000, 8)] {
            let rest = [&vec![9; extra], &b"abc"[..]].concat();
            let file = maker.pcap(magic, ethernet_with_checksum, [after_2038, 5, 3, 60], &rest);
            assert_eq!(read_whole(&file), [(after_2038 * SECOND + nanos, Link::Ethernet, 60, b"abc".to_vec())]);
        }
    }
}

#[test]
fn reads_pcapng_sections_interfaces_and_packet_kinds() {
    let expected = [
        (5000 * SECOND + 1000, Link::Ethernet, 60, b"micro".to_vec()),
        (2_250_000_000, Link::Raw, 60, b"quarters".to_vec()),
        (2_250_000_000, Link::Ethernet, 60, b"sim".to_vec()),
        (1_500_000_000, Link::LinuxCooked, 60, b"old".to_vec()),
    ];
    assert_eq!(read_whole(&varied_pcapng()), expected);
}

#[test]
fn skips_a_block_larger_than_any_it_would_hold() {
    let huge = LITTLE.block(10, &[], &vec![0; 3 * MAX_FRAME]);
    let file = [LITTLE.section(), huge, LITTLE.interface(1, &[]), LITTLE.packet(0, u64::MAX, b"x")].concat();
    assert_eq!(read_whole(&file), [(LATEST, Link::Ethernet, 60, b"x".to_vec())]);
}

#[test]
fn what_is_written_reads_back() {
    let mut frames = some_frames();
    frames.push((u64::from(u32::MAX) * SECOND, Link::Ethernet, 500_000, vec![1; 500_000]));
    for format in [Format::Pcap, Format::Pcapng] {
        assert_eq!(read_whole(&write(format, &frames).unwrap()), frames);
        assert_eq!(read_whole(&write(format, &[]).unwrap()), []);
    }
}

#[test]
fn only_pcapng_holds_mixed_link_types_and_late_times() {
    let mixed: Vec<Seen> = (0..300).map(|link_type| (0, Link::from_type(link_type), 1, vec![1])).collect();
    for frames in [mixed, vec![(LATEST, Link::Raw, 1, vec![1])]] {
        assert_eq!(read(&write(Format::for_path(Path::new("a.PcapNG")), &frames).unwrap()).frames, frames);
        let error = write(Format::for_path(Path::new("a.pcap")), &frames).unwrap_err();
        assert!(error.to_string().contains(".pcapng"), "{error}");
    }
}

#[test]
fn compression_is_told_by_content_and_may_come_in_pieces() {
    let plain = write(Format::Pcap, &some_frames()).unwrap();
    let (one, other) = plain.split_at(77);
    let skippable = [0x50, 0x2a, 0x4d, 0x18, 1, 0, 0, 0, 0].to_vec();
    assert_eq!(read_whole(&[gzip(one), gzip(other)].concat()), some_frames());
    assert_eq!(read_whole(&[skippable, zstd(one), zstd(other)].concat()), some_frames());
}

#[test]
fn a_file_cut_at_any_byte_gives_its_whole_frames_and_a_warning() {
    let frames = some_frames();
    for (format, header) in [(Format::Pcap, 24), (Format::Pcapng, 12)] {
        let file = write(format, &frames).unwrap();
        let ends: Vec<usize> = (0..=frames.len()).map(|n| write(format, &frames[..n]).unwrap().len()).collect();
        for length in 0..=file.len() {
            let reading = read(&file[..length]);
            assert_eq!(reading.frames, frames[..ends[1..].partition_point(|&end| end <= length)]);
            assert_eq!(reading.error.contains("not a capture"), length < header, "{length}: {reading:?}");
            let after_section = format == Format::Pcapng && length == 28;
            let is_cut = length >= header && !ends.contains(&length) && !after_section;
            assert_eq!(reading.warnings.len(), usize::from(is_cut), "{length}: {reading:?}");
        }
    }
}

#[test]
fn a_compressed_stream_cut_at_any_byte_is_noticed() {
    let plain = write(Format::Pcap, &some_frames()).unwrap();
    for compress in [gzip, zstd] {
        let (first, second) = (compress(&plain[..100]), compress(&plain[100..]));
        for length in 0..second.len() {
            let reading = read(&[&first, &second[..length]].concat());
            assert!(reading.frames.len() >= 3 && some_frames().starts_with(&reading.frames));
            assert_eq!((reading.warnings.len(), reading.error.as_str()), (1, ""), "{length}");
        }
    }
}

fn runner(cases: u32) -> TestRunner {
    TestRunner::new(Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })
}

#[test]
fn mutated_files_never_panic_or_take_much_memory() {
    let pcap = write(Format::Pcap, &some_frames()).unwrap();
    for original in [gzip(&pcap), zstd(&pcap), pcap, varied_pcapng()] {
        let byte = prop_oneof![Just(0), Just(1), Just(0x7f), Just(0xff), any::<u8>()];
        let errors = Cell::new(0);
        let check = |changes: Vec<(usize, u8)>| {
            let mut file = original.clone();
            changes.into_iter().for_each(|(at, byte)| file[at] = byte);
            let reading = read(&file);
            prop_assert!(reading.error.is_empty() || reading.error.starts_with("test.cap: "), "{}", reading.error);
            prop_assert!(reading.frames.iter().all(|frame| frame.0 <= LATEST));
            errors.update(|count| count + usize::from(!reading.error.is_empty()));
            Ok(())
        };
        runner(2000).run(&vec((0..original.len(), byte), 1..5), check).unwrap();
        assert!((100..2000).contains(&errors.get()), "{errors:?}");
    }
}

#[test]
fn any_frames_read_back_as_they_were_written() {
    let frame = (0..u64::from(u32::MAX) * SECOND, 0..2000_u32, vec(any::<u8>(), 0..100));
    let frame = frame.prop_map(|(time, cut, bytes)| (time, Link::Ethernet, bytes.len() as u32 + cut, bytes));
    let check = |frames: Vec<Seen>| {
        for format in [Format::Pcap, Format::Pcapng] {
            prop_assert_eq!(&read_whole(&write(format, &frames).unwrap()), &frames);
        }
        Ok(())
    };
    runner(100).run(&vec(frame, 1..8), check).unwrap();
}

#[test]
fn errors_name_the_file_the_place_and_the_cause() {
    let start = [LITTLE.section(), LITTLE.interface(1, &[])].concat();
    let pcap_then = |sizes: [u64; 2]| LITTLE.pcap(MICROSECONDS, 1, [0; 4], &LITTLE.words([0, 0, sizes[0], sizes[1]]));
    let cases = [
        (b"hello, world".to_vec(), "test.cap: not a capture"),
        (b"\xfd7zXZ\0".to_vec(), "xzcat"),
        (LITTLE.pcap(MICROSECONDS, 127, [0; 4], &[]), "test.cap: link type 127"),
        (pcap_then([1 << 31, 1 << 31]), "test.cap: frame 2, at byte 40: the file is damaged"),
        (pcap_then([300_000, 60]), "impossible size of 300000 bytes"),
        ([start.clone(), LITTLE.words([6, 1 << 30, 0])].concat(), "frame 1, at byte 48: the file is damaged"),
        ([start.clone(), LITTLE.words([6, 12, 12])].concat(), "impossible size of 12 bytes"),
        ([start.clone(), LITTLE.words([77, 12, 16])].concat(), "as 12 bytes, then as 16"),
        ([start, LITTLE.packet(1, 0, b"x")].concat(), "interface 1 was never described"),
    ];
    for (file, expected) in cases {
        let error = read(&file).error;
        assert!(error.contains(expected), "{error}");
    }
}

fn save(folder: &Path, name: &str, bytes: &[u8]) -> PathBuf {
    fs::write(folder.join(name), bytes).unwrap();
    folder.join(name)
}

/// Each frame is one byte: the time that it is stamped with.
fn stamped(times: &[u8]) -> Vec<u8> {
    let frames: Vec<Seen> = times.iter().map(|&time| (time.into(), Link::Raw, 1, vec![time])).collect();
    write(Format::Pcap, &frames).unwrap()
}

/// Each frame's time and first byte.
fn drain(reader: &mut Reader) -> Vec<(Nanos, u8)> {
    let mut frames = Vec::new();
    while let Some(frame) = reader.next_frame().unwrap() {
        frames.push((frame.time, frame.bytes[0]));
        assert_eq!(frame.number, frames.len() as u64);
    }
    frames
}

fn refusal(paths: &[PathBuf]) -> String {
    format!("{:#}", Reader::open(paths).err().unwrap())
}

#[test]
fn a_pcapng_is_refused_only_if_no_interface_can_be_read() {
    let folder = tempfile::tempdir().unwrap();
    let usb = [LITTLE.section(), LITTLE.interface(220, &[]), LITTLE.packet(0, 1, b"u"), LITTLE.packet(0, 2, b"v")];
    assert!(refusal(&[save(folder.path(), "usb", &usb.concat())]).contains("usb: link type 220"));

    let mixed = [usb.concat(), LITTLE.interface(1, &[]), LITTLE.packet(1, 3, b"e")].concat();
    let mut reader = Reader::open(&[save(folder.path(), "mixed", &mixed)]).unwrap();
    assert_eq!(reader.next_frame().unwrap().unwrap().link, Link::Unsupported);
    assert_eq!(
        std::iter::from_fn(|| reader.next_frame().unwrap().map(|frame| frame.link)).last(),
        Some(Link::Ethernet)
    );
    assert!(matches!(reader.warnings(), [warning] if warning.contains("link type 220")));
}

#[test]
fn a_folder_is_merged_by_time_and_strangers_in_it_are_skipped() {
    let folder = tempfile::tempdir().unwrap();
    let paths = [folder.path().to_path_buf()];
    save(folder.path(), "notes.txt", b"not a capture at all");
    assert!(refusal(&paths).contains("holds no capture"));
    save(folder.path(), "a", &gzip(&stamped(&[7, 8])));
    save(folder.path(), "b", &stamped(&[2, 3, 6]));
    save(folder.path(), "c", &zstd(&stamped(&[1, 4, 5, 9])));
    save(folder.path(), "d", &stamped(&[]));
    save(folder.path(), ".hidden", &stamped(&[1]));
    let mut reader = Reader::open(&paths).unwrap();
    assert_eq!(drain(&mut reader), (1..=9).map(|time| (time.into(), time)).collect::<Vec<_>>());
    assert!(matches!(reader.warnings(), [warning] if warning.contains("notes.txt: not a capture")));
}

#[test]
fn time_never_goes_backwards() {
    let folder = tempfile::tempdir().unwrap();
    let mut reader = Reader::open(&[save(folder.path(), "a", &stamped(&[5, 3, 6]))]).unwrap();
    assert_eq!(drain(&mut reader), [(5, 5), (5, 3), (6, 6)]);
}

/// The times in seconds that frames with these stamps are given, and the warnings.
fn mended(stamps: &[u64]) -> (Vec<u64>, String) {
    let folder = tempfile::tempdir().unwrap();
    let frames: Vec<Seen> = (0..).zip(stamps).map(|(n, stamp)| (stamp * SECOND, Link::Raw, 1, vec![n])).collect();
    let mut reader = Reader::open(&[save(folder.path(), "a", &write(Format::Pcap, &frames).unwrap())]).unwrap();
    let (times, bytes): (Vec<_>, Vec<_>) = drain(&mut reader).into_iter().map(|(time, n)| (time / SECOND, n)).unzip();
    assert!(bytes.into_iter().eq(0..stamps.len() as u8));
    (times, reader.warnings().join("\n"))
}

#[test]
fn a_leap_of_the_clock_is_believed_only_if_it_lasts() {
    let cases: [(&[u64], &[u64], &str); 7] = [
        (&[5000, 9000, 5001], &[5000, 5000, 5001], "stray timestamps, which timeouts ignored: 1"),
        (&[9000, 5000, 5001], &[5000, 5000, 5001], "stray"),
        (&[5000, 5001, 5002, 0, 5003], &[5000, 5001, 5002, 5002, 5003], "stray"),
        (&[5000, 9000, 0, 9001], &[5000, 9000, 9000, 9001], "stray"),
        (&[1000, 5000, 9000], &[1000, 5000, 9000], ""),
        (&[5000, 4900, 4901, 5001], &[5000, 5000, 5000, 5001], ""),
        (&[5000, 5001, 5002, 70, 75], &[5000, 5001, 5002, 5002, 5007], "steps back of the clock"),
    ];
    for (stamps, expected, warning) in cases {
        let (times, warnings) = mended(stamps);
        assert!(times == expected && warnings.contains(warning), "{stamps:?}: {times:?} {warnings}");
        assert_eq!(warnings.is_empty(), warning.is_empty());
    }
    let run = |length| [vec![5000], vec![9000; length], vec![5001]].concat();
    assert_eq!(mended(&run(timeline::LOOKAHEAD)).0.last(), Some(&5001));
    let in_turn = [[1000; 20], [9000; 20]].as_flattened().repeat(3);
    assert_eq!(mended(&in_turn).0.last(), Some(&9000));
}

#[test]
fn frames_before_damage_are_given_although_it_was_seen_ahead() {
    let folder = tempfile::tempdir().unwrap();
    let mut reader = Reader::open(&[save(folder.path(), "a", &[stamped(&[1, 2]), vec![0xf0; 16]].concat())]).unwrap();
    assert!((0..2).all(|_| reader.next_frame().unwrap().is_some()));
    assert!(reader.next_frame().unwrap_err().to_string().contains("frame 3"));
}

#[test]
fn files_with_the_same_time_go_by_the_numbers_in_their_names() {
    let folder = tempfile::tempdir().unwrap();
    for (place, name) in (0..).zip(["cap", "cap1", "cap2", "cap10"]) {
        save(folder.path(), name, &write(Format::Pcap, &[(7, Link::Raw, 1, vec![place])]).unwrap());
    }
    assert_eq!(drain(&mut Reader::open(&[folder.path().into()]).unwrap()), [(7, 0), (7, 1), (7, 2), (7, 3)]);
    assert!(refusal(&vec![PathBuf::new(); reader::MAX_FILES + 1]).contains("over 1048576 files"));
}

#[test]
fn only_files_that_overlap_count_against_the_limit_on_open_files() {
    let files = reader::MAX_OPEN as u64 + 20;
    for (length, warnings) in [(1, 0), (1000, 1)] {
        let folder = tempfile::tempdir().unwrap();
        for start in 0..files {
            let frames = [start, start + length].map(|time| (time, Link::Raw, 1, vec![0]));
            save(folder.path(), &start.to_string(), &write(Format::Pcap, &frames).unwrap());
        }
        let mut reader = Reader::open(&[folder.path().into()]).unwrap();
        assert_eq!((drain(&mut reader).len() as u64, reader.warnings().len()), (2 * files, warnings));
    }
}

#[test]
fn a_bad_file_is_refused_before_any_frame_is_read() {
    let folder = tempfile::tempdir().unwrap();
    let good = save(folder.path(), "good", &stamped(&[1]));
    assert!(refusal(&[good.clone(), folder.path().join("absent")]).contains("absent: No such file"));
    assert!(refusal(&[good, save(folder.path(), "notes", b"some notes")]).contains("notes: not a capture"));
    assert!(refusal(&["-".into(), "-".into()]).contains("only once"));
}
