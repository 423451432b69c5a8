//! Rules and configurations that are very large, past a limit, or saved in odd ways.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use std::net::Ipv4Addr;
use std::process::{Command, Output};

use common::scratch::Scratch;
use common::{FLOWCACHE, failed, succeeded};

const HOOK: &str = "type filter hook forward priority 0;";
const CPU_SECONDS: u32 = 30;

/// Runs `check` under caps on processor time and on memory.
fn check(scratch: &Scratch, mebibytes: u32, arguments: &[&str]) -> Output {
    let script = format!("ulimit -t {CPU_SECONDS} && ulimit -d {} && exec \"$0\" check \"$@\"", mebibytes << 10);
    Command::new("sh").args(["-c", &script, FLOWCACHE]).args(arguments).current_dir(scratch.path("")).output().unwrap()
}

fn check_text(text: &str, mebibytes: u32, flags: &[&str]) -> Output {
    let scratch = Scratch::new();
    scratch.write("rules.nft", text);
    check(&scratch, mebibytes, &[&["rules.nft"], flags].concat())
}

fn lines(count: u32, line: impl Fn(u32) -> String) -> String {
    (0..count).map(|number| line(number) + "\n").collect()
}

fn table(objects: &str, rules: &str) -> String {
    format!("table inet t {{\n{objects}\nchain c {{ {HOOK}\n{rules}\n}}\n}}\n")
}

fn set(count: u32) -> String {
    let elements = lines(count, |number| format!("{},", Ipv4Addr::from(number)));
    table(&format!("set s {{ type ipv4_addr; elements = {{ {elements} }}\n}}"), "ip saddr @s drop")
}

/// At this size, a step that grew with the square of the input would take minutes.
#[test]
fn large_rulesets_of_every_shape_load_within_the_caps() {
    const N: u32 = 150_000;
    let chains = lines(N, |n| format!("chain d{n} {{ }}"));
    let jumps = lines(N, |n| format!("{} : jump d{n},", Ipv4Addr::from(n)));
    let map = format!("{chains}map m {{ type ipv4_addr : verdict; elements = {{ {jumps} }}\n}}");
    let bases = lines(N / 3, |n| format!("chain b{n} {{ {HOOK} ip saddr vmap @m; }}"));
    let shapes = [
        ("rules", table("", &lines(N, |n| format!("ip saddr {} accept", Ipv4Addr::from(n))))),
        ("one line", table("", &"counter;".repeat(N as usize))),
        ("insert", table("", "") + &lines(2 * N, |_| "insert rule inet t c counter".into())),
        ("delete element", set(N) + &lines(N, |n| format!("delete element inet t s {{ {} }}", Ipv4Addr::from(n)))),
        ("delete chain", table(&chains, "") + &lines(N, |n| format!("destroy chain inet t d{}", 2 * n))),
        ("flush table", table(&chains, "") + &lines(N, |_| "flush table inet t".into())),
        ("flush ruleset", lines(N, |n| format!("table ip t{n}\nflush ruleset ip6")) + &table("", "")),
        ("one map", table(&(map + "\n" + &bases), &lines(N / 3, |_| "ip saddr vmap @m".into()))),
        ("fragments", table("", &(lines(N, |_| "ip frag-off & 0x1fff != 0".into()) + "ct state new"))),
    ];
    for (name, text) in shapes {
        let output = check_text(&text, 1500, &[]);
        assert!(output.status.success(), "{name}: {}, {}", output.status, String::from_utf8_lossy(&output.stderr));
    }
}

#[test]
fn what_multiplies_or_nests_too_far_is_refused_within_the_caps() {
    let growing = lines(14, |n| format!("define v{} = {{ $v{n}, $v{n}, $v{n}, $v{n} }}", n + 1));
    let nested = lines(100_000, |n| format!("chain d{n} {{ jump d{}; }}", n + 1));
    let bases = lines(5000, |n| format!("chain b{n} {{ {HOOK} jump long; }}"));
    let cases = [
        (format!("define v0 = 1\n{growing}{}", table("", "ip ttl $v14")), "at most 8000000 values"),
        (format!("define v = {}1", "0".repeat(1 << 20)), "a value may have at most 255 bytes"),
        (table("", &format!("ip saddr {}", "{".repeat(1 << 20))), "nested more than 32 deep"),
        (table("", &"counter ".repeat(1 << 20)), "at most 128 statements"),
        (table(&format!("{nested}chain d100000 {{ }}"), "jump d0"), "chains nest more than 16 deep"),
        (table(&format!("{bases}chain long {{ {} }}", "counter;".repeat(5000)), ""), "over 16777216 rules"),
        ("table t;".repeat(2_000_001), "at most 2000000 rules and commands"),
    ];
    for (text, cause) in cases {
        let message = failed(&check_text(&text, 400, &[]), 1);
        assert!(message.starts_with("error: rules.nft:") && message.contains(cause), "{cause}: {message}");
    }
}

#[test]
fn a_ruleset_that_needs_too_much_memory_is_refused_before_it_takes_it() {
    let wide = lines(50_000, |n| format!("th sport {{ 1, 3, 5, 7 }} th dport {{ 1, 3, 5, {} }} accept", 7 + n));
    let texts = [set(2_000_000), table("", &"counter\n".repeat(1_000_000)), table("", &wide), "\n".repeat(60 << 20)];
    for text in texts {
        let message = failed(&check_text(&text, 500, &["--rule-memory", "256MiB"]), 1);
        assert!(message.contains("needs over 256 MiB of memory; --rule-memory raises"), "{message}");
    }
    failed(&check_text(&set(10_000), 500, &["--rule-memory", "1Mi"]), 1);
    succeeded(&check_text(&set(10_000), 500, &["--rule-memory", "4Mi"]));
}

#[test]
fn endless_and_multiplying_files_are_refused_within_the_caps() {
    let scratch = Scratch::new();
    let refusal = |file: &str| failed(&check(&scratch, 600, &[file]), 1);
    assert!(refusal("/dev/zero").contains("not UTF-8 text"));
    std::os::unix::fs::symlink("/dev/zero", scratch.path("zero.toml")).unwrap();
    assert!(refusal("zero.toml").contains("over 1 MiB"));
    scratch.write("deep.toml", format!("cores = {}", "[".repeat(500_000)));
    assert!(refusal("deep.toml").contains("deep.toml:1:"));
    for level in 0..20 {
        scratch.write(&format!("deep{level}"), format!("include \"deep{}\"", level + 1));
        scratch.write(&format!("wide{level}"), format!("include \"wide{}\"\n", level + 1).repeat(10));
    }
    scratch.write("wide10", "");
    assert!(refusal("deep0").contains("includes nest more than 16 deep"));
    assert!(refusal("wide0").contains("at most 4096 files"));
    scratch.write("comment", format!("#{}", "-".repeat(100 << 20)));
    scratch.write("long", "include \"comment\"\n".repeat(3));
    assert!(refusal("long").contains("at most 256 MiB of text"));
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let rules = table("# Réseau privé", "tcp dport { 22,\n 80 } accept comment \"accès\"\n udp dport 53 accept");
    let config = "# Pare-feu à Genève\n[firewall]\nrules = \"rules.nft\"\nfragment_memory = \"8MiB\"\n\
        [table]\nmax_flows = \"10M\"\n[timeouts]\nudp = \"30s\"\n";
    let ways: [fn(&str) -> Vec<u8>; 5] = [
        |text| text.into(),
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| text.replace(' ', "\t").into(),
        |text| text.trim_end().into(),
        // Latin-1.
        |text| text.chars().map(|letter| letter as u8).collect(),
    ];
    let scratch = Scratch::new();
    for saved in ways {
        scratch.write("rules.nft", saved(&rules));
        scratch.write("c.toml", saved(config));
        assert_eq!(
            succeeded(&scratch.run(&["check", "c.toml"])),
            "rules.nft: ok, 2 rules under 1 base chain\nc.toml: ok\n"
        );
    }
}

#[test]
fn a_misspelt_word_gets_a_suggestion() {
    let scratch = Scratch::new();
    let cases = [
        ("c.toml", "[firewal]".into(), "firewall"),
        ("c.toml", "[table]\nmax-flows = 9".into(), "max_flows"),
        ("c.toml", "[classifier.chatcache]\nexpirey = 9".into(), "expiry"),
        ("c.toml", "[firewall]\nnon_ip = \"dorp\"".into(), "drop"),
        ("r.nft", table("", "tcp dport 22 acept"), "accept"),
        ("r.nft", table("", "tcp dprot 22"), "dport"),
        ("r.nft", table("", "ct state establised"), "established"),
        ("r.nft", "table t { chain c { type filter hook froward priority 0; }; }".into(), "forward"),
        ("r.nft", "table t { set s { type ipv4_addr; flags intervall; }; }".into(), "interval"),
    ];
    for (file, text, meant) in cases {
        scratch.write(file, text);
        let message = failed(&scratch.run(&["check", file]), 1);
        assert!(message.contains(&format!("did you mean `{meant}`?")), "{message}");
    }
}
