//! Rows that are inserted together.

use std::io::{BufRead, BufReader, Write};
use std::ops::RangeInclusive;

use anyhow::{Result, ensure};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use flowcache_packet::SECOND;
use serde::{Deserialize, Serialize};

use crate::inspections::InspectedRecord;
use crate::records::Names;
use crate::records::columns::{self, Projection};
use crate::records::row::{Dialect, Row};

/// ClickHouse's TabSeparated. Rows travel as data, and never inside a statement.
struct Tabs;

impl Dialect for Tabs {
    const SEPARATOR: u8 = b'\t';
    const NO_NUMBER: &'static str = "0";

    fn quote(text: &str) -> String {
        let escapes = [('\\', "\\\\"), ('\t', "\\t"), ('\n', "\\n"), ('\r', "\\r"), ('\0', "\\0")];
        escapes.into_iter().fold(text.into(), |text: String, (letter, escape)| text.replace(letter, escape))
    }
}

/// What is needed to insert a batch, and to find its rows again.
#[derive(Clone, Serialize, Deserialize)]
pub struct Header {
    /// Random. Each row carries it, and its own number from 0, as `batch` and `batch_row`.
    pub id: u64,
    pub rows: u64,
    /// The values of the `time` column.
    pub times: RangeInclusive<u32>,
    pub columns: String,
}

pub struct Batch {
    pub header: Header,
    /// The rows, in gzip.
    pub body: Vec<u8>,
}

impl Batch {
    /// The body, with only the rows whose numbers are wanted and the columns that are kept. Fails if it is damaged.
    pub fn select(&self, is_wanted: impl Fn(u64) -> bool, projection: &Projection) -> Result<Vec<u8>> {
        let (mut kept, mut rows) = (Vec::new(), 0);
        for line in BufReader::new(GzDecoder::new(&self.body[..])).split(b'\n') {
            let line = line?;
            if is_wanted(rows) {
                projection.apply(&line, Tabs::SEPARATOR, &mut kept);
            }
            rows += 1;
        }
        ensure!(rows == self.header.rows, "it has {rows} rows, and should have {}", self.header.rows);
        gzip(&kept)
    }
}

fn gzip(text: &[u8]) -> Result<Vec<u8>> {
    let mut body = GzEncoder::new(Vec::new(), Compression::fast());
    body.write_all(text)?;
    Ok(body.finish()?)
}

/// A batch that is being filled.
pub struct OpenBatch {
    pub header: Header,
    sensor: String,
    text: Vec<u8>,
}

impl OpenBatch {
    pub fn new(sensor: &str) -> Self {
        let columns = columns::after("time,start_us,end_us,sensor,batch,batch_row");
        // From the system's randomness, so that no two machines of a fleet agree.
        let id = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0);
        Self { header: Header { id, rows: 0, times: 0..=0, columns }, sensor: Tabs::quote(sensor), text: Vec::new() }
    }

    pub fn add(&mut self, record: &InspectedRecord, names: &mut Names) {
        let Header { id, rows, times, .. } = &mut self.header;
        let time = u32::try_from(record.end / SECOND).unwrap_or(u32::MAX);
        *times = if *rows == 0 { time..=time } else { time.min(*times.start())..=time.max(*times.end()) };
        let mut row = Row::<Tabs>::new(&mut self.text);
        // Only with all ten digits is it sure to be read as seconds.
        row.plain(std::array::from_fn::<_, 10, _>(|place| b'0' + (time / 10u32.pow(9 - place as u32) % 10) as u8));
        row.number(record.start / 1000);
        row.number(record.end / 1000);
        row.plain(&self.sensor);
        row.number(*id);
        row.number(*rows);
        row.finish(record, names);
        *rows += 1;
    }

    pub fn seal(self) -> Result<Batch> {
        Ok(Batch { header: self.header, body: gzip(&self.text)? })
    }
}
