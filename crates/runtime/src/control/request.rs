//! What a client may ask: one JSON object to a line. `docs/reference/control.md` describes the protocol.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

pub const VERSION: u64 = 1;
/// The longest line, which has room for a million IPv6 prefixes.
pub const MAX_REQUEST: usize = 64 << 20;
/// A worker runs the filter on every flow, between its bursts.
pub const MAX_FILTER: usize = 4096;
pub const MAX_FLOWS: usize = 100_000;
pub const DEFAULT_FLOWS: usize = 20;
/// Bytes outside strings. Parsed, each could take dozens.
const MAX_STRUCTURE: usize = 4096;
const MAX_ERROR: usize = 400;

/// Variants without fields have braces, so that a stray field is an error there too.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
pub enum Request {
    Stats {
        #[serde(default)]
        text: bool,
    },
    Flows {
        filter: Option<String>,
        #[serde(default)]
        sort: Sort,
        limit: Option<usize>,
    },
    Kill {
        filter: String,
    },
    Reload {
        file: Option<PathBuf>,
        rollback_after_ms: Option<u64>,
        #[serde(default)]
        reset_sets: bool,
    },
    Confirm {},
    Model {
        file: Option<PathBuf>,
    },
    Snapshot {
        file: Option<PathBuf>,
    },
    Sets {},
    ListSet {
        set: String,
    },
    AddElements(Elements),
    DeleteElements(Elements),
    FlushSet {
        set: String,
    },
    Top {
        #[serde(default)]
        sort: Sort,
    },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Elements {
    pub set: String,
    /// As nftables writes them, with commas or line ends between.
    pub elements: String,
    /// What errors call the text, such as its file's name.
    pub source: Option<String>,
}

/// What puts a flow first. The greatest leads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Sort {
    #[default]
    Bytes,
    Packets,
    Rate,
    Age,
    Drops,
}

impl Request {
    pub fn parse(line: &[u8]) -> Result<Self, String> {
        if line.len() > MAX_REQUEST {
            return Err(too_long());
        }
        if structure_len(line) > MAX_STRUCTURE {
            return Err(format!("a request may have at most {MAX_STRUCTURE} bytes outside its strings"));
        }
        let brief = |error: serde_json::Error| error.to_string().chars().take(MAX_ERROR).collect::<String>();
        let mut fields: Map<String, Value> =
            serde_json::from_slice(line).map_err(|error| format!("a request is a JSON object: {}", brief(error)))?;
        if fields.remove("version").and_then(|version| version.as_u64()) != Some(VERSION) {
            return Err(format!("this flowcache speaks version {VERSION}, so a request needs \"version\": {VERSION}"));
        }
        let request: Self = serde_json::from_value(fields.into()).map_err(brief)?;
        request.check_limits().map(|()| request)
    }

    fn check_limits(&self) -> Result<(), String> {
        match self {
            Self::Flows { filter: Some(filter), .. } | Self::Kill { filter } if filter.len() > MAX_FILTER => {
                Err(format!("a filter may have at most {MAX_FILTER} bytes"))
            }
            Self::Flows { limit: Some(limit), .. } if *limit > MAX_FLOWS => {
                Err(format!("at most {MAX_FLOWS} flows can be listed at once"))
            }
            _ => Ok(()),
        }
    }

    /// With its line end.
    pub fn to_line(&self) -> serde_json::Result<Vec<u8>> {
        #[derive(Serialize)]
        struct Versioned<'a> {
            version: u64,
            #[serde(flatten)]
            request: &'a Request,
        }
        let mut line = serde_json::to_vec(&Versioned { version: VERSION, request: self })?;
        line.push(b'\n');
        Ok(line)
    }
}

pub fn too_long() -> String {
    format!("a request may have at most {} MiB", MAX_REQUEST >> 20)
}

fn structure_len(line: &[u8]) -> usize {
    let (mut len, mut is_quoted, mut is_escaped) = (0, false, false);
    for &byte in line {
        len += usize::from(!is_quoted);
        is_quoted ^= byte == b'"' && !is_escaped;
        is_escaped = is_quoted && byte == b'\\' && !is_escaped;
    }
    len
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_survives_the_wire() {
        let elements = "\"a\\\",\n".repeat(MAX_STRUCTURE);
        for request in [
            Request::Confirm {},
            Request::Flows { filter: Some("tcp".into()), sort: Sort::Age, limit: Some(MAX_FLOWS) },
            Request::AddElements(Elements { set: "s".into(), elements, source: None }),
        ] {
            assert_eq!(Request::parse(&request.to_line().unwrap()), Ok(request));
        }
    }

    #[test]
    fn mistakes_are_named_briefly() {
        let with = |rest: &str| format!(r#"{{"version":1,{rest}}}"#);
        for (line, cause) in [
            ("stats".into(), "JSON object"),
            (r#"{"command":"stats"}"#.into(), "version 1"),
            (r#"{"version":2,"command":"stats"}"#.into(), "version 1"),
            (with(&format!(r#""command":"{}""#, "x".repeat(9999))), "unknown variant"),
            (with(r#""command":"confirm","now":true"#), "`now`"),
            (with(r#""command":"kill""#), "`filter`"),
            (with(&format!(r#""command":"kill","filter":"{}""#, "tcp ".repeat(1025))), "4096 bytes"),
            (with(r#""command":"flows","limit":100001"#), "100000 flows"),
            (with(&format!(r#""x":[{}0]"#, "0,".repeat(3000))), "outside its strings"),
        ] {
            let error = Request::parse(line.as_bytes()).unwrap_err();
            assert!(error.contains(cause) && error.len() < 500, "{cause}: {error}");
        }
    }
}
