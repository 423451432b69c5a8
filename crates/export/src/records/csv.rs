//! Flow records as CSV, one to a line. `docs/reference/exports.md` lists the columns.

use chrono::Utc;
use flowcache_base::text::printable;

use super::lines::Format;
use super::row::{Dialect, Row};
use super::times::Times;
use super::{Names, columns};
use crate::inspections::InspectedRecord;

pub struct Csv {
    names: Names,
    times: Times,
}

impl Csv {
    pub fn new(names: Names) -> Self {
        Self { names, times: Times::default() }
    }
}

impl Dialect for Csv {
    const SEPARATOR: u8 = b',';
    const NO_NUMBER: &'static str = "";

    /// A spreadsheet runs a cell that starts like a formula, even a quoted one, unless an apostrophe
    /// comes first. One that splits at semicolons sees a cell start after each of those too.
    fn quote(text: &str) -> String {
        let defuse = |part: &str| {
            let is_formula = part.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@']);
            format!("{}{part}", if is_formula { "'" } else { "" })
        };
        let text = printable(text).split(';').map(defuse).collect::<Vec<_>>().join(";");
        if text.contains([',', '"', ';']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
    }
}

impl Format for Csv {
    type Item = InspectedRecord;

    const KIND: &'static str = "csv";

    fn header(&self) -> String {
        columns::after("start,end") + "\n"
    }

    fn encode(&mut self, record: &InspectedRecord, text: &mut Vec<u8>) {
        let mut row = Row::<Self>::new(text);
        for time in [record.start, record.end] {
            let mut cell = self.times.text(time, &Utc);
            cell[Times::ZONE] = b'Z';
            row.plain(&cell[..=Times::ZONE]);
        }
        row.finish(record, &mut self.names);
    }

    /// The header has shown that the file is ours.
    fn is_torn(_: &[u8]) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use flowcache_classify::{Classes, Label, Source};
    use flowcache_engine::Record;
    use flowcache_packet::build;

    use super::*;
    use crate::records::tests::{inspected, record, translated};

    #[test]
    fn a_row_has_a_cell_for_each_column() {
        let mut csv = Csv::new(Names::new(Classes::new(&["a,\"b\"\n".into()]), Default::default(), false));
        let mut text = csv.header().into_bytes();
        let app = Some(Label { class: 0, source: Source::Model });
        let tcp = record(&build::tagged(&build::tcp("5.6.7.8:3344", "1.2.3.4:1122", 2, 0, 0, 0), 20));
        csv.encode(&Record { app, tcp_flags: [2, 18], ..tcp }.into(), &mut text);
        csv.encode(&record(&build::icmp("2001:db8::1", "2001:db8::2", 128, 7, &[])).into(), &mut text);
        csv.encode(
            &inspected(Record { translated: translated(["203.0.113.1:61000", "10.0.0.2:80"]), ..tcp }),
            &mut text,
        );
        let rows: Vec<_> = ::csv::Reader::from_reader(&text[..]).into_records().map(Result::unwrap).collect();
        assert_eq!(
            rows[0].iter().collect::<Vec<_>>().join("|"),
            "1970-01-01T00:00:09.999999Z|1970-01-01T00:00:12.000000Z|2251799813685247|20||||4|TCP|5.6.7.8|3344|1.2.3.4|\
             1122|||3|2|18446744073709551615|200|new|shutdown|2|18|none||a,\"b\"\u{fffd}|model||||||\
             1:wCb3OG7yAFWelaUydu0D+125CLM=||||||||||||"
        );
        assert!(rows[1].iter().collect::<Vec<_>>().join("|").contains("|6|IPv6-ICMP|2001:db8::1||2001:db8::2||128|0|"));
        assert!(
            rows[2]
                .iter()
                .collect::<Vec<_>>()
                .join("|")
                .ends_with("CLM=|203.0.113.1|61000|10.0.0.2|80|'=a\",b|TLS 1.3|h2,http/1.1|t13d_a_b||0|3|1")
        );
    }

    #[test]
    fn formulas_stay_text() {
        for (text, cell) in [
            ("=1+1", "'=1+1"),
            (" -2", "' -2"),
            ("@SUM(A1,A2)", "\"'@SUM(A1,A2)\""),
            ("\t=1", "\u{fffd}=1"),
            ("x;+1", "\"x;'+1\""),
            ("a-b", "a-b"),
        ] {
            assert_eq!(Csv::quote(text), cell);
        }
    }
}
