//! `flowcache report`, and its page in a real browser.

use std::process::Command;

use serde_json::{Value, json};

use crate::common::process::Background;
use crate::common::scratch::{SAMPLE, Scratch};
use crate::common::{failed, has_programs, succeeded};
use crate::{HOSTILE, RULES, scratch_with_rules};

/// Shows each page in a frame as narrow as a phone, and writes down what the browser made of it.
const PROBE: &str = r#"<!doctype html><meta charset="utf-8"><pre></pre>
<iframe src="one.html" width="360"></iframe><iframe src="two.html" width="360"></iframe>
<script>onload = () => document.querySelector("pre").textContent = encodeURIComponent(JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
    title: page.title,
    text: page.body.innerText,
    foreign: page.querySelectorAll("img, script, link, [src], [href], [onerror]").length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    lineWidths: [...page.querySelectorAll("path:not(.lone)")].map(line => line.getBoundingClientRect().width),
  }))))</script>"#;

fn in_chromium(scratch: &Scratch) -> Vec<Value> {
    scratch.write("probe.html", PROBE);
    let mut chromium = Command::new("chromium");
    chromium.args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]);
    chromium.args(["--disable-background-networking", "--disable-component-update"]);
    chromium.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}", scratch.path("profile")));
    chromium.args(["--allow-file-access-from-files", "--dump-dom", &format!("file://{}", scratch.path("probe.html"))]);
    let dom = succeeded(&Background::start(&mut chromium).finish());
    let encoded = dom.split_once("<pre>").and_then(|(_, rest)| rest.split_once("</pre>")).unwrap().0;
    let decode = |part: &str| [&[u8::from_str_radix(&part[..2], 16).unwrap()], &part.as_bytes()[2..]].concat();
    serde_json::from_slice(&encoded.split('%').skip(1).flat_map(decode).collect::<Vec<_>>()).unwrap()
}

/// Makes every text in a recording hostile.
fn poison(value: &mut Value) {
    match value {
        Value::String(text) if text != "flowcache-run" => *text += HOSTILE,
        Value::Array(elements) => elements.iter_mut().for_each(poison),
        Value::Object(fields) => fields.values_mut().for_each(poison),
        _ => {}
    }
}

#[test]
fn a_browser_draws_the_page_and_hostile_text_stays_text() {
    if !has_programs(&["chromium"]) {
        return;
    }
    let scratch = scratch_with_rules();
    let summary = scratch.replay(&[SAMPLE, "--rules", RULES, "--record", HOSTILE]);
    scratch.replay(&[SAMPLE, "--workers", "2", "--record", "other"]);
    let mut other: Value = scratch.read("other").parse().unwrap();
    poison(&mut other);
    other["histograms"][format!("tag{HOSTILE}")] = other["histograms"]["all"].clone();
    other["summary"]["drops"][format!("cause{HOSTILE}")] = json!(1);
    scratch.write("other", other.to_string());
    succeeded(&scratch.run(&["report", HOSTILE, "--out", "one.html"]));
    succeeded(&scratch.run(&["report", HOSTILE, "other", "--out", "two.html"]));

    let pages = in_chromium(&scratch);
    let shows = |page: usize, text: &str| {
        let shown = pages[page]["text"].as_str().unwrap();
        assert!(shown.contains(text), "{text} is not in {shown}");
    };
    for (index, page) in pages.iter().enumerate() {
        assert!(page["foreign"] == 0 && page["overflow"] == 0, "{page}");
        assert!(page["title"].as_str().unwrap().contains(HOSTILE));
        let widths = page["lineWidths"].as_array().unwrap();
        assert!(widths.iter().filter(|width| width.as_f64() > Some(100.0)).count() >= 8, "{widths:?}");
        let headings = ["By percentile", "Over time", "Flow cache hit rate", "Drop rate", "Conversations"];
        headings.into_iter().chain([RULES, "3,640", &format!("t c · {HOSTILE}")]).for_each(|text| shows(index, text));
    }
    shows(0, &format!("Dropped\n\n{}", summary["dropped"]));
    shows(1, &format!("−{}", summary["dropped"]));
    for poisoned in [summary["apps"][0]["label"].as_str().unwrap(), "192.0.2.10", "perceptron", "tag", "cause"] {
        shows(1, &format!("{poisoned}{HOSTILE}"));
    }
}

#[test]
fn every_file_with_figures_gives_the_parts_that_it_has() {
    let scratch = Scratch::new();
    let summary = scratch.replay(&[SAMPLE, "--histogram", "hgrm", "--histogram-log", "hlog", "--record", "run"]);
    scratch.write("summary", format!("{summary:#}"));
    let parts = ["By percentile", ">Over time", "Applications", "Conversations"];
    for (file, expected) in [
        ("hgrm", [true, false, false, false]),
        ("hlog", [true, true, false, false]),
        ("summary", [true, false, true, false]),
        ("run", [true; 4]),
        (SAMPLE, [true; 4]),
    ] {
        let page = succeeded(&scratch.run(&["report", file, "--out", "-"]));
        assert_eq!(parts.map(|part| page.contains(part)), expected, "{file}");
        assert!(page.contains(">3,640<") && !page.contains("NaN"), "{file}");
        assert!(succeeded(&scratch.run(&["report", file, "run", "--out", "-"])).contains(">same<"), "{file}");
        if file != SAMPLE {
            scratch.write(file, format!("\u{feff}{}", scratch.read(file).trim_end().replace('\n', "\r\n")));
            assert_eq!(succeeded(&scratch.run(&["report", file, "--out", "-"])), page, "{file}");
        }
    }
}

#[test]
fn any_other_file_is_refused_with_its_cause_and_the_earlier_page_stays() {
    let scratch = Scratch::new();
    scratch.replay(&[SAMPLE, "--flows", "flows", "--record", "run"]);
    scratch.write("report.html", "earlier");
    let run = scratch.read("run");
    for (contents, cause) in [
        (scratch.read("flows"), "flow records, which have no latencies; make a recording with"),
        (String::new(), "it is empty"),
        ("table inet t {}".into(), "it is not a recording"),
        ("{}".into(), "it is JSON, but not a recording"),
        (run[..run.len() / 2].into(), "its JSON is damaged: EOF"),
        (run.repeat(2), "more than one run"),
        (run.replacen("\"version\":1", "\"version\":2", 1), "version 2"),
        ("#[StartTime: 1.0]\n0.0,1.0,0.0,HISTFAAA\n".into(), "line 2: its histogram is damaged"),
    ] {
        scratch.write("input", contents);
        let message = failed(&scratch.run(&["report", "input"]), 1);
        assert!(message.contains("cannot report on input: ") && message.contains(cause), "{message}");
    }
    assert!(failed(&scratch.run(&["report", "."]), 1).contains("it is a folder"));
    assert!(failed(&scratch.run(&["report", "run", "page.html"]), 2).contains("--out"));
    assert_eq!(scratch.read("report.html"), "earlier");
}

#[test]
fn no_number_in_a_recording_makes_the_report_panic() {
    fn scramble(value: &mut Value, random: &mut fastrand::Rng) {
        match value {
            Value::Number(number) if random.u8(..8) == 0 => match number.is_f64() {
                true => *value = json!(random.choice([0.0, -1.0, 5e-324, 1e308, -1e308])),
                false => *value = json!(random.choice([0, 1, u64::MAX])),
            },
            Value::Array(elements) => elements.iter_mut().for_each(|value| scramble(value, random)),
            Value::Object(fields) => fields.values_mut().for_each(|value| scramble(value, random)),
            _ => {}
        }
    }
    let scratch = scratch_with_rules();
    scratch.replay(&[SAMPLE, "--rules", RULES, "--record", "run"]);
    for seed in 0..20 {
        let mut recording: Value = scratch.read("run").parse().unwrap();
        scramble(&mut recording, &mut fastrand::Rng::with_seed(seed));
        recording["version"] = json!(1);
        scratch.write("odd", recording.to_string());
        assert!(!succeeded(&scratch.run(&["report", "odd", "run", "--out", "-"])).contains("NaN"), "seed {seed}");
    }
}
