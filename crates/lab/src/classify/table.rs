//! CSV as people and spreadsheets write it: any common separator and encoding, compressed or not.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use csv::StringRecord;

/// CSV is held in memory. This much is about ten million flows.
const MOST_BYTES: u64 = 1 << 30;
const PIECE: usize = 4 << 20;
const TOO_LARGE: &str = "a text file may have at most 1 GiB, once unpacked";
const DAMAGED: &str = "its data is damaged or unreadable";

/// A file's bytes, after undoing gzip or zstd.
pub fn unpacked(path: &Path) -> Result<impl BufRead> {
    Ok(BufReader::new(flowcache_io::capture::decompress(File::open(path)?)?))
}

/// A file's text, after undoing gzip or zstd, a byte-order mark and UTF-16.
fn read_text(path: &Path) -> Result<String> {
    ensure!(path.metadata()?.len() <= MOST_BYTES, TOO_LARGE);
    let mut input = unpacked(path)?;
    // In pieces, because one growing vector would take several times the limit before it is reached.
    let mut pieces = Vec::new();
    while !input.fill_buf().context(DAMAGED)?.is_empty() {
        ensure!(pieces.len() < MOST_BYTES as usize / PIECE, TOO_LARGE);
        let mut piece = Vec::with_capacity(PIECE);
        input.by_ref().take(PIECE as u64).read_to_end(&mut piece).context(DAMAGED)?;
        pieces.push(piece);
    }
    let bytes = { pieces }.concat();
    let (text, encoding, is_damaged) = encoding_rs::UTF_8.decode(&bytes);
    let line = || 1 + text.chars().take_while(|&c| c != char::REPLACEMENT_CHARACTER).filter(|&c| c == '\n').count();
    ensure!(!is_damaged, "line {} is not {} text", line(), encoding.name());
    Ok(text.into())
}

/// How many lines of titles or notes may stand above a header that has a `label` column.
const MOST_TITLES: usize = 20;

/// CSV with a header row.
pub struct Table {
    /// In lower case.
    pub header: Vec<String>,
    text: String,
    separator: u8,
    header_line: usize,
}

impl Table {
    /// Hands the file's table to `parse`. An error is given the file's name.
    pub fn read<T>(path: &Path, parse: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let table = read_text(path).and_then(|text| Self::new(&text));
        table.and_then(|table| parse(&table)).with_context(|| format!("cannot read {}", path.display()))
    }

    pub fn new(text: &str) -> Result<Self> {
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        // Excel may put a line such as `sep=;` first.
        let is_header = |line: &str| line.contains(char::is_alphanumeric) && !line.starts_with("sep=");
        let mut lines = (1..).zip(text.lines()).filter(|(_, line)| is_header(line));
        let below_titles = lines.clone().take(MOST_TITLES + 1).find(|(_, line)| names_label(line));
        let (header_line, first) = below_titles.or_else(|| lines.next()).context("it is empty")?;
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

fn names_label(line: &str) -> bool {
    line.split(['\t', ';', ',']).any(|cell| cell.trim().trim_matches('"').eq_ignore_ascii_case("label"))
}

fn reader(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true).trim(csv::Trim::All).from_reader(text.as_bytes())
}

/// A finite number, with a decimal point or a decimal comma.
pub fn number(text: &str) -> Option<f64> {
    text.replace(',', ".").parse().ok().filter(|number: &f64| number.is_finite())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<String> {
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(&file, bytes)?;
        read_text(file.path())
    }

    #[test]
    fn every_encoding_gives_the_same_text_and_damage_is_named_by_its_line() {
        let (text, marked) = ("label\ncafé\n", "\u{feff}label\ncafé\n");
        let [little, big] =
            [u16::to_le_bytes, u16::to_be_bytes].map(|unit| marked.encode_utf16().flat_map(unit).collect::<Vec<_>>());
        for bytes in [text.as_bytes(), marked.as_bytes(), &little, &big] {
            assert_eq!(read(bytes).unwrap(), text);
        }
        assert_eq!(read(b"label\ncaf\xe9\n").unwrap_err().to_string(), "line 2 is not UTF-8 text");
        assert_eq!(read(&[&big[..], &[0xdc, 0]].concat()).unwrap_err().to_string(), "line 3 is not UTF-16BE text");
    }
}
