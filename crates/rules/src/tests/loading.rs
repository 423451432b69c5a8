//! Errors, warnings, includes and the bounds on input.

use super::*;

#[track_caller]
fn error(text: &str) -> String {
    load(text).err().expect("it should be refused").to_string()
}

#[test]
fn an_error_has_a_place_a_cause_and_a_caret() {
    let expected = "/r/main.nft:2:12: `htps` is not a port number or a known service; did you mean `ftps`?
     tcp dport htps accept
               ^^^^";
    assert_eq!(error(&forward("ip", "\ttcp dport htps accept")), expected);
    assert!(error(&forward("ip", "iif eth0 accept")).contains("--side eth0=10.0.0.0/8"));
}

#[test]
fn what_we_cannot_run_matters_only_where_a_packet_meets_it() {
    let statements = [
        "osf name \"Linux\" accept",
        "meta secmark set 1",
        "osf name \"Linux\" add @s { ip saddr limit rate 1/second }",
        "iif eth9",
        "ip saddr @t",
        "fib saddr . iif oif missing drop",
    ];
    for statement in statements {
        let text = |hook: &str| {
            format!(
                "table ip t {{ set s {{ type ipv4_addr; flags dynamic; timeout 1m; }}
                set t {{ type ipv4_addr; flags timeout; elements = {{ example.org timeout 1h,\n 2.2.2.2 }}; }}
                chain c {{ type filter hook {hook} priority 0; jump inner; }}\nchain inner {{ {statement}; }}\n}}"
            )
        };
        error(&text("forward"));
        let ruleset = load(&text("input")).unwrap();
        assert!(ruleset.rules().is_empty());
        assert!(matches!(ruleset.warnings(), [only] if only.to_string().contains("--host")));
    }
}

#[test]
fn includes_are_found_beside_their_file_and_read_in_order() {
    let main = forward("ip", "include \"rules.d/[0-9]*.nft\"\ninclude \"./l*/?\"\ninclude \"./empty\"");
    let files = [
        ("/r/main.nft", &main[..]),
        ("/r/rules.d/2.nft", "tcp dport $port drop"),
        ("/r/rules.d/1.nft", "define port = odd\ncounter"),
        ("/r/rules.d/1.nft~", "?"),
        ("/r/last/1", "accept comment \"the # rest\" # done"),
        ("/r/empty", ""),
        ("/etc/services", "odd-name 99/tcp odd # comment"),
    ];
    let ruleset = load_files(&files, &context()).unwrap();
    let texts: Vec<_> = ruleset.rules().iter().map(|rule| &rule.text[..]).collect();
    assert_eq!(texts, ["counter", "tcp dport $port drop", "accept comment \"the # rest\"", "policy drop"]);
    assert!(error("include \"main.nft\"").contains("includes itself"));
    assert!(error("include \"gone.nft\"").contains("cannot read /r/gone.nft"));
}

#[test]
fn line_ends_and_a_byte_order_mark_change_nothing() {
    let text = forward("ip", "tcp dport { 22, # ssh\n 80 } \\\n accept\ndrop");
    let rules = |text: &str| format!("{:?}", load(text).unwrap().rules());
    assert!(rules(&text).contains("tcp dport { 22, 80 } accept"));
    assert_eq!(rules(&format!("\u{feff}{}", text.trim_end().replace('\n', "\r\n"))), rules(&text));
}

#[test]
fn nothing_nests_or_multiplies_without_bound() {
    for (start, open) in [("ip saddr ", "{"), ("tcp flags ", "("), ("", "("), ("", "jump { ")] {
        assert!(error(&forward("ip", &format!("{start}{}", open.repeat(100_000)))).contains("nested"));
    }
    let defines = |body: fn(usize) -> String| {
        (1..100).fold("define v0 = 1\n".to_owned(), |text, n| text + &format!("define v{n} = {}\n", body(n - 1)))
    };
    assert!(error(&defines(|n| format!("{{ $v{n} }}"))).contains("nested"));
    assert!(error(&defines(|n| format!("{{ $v{n}, $v{n}, $v{n}, $v{n} }}"))).contains("at most 8000000 values"));
    let chains: String =
        (0..15).map(|n| format!("chain c{n} {{ {} }}\n", format!("jump c{};", n + 1).repeat(9))).collect();
    let text = format!("table t {{ {chains} chain c15 {{ }}\nchain c0 {{ type filter hook forward priority 0; }}\n}}");
    assert!(error(&text).contains("could take a packet through"));
}

#[test]
fn damaged_text_is_loaded_or_refused_with_a_caret() {
    let texts = [include_str!("../../../../configs/dmz.nft"), include_str!("../../../../configs/segments.nft")];
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..2000 {
        let mut words: Vec<&str> = texts[round % 2].split_inclusive([' ', '\n', '/']).collect();
        let odd = ["é", "\"", "{ ", "} ", "$", "@", "* ", ". ", "- ", ": ", "& ", "0 ", "99999999999999999999 ", "::/"];
        let (at, other) = (random.usize(..words.len()), words[random.usize(..words.len())]);
        match random.u8(..4) {
            0 => words.truncate(at),
            1 => words[at] = other,
            2 => words[at] = "",
            _ => words.insert(at, odd[random.usize(..odd.len())]),
        }
        if let Err(error) = load(&words.concat()) {
            assert!(error.to_string().ends_with('^'), "{error}");
        }
    }
}

#[test]
fn a_test_for_fragments_is_refused_where_linux_would_match_it() {
    let text = |test: &str, priority: i32, other: &str| {
        format!(
            "table inet t {{ chain c {{ type filter hook prerouting priority {priority}; jump d; }}
            chain d {{ {test} drop; }}\nchain e {{ type filter hook forward priority 0; {other}; }}\n}}"
        )
    };
    let tests = [
        "ip frag-off & 0x1fff != 0",
        "ip frag-off & 0x2000 != 0",
        "ip frag-off != { 0, 0x4000 }",
        "@nh,51,13 != 0",
        "ip6 nexthdr 44",
        "ip6 nexthdr { 43, 44 }",
        "exthdr frag exists",
        "frag more-fragments 1",
    ];
    for test in tests {
        assert!(error(&text(test, 0, "accept")).contains("no rule needs connection tracking"), "{test}");
        assert!(load(&text(test, -401, "ct state new")).unwrap().warnings().is_empty(), "{test}");
        let with_effect = text(&format!("{test} meta mark set 1"), -401, "ct state new");
        assert!(error(&with_effect).contains("runs before reassembly"), "{test}");
        let ruleset = load(&text(test, -300, "ct state new")).unwrap();
        assert!(matches!(ruleset.warnings(), [only] if only.to_string().contains("never sees a fragment")), "{test}");
    }
    for test in ["ip frag-off & 0x4000 != 0", "ip6 nexthdr tcp", "ip6 hoplimit 44", "ip ttl 1", "ip id 1"] {
        assert!(load(&text(test, -500, "accept")).unwrap().warnings().is_empty(), "{test}");
    }
    error(&(forward("ip", tests[0]) + &forward("ip6", "ct state new")));
}

#[test]
fn elements_may_be_deleted_and_added_again() {
    let start = forward("ip", "tcp dport @s accept").replace("chain c", "set s { type inet_service; }; chain c");
    let run = |commands: &[&str]| {
        let command = |command: &&str| command.replacen(' ', " element ip t s ", usize::from(command.contains('{')));
        let text = start.clone() + &commands.iter().map(command).collect::<Vec<_>>().join("\n");
        load(&text).map(|ruleset| ruleset.list_set("s", &[], 0).unwrap().join(" ")).map_err(|error| error.to_string())
    };
    assert_eq!(run(&["add { 1, 2, 2, 3 }", "delete { 2, 3 }", "add { 3, 4 }", "destroy { 4, 5 }"]).unwrap(), "1 3");
    assert_eq!(run(&["add { 1, 2 }", "delete { 1 }", "flush set ip t s", "add { 1 }"]).unwrap(), "1");
    assert!(run(&["add { 1 }", "delete { 1 }", "delete { 1 }"]).unwrap_err().contains("no such element"));
}

#[test]
fn a_map_that_is_used_again_further_down_is_checked_for_depth_again() {
    let chains: String = (0..15).map(|n| format!("chain d{n} {{ jump d{}; }}\n", n + 1)).collect();
    let text = |first: u8| {
        let map = "map m { type inet_service : verdict; elements = { 1 : jump end }; }";
        let others = format!("{map}\n{chains}chain d15 {{ tcp dport vmap @m; }}\nchain end {{ }}\nchain c");
        forward("ip", &format!("tcp dport vmap @m\njump d{first}")).replacen("chain c", &others, 1)
    };
    assert!(load(&text(2)).is_ok());
    assert!(error(&text(1)).contains("nest more than 16"));
}

#[test]
fn changes_to_a_set_count_against_the_memory_of_its_ruleset() {
    let text = "table ip t { set s { type inet_service; }; }";
    let context = Context { memory: Some(1 << 20), ..context() };
    let mut ruleset = load_files(&[("/r/main.nft", text)], &context).unwrap();
    let refusal = (0..60).find_map(|round| {
        let text = (0..1000).map(|port| format!("{},", 1000 * round + port)).collect();
        let change = crate::Change::Add(crate::Written { source: "test".into(), text });
        ruleset.with_change("s", change, &context, &Memory(&[])).map(|(changed, _)| ruleset = changed).err()
    });
    assert!(refusal.unwrap().to_string().contains("over 1 MiB") && ruleset.sets()[0].len() >= 3000);
}

#[test]
fn an_empty_file_is_an_error() {
    for text in ["", "\u{feff}\r\n", "#!/usr/sbin/nft -f\n# Rules\n"] {
        assert!(error(text).contains("is empty"));
    }
}

#[test]
fn a_nat_chain_that_does_nothing_gets_a_warning() {
    let text = |body: &str| format!("table ip t {{ chain c {{ type nat hook postrouting priority 100; {body} }}; }}");
    let ruleset = load(&text("policy accept;")).unwrap();
    assert!(ruleset.warnings().len() == 1 && !ruleset.filters());
    assert!(error(&text("policy drop;")).contains("NAT") && error(&text("masquerade;")).contains("NAT"));
}

#[test]
fn the_samples_of_a_wire_leave_the_rate_limits_full() {
    let context = Context { is_wire: true, ..Context::default() };
    let text = forward("inet", "limit rate 1/week burst 1 packets accept");
    assert!(load_files(&[("main.nft", &text)], &context).unwrap().limits[0].matches(0, 0));
}
