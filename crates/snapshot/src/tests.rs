use super::entries::*;
use super::framing::*;
use super::*;

/// Made by two workers with configs/office.nft, from the first 1,500 frames of the sample capture. Never remake it.
const VERSION_1: &[u8] = include_bytes!("../../../tests/fixtures/version-1/two-workers.snapshot");

fn refusal(bytes: &[u8]) -> String {
    format!("{:#}", read(bytes, |_, _| {}).unwrap_err())
}

fn with_section(tag: Tag, body: &[u8]) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new(), false).unwrap();
    writer.frame(tag, 0, body).unwrap();
    writer.finish(&[], Run { workers: 1, ..Run::default() }).unwrap()
}

#[test]
fn version_1_is_written_today_as_it_was_then() {
    let (mut writer, mut section, mut current) = (Writer::new(Vec::new(), true).unwrap(), Section::new(), None);
    let contents = read(VERSION_1, |worker, entry| {
        let place = (worker, matches!(entry, Entry::Weight(_)), matches!(entry, Entry::Flow(_)));
        if let Some((worker, ..)) = current.replace(place).filter(|&earlier| earlier != place) {
            writer.write(worker, &mut section).unwrap();
        }
        match entry {
            Entry::Flow(flow) => section.push(FLOWS, flow),
            Entry::Weight(weight) => section.push(WEIGHTS, &weight),
            Entry::Cached(cached) => section.push(CLASS_CACHE, &cached),
            Entry::Element(_) | Entry::Quota(_) => panic!("the first release wrote neither"),
        }
    });
    let contents = contents.unwrap();
    writer.write(current.unwrap().0, &mut section).unwrap();
    assert!(writer.finish(&contents.labels, contents.run).unwrap() == VERSION_1);
}

#[test]
fn a_cut_or_a_changed_byte_is_refused_with_its_place() {
    for at in (0..VERSION_1.len()).filter(|&at| at % 97 == 0 || !(100..VERSION_1.len() - 100).contains(&at)) {
        assert!(refusal(&VERSION_1[..at]).starts_with(&format!("at byte {at}: the file is ")));
        let mut changed = VERSION_1.to_vec();
        changed[at] ^= 1 << (at % 8);
        assert!(refusal(&changed).starts_with("at byte"));
    }
    assert!(refusal(&[VERSION_1, b"\n"].concat()).contains("something follows the end"));
}

#[test]
fn a_section_cannot_go_missing() {
    let length = u32::from_le_bytes(*VERSION_1[22..].first_chunk().unwrap()) as usize;
    let without_first = [&VERSION_1[..16], &VERSION_1[16 + 10 + length + 4..]].concat();
    assert!(refusal(&without_first).contains("the checksum is wrong"));
}

#[test]
fn later_versions_may_add_sections_and_fields() {
    assert_eq!(read(&with_section(*b"more", b"anything")[..], |_, _| panic!()).unwrap().flows, 0);
    assert!(refusal(&with_section(*b"MORE", b"")).contains("in section MORE: only a newer flowcache"));

    let mut weights = Vec::new();
    let longer = with_section(WEIGHTS, &[5, 0, 2, 60, 0xfa, 0xaa, 0xbb]);
    read(&longer[..], |_, entry| weights.push(entry == Entry::Weight(Weight { feature: 2, value: 60, weight: -6 })))
        .unwrap();
    assert_eq!(weights, [true]);

    let mut newer = VERSION_1.to_vec();
    newer[8] = 2;
    assert_eq!(refusal(&newer), "at byte 8: it is of version 2, and this flowcache reads up to 1");
}

#[test]
fn nonsense_under_a_right_checksum_is_refused() {
    assert!(refusal(&with_section(FLOWS, &[9, 0, 1])).contains("runs past the section's end"));
    assert!(refusal(&with_section(FLOWS, &[1, 0, 7])).contains("an entry is malformed"));
    assert!(refusal(&with_section(END, &[])).contains("names no worker"));
    assert!(refusal(&with_section(*b"more", &vec![0; MAX_SECTION + 1])).contains("length is damaged"));
    assert!(refusal(&with_section(LABELS, &[1, 0, 0].repeat(70_000))).contains("over 65536 labels"));
}

#[test]
fn translations_and_marks_come_back_as_they_were_saved() {
    use flowcache_packet::{Endpoint, Translation};

    let mut states = Vec::new();
    let restored = |saved: &Flow| flow::restore(flow::restore_key(&saved.key).unwrap(), saved, &[]);
    read(VERSION_1, |_, entry| {
        states.extend(if let Entry::Flow(saved) = entry { Some(restored(saved)) } else { None })
    })
    .unwrap();
    assert!(states.iter().all(|state| state.translation.is_none() && state.mark == 0));
    let plain = *states.iter().find(|state| !state.key.is_ipv6()).unwrap();
    let end = |address: &str, port| Endpoint { address: address.parse().unwrap(), port };
    let to = |source, is_masqueraded| Translation { source, destination: end("10.0.0.2", 80), is_masqueraded };
    let round_trip = |translation, mark| {
        let (mut writer, mut section) = (Writer::new(Vec::new(), true).unwrap(), Section::new());
        writer.write_flow(0, &mut section, &flowcache_engine::FlowState { translation, mark, ..plain }).unwrap();
        writer.write(0, &mut section).unwrap();
        let (file, mut found) = (writer.finish(&[], Run { workers: 1, ..Run::default() }).unwrap(), None);
        read(&file[..], |_, entry| found = if let Entry::Flow(saved) = entry { Some(restored(saved)) } else { None })
            .map(|_| found.map(|state| (state.translation, state.mark)).unwrap())
    };
    let public = end("203.0.113.1", 65535);
    for saved in [(None, 0), (None, u32::MAX), (Some(to(public, true)), 0), (Some(to(public, false)), 7)] {
        assert_eq!(round_trip(saved.0, saved.1).unwrap(), saved);
    }
    let refusal = round_trip(Some(to(end("2001:db8::1", 1), false)), 0).unwrap_err();
    assert!(format!("{refusal:#}").ends_with("in section FLOW: a flow is translated to another IP version"));
}

#[test]
fn the_trackers_states_keep_the_numbers_that_snapshots_store() {
    use flowcache_conntrack::sctp::State as Sctp;
    use flowcache_conntrack::tcp::{Kind, State as Tcp};

    let tcp = {
        use Tcp::*;
        [None, SynSent, SynReceived, Established, FinWait, CloseWait, LastAck, TimeWait, Close, SimultaneousOpen]
    };
    let sctp = {
        use Sctp::*;
        [
            None,
            Closed,
            CookieWait,
            CookieEchoed,
            Established,
            ShutdownSent,
            ShutdownReceived,
            ShutdownAckSent,
            HeartbeatSent,
        ]
    };
    assert_eq!(tcp.map(|state| state as u8), [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]);
    assert_eq!(sctp.map(|state| state as u8), [0, 1, 2, 3, 4, 5, 6, 7, 8]);
    assert_eq!([Kind::Syn, Kind::SynAck, Kind::Fin, Kind::Ack, Kind::Rst].map(|kind| kind as u8), [1, 2, 3, 4, 5]);
}
