//! Every error is listed, and none that only follows from another.

use super::*;
use crate::MAX_ERRORS;

/// The lines that are marked `#!` must be those that get an error, once each.
#[track_caller]
fn assert_marked(files: &[(&str, &str)]) {
    let message = load_files(files, &context()).err().expect("it should be refused").to_string();
    let places = message.lines().filter(|line| !line.starts_with(' ')).map(|line| line.trim_start_matches("error: "));
    let found: Vec<_> = places.map(|line| line.split(':').take(2).collect::<Vec<_>>().join(":")).collect();
    let marked = files.iter().flat_map(|(name, text)| {
        text.lines().zip(1..).filter(|(line, _)| line.ends_with("#!")).map(move |(_, line)| format!("{name}:{line}"))
    });
    assert_eq!(found, marked.collect::<Vec<_>>(), "{message}");
}

#[track_caller]
fn assert_marked_in(text: &str) {
    assert_marked(&[("/r/main.nft", text)]);
}

#[test]
fn errors_of_every_stage_are_listed_in_the_order_of_the_text() {
    assert_marked_in(
        r#"table inet t {
            set overlapping { type inet_service; flags interval; elements = { 1-9, 5-20 }; } #!
            set hosts { type ipv4_addr; elements = { 10.0.0.1,
                10.0.0.256, #!
                10.0.0.3,
                10.0.0.x }; } #!
            chain c { type filter hook forward priority 0
                tcp dport htps accept #!
                osf name x accept #!
                jump nowhere #!
                jump nowhere #!
                tcp dport @hosts accept #!
                tcp dport { 22, 80 443, #!
                    8080 } accept
                log prefix "open; quote accept #!
                ip saddr $NONE drop #!
                ip daddr $NONE drop #!
                jump { tcp dprot 1; } #!
                iifname eth9 accept #!
                jump round
            }
            chain round { jump round; } #!
            chain nat { type nat hook postrouting priority 100; masquerade; } #!
        }
        add rule inet t missing accept #!"#,
    );
}

#[test]
fn a_bad_declaration_does_not_make_its_uses_errors() {
    let uses = "chain c { type filter hook forward priority 0
        ip saddr @s accept; ip saddr $V accept; limit name l accept; jump d; log prefix \"$V\"; }
        }
        add element inet t s { 10.1.0.0/16 }
        delete element inet t s { 10.1.0.0/16 }
        add rule inet t d accept";
    let good = [
        "define V = 10.0.0.1",
        "table inet t {",
        "set s { type ipv4_addr; flags interval; elements = { 10.0.0.0/24, 10.0.1.0/24 }; }",
        "limit l { rate 1/second; }",
        "chain d { accept; }",
        "chain e { type filter hook forward priority 1; policy drop; }",
    ]
    .join("\n");
    assert!(load(&format!("{good}\n{uses}")).is_ok());
    let mistakes = [
        ("define V =", "define V"),
        ("define", "defin"),
        ("= 10.0.0.1", "= $W"),
        ("table", "tabel"),
        ("set s", "sett s"),
        ("ipv4_addr", "ipv4_adr"),
        ("type ipv4_addr;", ""),
        ("interval", "intervall"),
        ("flags interval", "auto-merge"),
        ("10.0.0.0/24", "10.0.0.0/33"),
        ("10.0.0.0/24,", "10.0.0.0/24"),
        ("1/second", "1/secnod"),
        ("chain d", "chian d"),
        ("forward priority 1", "froward priority 1"),
    ];
    for (right, wrong) in mistakes {
        let mark = |line: &str| if line.contains(right) { line.replace(right, wrong) + " #!" } else { line.into() };
        assert_marked_in(&format!("{}\n{uses}", good.lines().map(mark).collect::<Vec<_>>().join("\n")));
    }
    assert_marked_in("table t { set s { type inet_service; elements = { 1-2, #!\n3-4,\n5-6 }; }; }");
    assert_marked_in("table t { chain c { ip saddr @s; }; } #!\ndelete element t s { * }");
}

#[test]
fn a_brace_too_few_or_too_many_is_one_error() {
    let rest = "chain b {\naccept\n}\nchain c {\ndrop\n}\n}\n";
    assert_marked_in(&format!("table t {{\nchain a {{\ntcp dport x #!\njump c\n{}", rest.replacen('\n', " #!\n", 1)));
    assert_marked_in(&format!("table t {{\nchain a {{\n}}\naccept #!\ndrop\n}}\n{rest}"));
    assert_marked_in(&format!("table t {{\nchain a {{\ntcp dport {{ 1, 2 accept #!\ndrop\n}}\n{rest}"));
    assert_marked_in("table t {\nchain a { #!\naccept\n");
    assert_marked_in("table t {\n}\n} #!\n}\n");
}

#[test]
fn errors_are_listed_across_includes() {
    let main = forward("ip", "include \"d/*.nft\"\ntcp dport x #!\ninclude \"gone\" #!\njump lost\nip saddr $LOST");
    assert_marked(&[
        ("/r/main.nft", &main),
        ("/r/d/1.nft", "udp dport y #!\naccept\nudp dport z #!"),
        ("/r/d/2.nft", "jump { #!\naccept"),
        ("/r/d/3.nft", "osf name x #!"),
    ]);
}

#[test]
fn the_list_of_errors_has_an_end() {
    for rule in ["tcp dport x\n", "osf name x\n", "jump nowhere\n"] {
        let message = |count| load(&forward("ip", &rule.repeat(count))).err().unwrap().to_string();
        let (all, some) = (message(MAX_ERRORS), message(5000));
        assert_eq!(all.matches("main.nft:").count(), MAX_ERRORS);
        assert_eq!(some, all + "\nerror: there are more errors than these 50");
    }
}
