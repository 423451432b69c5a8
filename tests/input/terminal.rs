//! What reaches a terminal: no control from a user's text, and no log over the result.

use std::process::{Command, Output};

use crate::common::scratch::Scratch;
use crate::common::{FLOWCACHE, has_programs, json, json_lines, succeeded};
use crate::frames::{self, timed, udp};

/// C0 and C1 controls, and marks that reorder a line.
const CONTROLS: &str = "\x1b\x07\x08\x7f\u{9b}\u{202e}\u{2066}\u{200f}";

#[track_caller]
fn assert_clean(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    assert!(!text.contains(|letter| CONTROLS.contains(letter)), "{text:?}");
}

/// Words are split at spaces, and `@` stands for the controls.
#[track_caller]
fn run(scratch: &Scratch, line: &str) -> Output {
    let output = scratch.run(&line.replace('@', CONTROLS).split(' ').collect::<Vec<_>>());
    assert_clean(&output.stdout);
    assert_clean(&output.stderr);
    output
}

fn rules(statement: &str) -> String {
    format!("table inet t {{\nchain c {{\ntype filter hook forward priority 0\n{statement}\n}}\n}}\n")
}

#[test]
fn labels_are_printable_and_aligned_and_json_keeps_them() {
    let (scratch, label) = (Scratch::new(), format!("a{CONTROLS}\nb"));
    scratch.write("flows.csv", format!("label,sizes\n{}", format!("\"{label}\",100\nplain,900\n").repeat(100)));
    for line in ["train flows.csv --epochs 3 --out m@.onnx", "eval flows.csv --model m@.onnx"] {
        let text = succeeded(&run(&scratch, line));
        let table = text.lines().skip_while(|line| !line.starts_with("Class")).take_while(|line| !line.is_empty());
        let widths: Vec<_> = table.map(|line| line.chars().count()).collect();
        assert_eq!(widths, [widths[0]; 3], "{text}");
        let score = json(&run(&scratch, &format!("{line} --json")));
        assert!(score["classes"].as_array().unwrap().iter().any(|class| class["label"] == label), "{score}");
    }
    succeeded(&run(&scratch, "eval flows.csv"));
}

#[test]
fn names_comments_and_prefixes_are_printable_in_every_output() {
    let (scratch, name) = (Scratch::new(), format!("r{CONTROLS}.nft"));
    scratch.write(&name, rules(&format!("log prefix \"{CONTROLS}\" accept comment \"{CONTROLS}\"")));
    scratch.write(&format!("c{CONTROLS}.pcap"), frames::pcap(&frames::sample()[..200]));
    let replay = "replay c@.pcap --rules r@.nft --explain all --flows f@.json --csv f@.csv --record run@.json";
    for line in [replay, "check r@.nft", "report run@.json --out r@.html", "sim cache c@.pcap --svg s@.svg"] {
        succeeded(&run(&scratch, line));
    }
    scratch.write("two\nlines.nft", rules("accept"));
    assert!(succeeded(&run(&scratch, "check two\nlines.nft")).starts_with("two\u{fffd}lines.nft: ok"));
    for file in ["f@.json", "f@.csv", "run@.json", "r@.html", "s@.svg"] {
        assert_clean(scratch.read(&file.replace('@', CONTROLS)).as_bytes());
    }
    assert_eq!(json(&run(&scratch, &format!("{replay} --json")))["firewall"]["rules"][0]["comment"], CONTROLS);
    assert_eq!(json_lines(scratch.path(&format!("f{CONTROLS}.json")))[0]["firewall"]["rule"]["file"], name);
    for line in ["replay absent@", "replay --workers @", "@", "check c@.pcap", "ctl stats --control s@"] {
        let output = run(&scratch, line);
        assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains('\u{fffd}'), "{line}");
    }
}

#[test]
fn only_a_log_that_nobody_asked_for_is_cut_short_and_only_on_a_terminal() {
    if !has_programs(&["script"]) {
        return;
    }
    let scratch = Scratch::new();
    scratch.write("in.pcap", frames::pcap(&timed((0..50).map(|port| udp(["10.0.0.1", "10.0.0.2"], [port, 53], &[])))));
    scratch.write("rules.nft", rules("log prefix \"seen \""));
    let on_terminal = |flags: &str| {
        let line = format!("\"$FLOWCACHE\" replay in.pcap --rules rules.nft {flags}");
        let mut script = Command::new("script");
        script.args(["-qec", &line, "/dev/null"]).env("FLOWCACHE", FLOWCACHE).current_dir(scratch.path(""));
        succeeded(&script.output().unwrap())
    };
    let screen = on_terminal("");
    assert_eq!(screen.matches("seen udp").count(), 10, "{screen}");
    assert!(
        screen.contains("--log FILE") && screen.contains("50  to standard error, at most the first 10"),
        "{screen}"
    );
    for flags in ["--log -", "2>&1 | cat"] {
        assert_eq!(on_terminal(flags).matches("seen udp").count(), 50, "{flags}");
    }
}
