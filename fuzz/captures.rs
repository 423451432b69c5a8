//! Any bytes as a capture file.

use flowcache_io::capture::{LATEST, Reader};

/// Compressed input can hold far more, all alike.
const MOST_FRAMES: u64 = 10_000;

pub fn read(input: &[u8]) {
    super::with_file(input, |path| {
        let Ok(mut reader) = Reader::open(&[path.into()]) else { return };
        let mut last = 0;
        for number in 1..=MOST_FRAMES {
            let Ok(Some(frame)) = reader.next_frame() else { return };
            assert!(frame.number == number && (last..=LATEST).contains(&frame.time));
            last = frame.time;
        }
    });
}
