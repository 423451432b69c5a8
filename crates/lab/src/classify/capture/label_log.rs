//! Labels from another tool's log: Suricata's EVE, or Zeek's conn.log as text or JSON.

use std::io::{BufRead, BufReader, Read};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use ahash::HashMap;
use anyhow::{Context, Result, ensure};
use chrono::DateTime;
use encoding_rs_io::DecodeReaderBytes;
use flowcache_packet::SECOND;
use flowcache_packet::protocol::{SCTP, TCP, UDP};
use log::warn;
use serde_json::Value;

use super::Flow;
use crate::classify::table;

/// What both tools write where they do not know.
const NO_LABEL: [&str; 5] = ["", "-", "(empty)", "failed", "unknown"];

const LONGEST_LINE: u64 = 16 << 20;

/// A tool's names for the fields of a record.
struct Dialect {
    addresses: [&'static str; 2],
    ports: [&'static str; 2],
    /// The first that is present counts.
    times: &'static [&'static str],
    label: &'static str,
}

const DIALECTS: [Dialect; 2] = [
    Dialect {
        addresses: ["src_ip", "dest_ip"],
        ports: ["src_port", "dest_port"],
        times: &["flow.start", "timestamp"],
        label: "app_proto",
    },
    Dialect {
        addresses: ["id.orig_h", "id.resp_h"],
        ports: ["id.orig_p", "id.resp_p"],
        times: &["ts"],
        label: "service",
    },
];

/// A protocol, and two ends in ascending order.
type Conversation = (u8, [SocketAddr; 2]);

fn conversation(protocol: u8, mut ends: [SocketAddr; 2]) -> Conversation {
    ends.sort();
    (protocol, ends)
}

/// For each conversation, the time in seconds and the label of its records.
#[derive(Debug, Default, PartialEq)]
pub struct Log(HashMap<Conversation, Vec<(f64, String)>>);

impl Log {
    /// `field` replaces `app_proto` or `service` as the label. Dots lead into objects, as in `tls.sni`.
    pub fn read(path: &Path, field: Option<&str>) -> Result<Self> {
        let log = table::unpacked(path).and_then(|input| Self::parse(input, field));
        log.with_context(|| format!("cannot read {}", path.display()))
    }

    /// Reads line by line, as a day's log may be larger than memory.
    fn parse(input: impl Read, field: Option<&str>) -> Result<Self> {
        let mut input = BufReader::new(DecodeReaderBytes::new(input));
        let (mut log, mut columns, mut bytes) = (Self::default(), Vec::new(), Vec::new());
        for number in 1_u64.. {
            bytes.clear();
            let length = input.by_ref().take(LONGEST_LINE + 1).read_until(b'\n', &mut bytes)?;
            ensure!(length as u64 <= LONGEST_LINE, "line {number}: it has more than 16 MiB");
            let text = String::from_utf8_lossy(&bytes);
            let line = text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
            if length == 0 {
                break;
            } else if let Some(names) = line.strip_prefix("#fields\t") {
                columns = names.trim_end().split('\t').map(String::from).collect();
            } else if !line.starts_with('#') && !line.trim().is_empty() {
                match record(line, &columns) {
                    // The tool may still be writing its log.
                    Err(_) if !text.ends_with('\n') && !log.0.is_empty() => {
                        warn!("the log's last line, {number}, is cut short and was left out")
                    }
                    record => record.and_then(|record| log.add(&record, field)).context(format!("line {number}"))?,
                }
            }
        }
        let wanted = field.unwrap_or("app_proto` or `service");
        ensure!(!log.0.is_empty(), "no record of a flow has a value for `{wanted}`");
        Ok(log)
    }

    /// Passes over records that are not about a flow with ports, or have no label.
    fn add(&mut self, record: &Value, field: Option<&str>) -> Result<()> {
        let Some(dialect) = DIALECTS.iter().find(|dialect| get(record, dialect.addresses[0]).is_some()) else {
            return Ok(());
        };
        let label = get(record, field.unwrap_or(dialect.label)).filter(|label| !NO_LABEL.contains(&label.as_str()));
        let label = if field.is_none() { label.map(|names| in_order(&names)) } else { label };
        // Zeek's quic.log, ssl.log, http.log and ssh.log name no protocol.
        let implied = if get(record, "client_initial_dcid").is_some() { "udp" } else { "tcp" };
        let protocol = get(record, "proto").map_or(implied.into(), |name| name.to_lowercase());
        let protocol = [("tcp", TCP), ("udp", UDP), ("sctp", SCTP)].into_iter().find(|&(name, _)| name == protocol);
        let (Some(label), Some((_, protocol))) = (label, protocol) else { return Ok(()) };
        let end = |index: usize| -> Result<SocketAddr> {
            Ok((parsed::<IpAddr>(record, dialect.addresses[index])?, parsed(record, dialect.ports[index])?).into())
        };
        let time = dialect.times.iter().find_map(|name| get(record, name));
        let time = time.map(|text| seconds(&text).with_context(|| format!("`{text}` is not a time"))).transpose()?;
        self.0.entry(conversation(protocol, [end(0)?, end(1)?])).or_default().push((time.unwrap_or(0.0), label));
        Ok(())
    }

    /// Ports are used again, so the record nearest in time decides.
    pub fn label(&self, flow: &Flow) -> Option<&str> {
        let apart = |time: f64| (time - flow.start as f64 / SECOND as f64).abs();
        let records = self.0.get(&conversation(flow.protocol, flow.ends))?;
        records.iter().min_by(|a, b| apart(a.0).total_cmp(&apart(b.0))).map(|(_, label)| label.as_str())
    }
}

/// Zeek's `service` is a set, so `quic,ssl` and `ssl,quic` are one label.
fn in_order(names: &str) -> String {
    let mut names: Vec<_> = names.split(',').collect();
    names.sort_unstable();
    names.join(",")
}

fn record(line: &str, columns: &[String]) -> Result<Value> {
    if columns.is_empty() {
        return serde_json::from_str(line).context("it is not JSON, and no #fields line of Zeek's comes before it");
    }
    let (count, expected) = (line.split('\t').count(), columns.len());
    ensure!(count == expected, "it has {count} fields, but #fields names {expected}");
    Ok(columns.iter().map(String::as_str).zip(line.split('\t')).collect())
}

fn get(record: &Value, name: &str) -> Option<String> {
    match record.get(name).or_else(|| name.split('.').try_fold(record, |value, part| value.get(part)))? {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

fn parsed<T: std::str::FromStr>(record: &Value, name: &str) -> Result<T> {
    let text = get(record, name).with_context(|| format!("it has no `{name}`"))?;
    text.parse().ok().with_context(|| format!("`{text}` is not a valid {name}"))
}

fn seconds(text: &str) -> Option<f64> {
    let dated = || DateTime::parse_from_str(text, "%Y-%m-%dT%H:%M:%S%.f%#z").ok();
    table::number(text).or_else(|| Some(dated()?.timestamp_micros() as f64 / 1e6))
}

#[cfg(test)]
mod tests {
    use super::*;

    const EVE: &str = r#"{"event_type":"stats"}
{"src_ip":"10.0.0.2","src_port":9,"dest_ip":"10.0.0.1","dest_port":80,"proto":"TCP","app_proto":"http","flow":{"start":"1970-01-01T01:00:02.500000+0100"},"http":{"hostname":"a"}}
{"src_ip":"10.0.0.2","src_port":8,"dest_ip":"10.0.0.1","dest_port":80,"proto":"TCP","app_proto":"failed"}"#;
    const ZEEK: &str = "#separator \\x09\n#fields\tts\tid.orig_h\tid.orig_p\tid.resp_h\tid.resp_p\tproto\tservice\r\n\
        2.5\t10.0.0.1\t80\t10.0.0.2\t9\ttcp\thttp\r\n3\t10.0.0.1\t80\t10.0.0.2\t8\ttcp\t-\n#close\n";
    const ZEEK_JSON: &str = r#"{"ts":"1970-01-01T00:00:02.5Z","id.orig_h":"10.0.0.2","id.orig_p":9,"id.resp_h":"10.0.0.1","id.resp_p":80,"proto":"tcp","service":"http"}"#;

    #[test]
    fn all_dialects_read_alike() {
        let ends = ["10.0.0.1:80", "10.0.0.2:9"].map(|end| end.parse().unwrap());
        let only = |label: &str| Log([((TCP, ends), vec![(2.5, label.into())])].into_iter().collect());
        for text in [EVE, ZEEK, ZEEK_JSON] {
            assert_eq!(Log::parse(text.as_bytes(), None).unwrap(), only("http"));
        }
        assert_eq!(Log::parse(EVE.as_bytes(), Some("http.hostname")).unwrap(), only("a"));
        let utf16: Vec<u8> = format!("\u{feff}{ZEEK}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(Log::parse(&utf16[..], None).unwrap(), only("http"));
        for (text, label) in [
            (format!("\u{feff}{EVE}\n{{\"timestamp\":\"19"), "http"),
            (ZEEK.replace("http", "ssl,quic"), "quic,ssl"),
            (ZEEK.replace("\tproto", "").replace("\ttcp", ""), "http"),
        ] {
            assert_eq!(Log::parse(text.as_bytes(), None).unwrap(), only(label));
        }
    }

    #[test]
    fn zeeks_quic_log_is_about_udp() {
        let text = "#fields\tts\tid.orig_h\tid.orig_p\tid.resp_h\tid.resp_p\tclient_initial_dcid\tserver_name\n\
            2.5\t10.0.0.1\t9\t10.0.0.2\t443\t95412c47\texample.org\n";
        let ends = ["10.0.0.1:9", "10.0.0.2:443"].map(|end| end.parse().unwrap());
        let log = Log::parse(text.as_bytes(), Some("server_name")).unwrap();
        assert_eq!(log.0[&(UDP, ends)], [(2.5, "example.org".into())]);
    }

    #[test]
    fn a_bad_record_is_named_by_its_line() {
        for (text, message) in [
            (EVE.replace("10.0.0.2", "10.0.0"), "line 2: `10.0.0` is not a valid src_ip"),
            (EVE.replace("\"stats\"}", ""), "line 1: it is not JSON"),
            (ZEEK.replace("\ttcp\t-", ""), "line 4: it has 5 fields"),
            (ZEEK.replace("2.5", "noon"), "line 3: `noon` is not a time"),
            (ZEEK.replace("http", "-"), "no record of a flow has a value for `app_proto` or `service`"),
        ] {
            let error = format!("{:#}", Log::parse(text.as_bytes(), None).unwrap_err());
            assert!(error.starts_with(message), "{error}");
        }
    }
}
