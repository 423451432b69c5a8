//! Watching a run: latency files, recordings, the report and the metrics, each with its real reader.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

#[path = "../common/mod.rs"]
mod common;
mod histograms;
mod http;
#[cfg(feature = "dpdk")]
mod live;
mod recording;
mod report;

use common::scratch::Scratch;

/// Markup, quoting and an escape sequence, in a form that a file may be named by.
const HOSTILE: &str = "<img src=x onerror=alert(1)>'&amp;\\n{a}";
/// Drops UDP, under a hostile comment.
const RULES: &str = "<img src=x>\"\\.nft";

fn scratch_with_rules() -> Scratch {
    let scratch = Scratch::new();
    let chain = "type filter hook forward priority 0; policy accept";
    let rule = format!("meta l4proto udp counter drop comment \"{HOSTILE}\"");
    scratch.write(RULES, format!("table inet t {{\n chain c {{\n {chain}\n {rule}\n }}\n}}\n"));
    scratch
}
