//! HdrHistogram's interval log (`.hlog`, format 1.3): a compressed histogram on each line.

use std::io::Read;

use anyhow::{Context, Result, anyhow, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hdrhistogram::Histogram;
use hdrhistogram::serialization::{Deserializer, Serializer, V2DeflateSerializer};

const VERSION: &str = "#[Histogram log format version";
const LEGEND: &str = r#""StartTimestamp","Interval_Length","Interval_Max","Interval_Compressed_Histogram""#;
/// Java's tools take the maximum column as milliseconds, of values in nanoseconds.
const MAX_DIVISOR: f64 = 1e6;
/// Far above the 250 KB that a histogram of three digits can need.
const MAX_ENCODED: u64 = 8 << 20;

pub struct Entry<'a> {
    pub tag: Option<&'a str>,
    /// In seconds.
    pub start: f64,
    pub length: f64,
    pub histogram: Histogram<u64>,
}

/// Entries count their times from `started`, which is in seconds since the epoch.
pub fn header(started: f64) -> String {
    let time = format!("{started:.3} (seconds since epoch)");
    format!("{VERSION} 1.3]\n#[StartTime: {time}]\n#[BaseTime: {time}]\n{LEGEND}\n")
}

pub fn is_header(line: &str) -> bool {
    [VERSION, "#[StartTime:", LEGEND].iter().any(|start| line.starts_with(start))
}

impl<'a> Entry<'a> {
    pub fn line(&self) -> Result<String> {
        let Self { tag, start, length, histogram } = self;
        let mut encoded = Vec::new();
        V2DeflateSerializer::new().serialize(histogram, &mut encoded)?;
        let tag = tag.map(|tag| format!("Tag={tag},")).unwrap_or_default();
        let max = histogram.max() as f64 / MAX_DIVISOR;
        Ok(format!("{tag}{start:.3},{length:.3},{max:.3},{}\n", STANDARD.encode(encoded)))
    }

    fn parse(line: &'a str) -> Result<Self> {
        let tagged = line.strip_prefix("Tag=").and_then(|rest| rest.split_once(','));
        let (tag, rest) = tagged.map_or((None, line), |(tag, rest)| (Some(tag), rest));
        let [start, length, _, encoded] = rest.splitn(5, ',').collect::<Vec<_>>()[..] else {
            return Err(anyhow!("it is not a start, a length, a maximum and a histogram"));
        };
        let seconds =
            |text: &str| text.parse().ok().filter(|time| (0.0..1e12).contains(time)).context("a time is not valid");
        let histogram = decode(encoded).context("its histogram is damaged")?;
        Ok(Self { tag, start: seconds(start)?, length: seconds(length)?, histogram })
    }
}

/// A last line that was cut short, as when the writer was killed, is left out.
pub fn read(text: &str) -> impl Iterator<Item = Result<Entry<'_>>> {
    (1..).zip(text.split_inclusive('\n')).filter_map(|(number, whole)| {
        let line = whole.trim();
        if line.is_empty() || line.starts_with(['#', '"']) {
            return None;
        }
        let entry = Entry::parse(line).with_context(|| format!("line {number}"));
        (entry.is_ok() || whole.ends_with('\n')).then_some(entry)
    })
}

/// Inflates it here, because the crate would allocate whatever length the data claims.
fn decode(encoded: &str) -> Result<Histogram<u64>> {
    let (compressed, mut plain) = (STANDARD.decode(encoded)?, Vec::new());
    flate2::read::ZlibDecoder::new(compressed.get(8..).unwrap_or_default())
        .take(MAX_ENCODED)
        .read_to_end(&mut plain)?;
    let claimed = plain.get(4..).and_then(|rest| rest.first_chunk()).map(|bytes| u32::from_be_bytes(*bytes));
    ensure!(claimed.is_some_and(|claimed| claimed as usize <= plain.len()), "it is shorter than it claims");
    Ok(Deserializer::new().deserialize(&mut &plain[..])?)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn log() -> String {
        let mut histogram = Histogram::new_with_max(1 << 30, 3).unwrap();
        histogram.record_n(2_000, 7).unwrap();
        let entry = |tag| Entry { tag, start: 1.5, length: 0.25, histogram: histogram.clone() }.line().unwrap();
        header(1e9) + &entry(None) + &entry(Some("new_flow"))
    }

    fn entries(text: &str) -> Vec<(Option<&str>, f64, u64)> {
        read(text).map(Result::unwrap).map(|entry| (entry.tag, entry.start, entry.histogram.count_at(2_000))).collect()
    }

    #[test]
    fn a_log_reads_back_however_it_ends() {
        let (log, both) = (log(), [(None, 1.5, 7), (Some("new_flow"), 1.5, 7)]);
        assert!(log.contains("\nTag=new_flow,1.500,0.250,0.002,HIST"), "{log}");
        for text in [&log, log.trim_end(), &log.replace('\n', "\r\n")] {
            assert_eq!(entries(text), both);
        }
        assert_eq!(entries(&log[..log.len() - 30]), both[..1]);
    }

    #[test]
    fn a_histogram_that_claims_gigabytes_is_refused() {
        let mut encoder = flate2::write::ZlibEncoder::new(vec![0; 8], Default::default());
        encoder.write_all(&[0x1c, 0x84, 0x93, 0x13, 0xff, 0xff, 0xff, 0xff]).unwrap();
        let text = format!("#\n0.0,1.0,0.0,{}\n", STANDARD.encode(encoder.finish().unwrap()));
        let error = read(&text).find_map(Result::err).unwrap();
        assert_eq!(format!("{error:#}"), "line 2: its histogram is damaged: it is shorter than it claims");
    }
}
