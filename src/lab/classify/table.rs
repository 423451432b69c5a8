//! CSV as people and spreadsheets write it: any common separator and encoding, compressed or not.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use csv::StringRecord;

/// A file's text, after undoing gzip or zstd, a byte-order mark and UTF-16.
pub fn read_text(path: &Path) -> Result<String> {
    let mut bytes = std::fs::read(path)?;
    if bytes.starts_with(b"\x1f\x8b") {
        let packed = std::mem::take(&mut bytes);
        flate2::read::MultiGzDecoder::new(&packed[..]).read_to_end(&mut bytes).context("damaged gzip data")?;
    } else if bytes.starts_with(b"\x28\xb5\x2f\xfd") {
        bytes = zstd::decode_all(&bytes[..]).context("damaged zstd data")?;
    }
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&rest.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).context("damaged UTF-16")
    };
    match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => match str::from_utf8(rest) {
            Ok(text) => Ok(text.into()),
            Err(error) => {
                let line = 1 + rest[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
                bail!("line {line} is not UTF-8 text")
            }
        },
    }
}

/// CSV with a header row.
pub struct Table {
    /// In lower case.
    pub header: Vec<String>,
    text: String,
    separator: u8,
    header_line: usize,
}

impl Table {
    pub fn new(text: &str) -> Result<Self> {
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        // Excel may put a line such as `sep=;` first.
        let is_header = |line: &str| line.contains(char::is_alphanumeric) && !line.starts_with("sep=");
        let (header_line, first) = (1..).zip(text.lines()).find(|(_, line)| is_header(line)).context("it is empty")?;
        let count = |separator: &u8| first.bytes().filter(|byte| byte == separator).count();
        let separator = b"\t;,".iter().copied().max_by_key(count).unwrap_or(b',');
        let header = reader(first, separator).into_records().next().transpose()?.unwrap_or_default();
        let header = header.iter().map(str::to_lowercase).collect();
        Ok(Self { header, text, separator, header_line })
    }

    pub fn find(&self, name: &str) -> Result<Option<usize>> {
        let mut columns = (0..).zip(&self.header).filter(|(_, title)| *title == name);
        let found = columns.next().map(|(column, _)| column);
        ensure!(columns.next().is_none(), "line {}: the header has two `{name}` columns", self.header_line);
        Ok(found)
    }

    pub fn column(&self, name: &str) -> Result<usize> {
        self.find(name)?.with_context(|| format!("line {}: the header has no `{name}` column", self.header_line))
    }

    /// Visits each row that is not blank. A row has every named column, and an error is given the row's line.
    pub fn for_each_row(&self, mut visit: impl FnMut(&StringRecord) -> Result<()>) -> Result<()> {
        let columns = self.header.iter().rposition(|title| !title.is_empty()).map_or(0, |last| last + 1);
        for row in reader(&self.text, self.separator).into_records() {
            let row = row?;
            let line = row.position().map_or(0, |position| self.line_of(position));
            if line <= self.header_line || row.iter().all(str::is_empty) {
                continue;
            }
            let fits = row.len() >= columns && row.iter().skip(self.header.len()).all(str::is_empty);
            ensure!(fits, "line {line}: the row has {} fields, but the header has {columns}", row.len());
            visit(&row).with_context(|| format!("line {line}"))?;
        }
        Ok(())
    }

    /// The reader's own position is that of the empty lines before a row.
    fn line_of(&self, position: &csv::Position) -> usize {
        let rest = &self.text.as_bytes()[position.byte() as usize..];
        position.line() as usize + rest.iter().take_while(|&&byte| byte == b'\n').count()
    }
}

fn reader(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true).trim(csv::Trim::All).from_reader(text.as_bytes())
}

/// A finite number, with a decimal point or a decimal comma.
pub fn number(text: &str) -> Option<f64> {
    text.replace(',', ".").parse().ok().filter(|number: &f64| number.is_finite())
}
