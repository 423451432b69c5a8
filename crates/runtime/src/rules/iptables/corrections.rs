//! The translator of iptables 1.8.9 gets some options wrong, and does not say so.
//!
//! It is given a test of a made-up mark in the place of each. In what it writes, the option's true meaning then takes the
//! place of that test.

/// The first of the made-up marks.
const STAND_IN: usize = 0xf10c_ac00;
/// `iptables-restore` reads no more at once, and a correction takes time by the square of a line's words.
const MAX_LINE: usize = 10_000;
/// nft's limit, which is half of iptables'.
const MAX_COMMENT: usize = 128;
/// A rule may become this many.
const MAX_ALTERNATIVES: usize = 8;
/// These remember packets, so a rule that has one cannot become two.
const STATEFUL: [&str; 5] = ["limit", "hashlimit", "connlimit", "quota", "statistic"];
const SHORT_OPTIONS: [(&str, &str); 12] = [
    ("--append", "-A"),
    ("--insert", "-I"),
    ("--policy", "-P"),
    ("--protocol", "-p"),
    ("--source", "-s"),
    ("--destination", "-d"),
    ("--in-interface", "-i"),
    ("--out-interface", "-o"),
    ("--fragment", "-f"),
    ("--match", "-m"),
    ("--jump", "-j"),
    ("--goto", "-g"),
];

/// A line of `iptables-save`, as the translator is to see it.
pub struct Corrected {
    pub line: String,
    /// For each made-up mark, the ways in which a packet can match. No packet matches in two.
    meanings: Vec<Vec<String>>,
    is_ipv6: bool,
}

enum Translation {
    Right,
    /// We do not know a right one either.
    Wrong,
    Instead(Vec<String>),
}

impl Corrected {
    /// `None` if the line has no exact translation.
    pub fn new(line: &str, is_ipv6: bool) -> Option<Self> {
        // The translator does not escape what it quotes.
        let line = (line.len() <= MAX_LINE).then(|| line.replace(r"\\", "/").replace("\\\"", "'"))?;
        let (rule, mut given, mut meanings) = (Rule::new(&line), Vec::new(), Vec::new());
        if matches!(rule.0[..], ["-I", _, place, ..] if place.parse::<u32>().is_ok_and(|place| place > 1)) {
            return None;
        }
        for part in rule.parts() {
            let (mut kept, first) = (Vec::new(), meanings.len());
            if let ["-j", target, ..] = *part
                && let Some(statement) = target_of(target, &Rule(part.into()), is_ipv6)?
            {
                given.push(format!("-j MARK --set-mark {}", STAND_IN + first));
                meanings.push(vec![statement]);
                continue;
            }
            for option in split_before(part, |word| word.starts_with("--")) {
                match rule.translation(option) {
                    Translation::Right => kept.push(shortened(option)),
                    Translation::Wrong => return None,
                    Translation::Instead(meaning) => meanings.push(meaning),
                }
            }
            match *part {
                ["-m", header @ ("frag" | "rt" | "hbh" | "dst")] => {
                    meanings.push(vec![format!("exthdr {header} exists")])
                }
                // It leaves the test of the protocol to a match, even one that has no options.
                ["-m", name] if rule.value("-p") == Some(name) => {}
                ["-m", _, _, ..] if kept.len() == 1 => {}
                // It gives no timeout to entries that last the default second.
                ["-m", "hashlimit", ..]
                    if rule.value("--hashlimit-htable-expire").is_none() && rule.is_per_second() =>
                {
                    given.push(kept.join(" ") + " --hashlimit-htable-expire 1001");
                }
                _ => given.extend(kept),
            }
            given.extend((first..meanings.len()).map(|number| format!("-m mark --mark {}", STAND_IN + number)));
        }
        let alternatives = meanings.iter().map(Vec::len).fold(1, usize::saturating_mul);
        let is_stateful = rule.0.windows(2).any(|pair| pair[0] == "-m" && STATEFUL.contains(&pair[1]));
        (alternatives <= if is_stateful { 1 } else { MAX_ALTERNATIVES }).then(|| Self {
            line: given.join(" "),
            meanings,
            is_ipv6,
        })
    }

    /// Mends the commands that the translator has made of the line, and puts them on one line.
    pub fn finish(&self, commands: &[&str]) -> String {
        let mut commands: Vec<_> = commands.iter().map(|command| self.mended(command)).collect();
        for (mark, ways) in (STAND_IN..).zip(&self.meanings) {
            let stand_ins = [format!("meta mark set {mark:#x}"), format!("mark {mark:#x}")];
            let replaced = |command: String| match stand_ins.iter().find(|&stand_in| command.contains(stand_in)) {
                Some(stand_in) => ways.iter().map(|way| command.replacen(stand_in, way, 1)).collect(),
                None => vec![command],
            };
            commands = commands.into_iter().flat_map(replaced).collect();
        }
        commands.join("; ")
    }

    fn mended(&self, command: &str) -> String {
        let all = words(command);
        let is_plain = |name: &str| {
            name.starts_with(char::is_alphabetic)
                && name.chars().all(|it| it.is_ascii_alphanumeric() || "_-./".contains(it))
        };
        let mend = |(at, &word): (usize, &&str)| match (at.checked_sub(1).map(|before| all[before]), word) {
            (before, _) if !is_plain(word) && (at == 4 || matches!(before, Some("jump" | "goto"))) => {
                format!("\"{word}\"")
            }
            // The set of a `connlimit`.
            (Some("type"), "ipv4_addr;") if self.is_ipv6 => "ipv6_addr;".into(),
            // The key of a `hashlimit`.
            (Some("{" | "."), "tcp") if self.line.contains("-p udp ") => "udp".into(),
            _ => word.into(),
        };
        all.iter().enumerate().map(mend).collect::<Vec<String>>().join(" ")
    }
}

/// Some words of a line.
struct Rule<'a>(Vec<&'a str>);

impl<'a> Rule<'a> {
    /// Spelt as `iptables-save` spells it, since people write such files too.
    fn new(line: &'a str) -> Self {
        let mut before = "";
        let respell = |word: &'a str| {
            before = match (before, word) {
                ("-p", "TCP" | "6") => "tcp",
                ("-p", "UDP" | "17") => "udp",
                ("--comment" | "--log-prefix" | "--nflog-prefix", _) => word,
                _ => SHORT_OPTIONS.iter().find(|(long, _)| *long == word).map_or(word, |(_, short)| short),
            };
            before
        };
        Self(words(line).into_iter().map(respell).collect())
    }

    /// Each match, the target, and each of the options that belong to neither.
    fn parts(&self) -> impl Iterator<Item = &[&'a str]> {
        split_before(&self.0, |word| matches!(word.as_bytes(), [b'-', b'a'..=b'z']))
    }

    fn value(&self, option: &str) -> Option<&'a str> {
        self.0.windows(2).find(|pair| pair[0] == option).map(|pair| pair[1])
    }

    fn is_per_second(&self) -> bool {
        self.0.iter().any(|word| word.rsplit_once('/').is_some_and(|(_, unit)| unit.starts_with('s')))
    }

    /// Of one of its options, with the `!` before that and the values after it.
    fn translation(&self, option: &[&str]) -> Translation {
        use Translation::*;
        let (is_negated, option) = option.strip_prefix(&["!"]).map_or((false, option), |rest| (true, rest));
        let (name, value) = (option.first().copied().unwrap_or_default(), option.get(1).copied().unwrap_or_default());
        let (not, protocol) = (if is_negated { "!= " } else { "" }, self.value("-p").unwrap_or_default());
        let is_port = |name: &str| matches!(name, "--sport" | "--dport" | "--source-port" | "--destination-port");
        // It negates UDP's destination port if the source port is negated, and only then.
        let confuses_ports = || protocol == "udp" && self.0.windows(2).any(|pair| pair[0] == "!" && is_port(pair[1]));
        match name {
            _ if is_port(name) && (matches!(value, ":" | "0:" | ":65535" | "0:65535") || confuses_ports()) => {
                Instead(vec![format!("th {}port {not}{}", &name[2..3], ports(value))])
            }
            "--ports" | "--port" if is_negated || value.contains(':') => {
                let (ports, not_source) = (ports(value), format!("th sport != {}", ports(value)));
                let by_source = (!is_negated).then(|| format!("th sport {ports}"));
                Instead(by_source.into_iter().chain([format!("{not_source} th dport {not}{ports}")]).collect())
            }
            "--ctstate" => states(&value.to_lowercase(), is_negated),
            "--ctstatus" if value.eq_ignore_ascii_case("NONE") => Wrong,
            "--mss" if is_negated => {
                let other_size = format!("length 4 tcp option maxseg size != {}", ports(value));
                Instead([&other_size, "length != 4", "missing"].map(|way| format!("tcp option maxseg {way}")).into())
            }
            "--ecn-tcp-ece" if is_negated => Instead(vec!["tcp flags ! ecn".into()]),
            "--ecn-tcp-cwr" if is_negated => Instead(vec!["tcp flags ! cwr".into()]),
            "--dst-type" if self.value("--src-type").is_some() => {
                match self.0.iter().any(|word| word.starts_with("--limit-iface")) {
                    true => Wrong,
                    false => Instead(vec![format!("fib daddr type {not}{{ {} }}", value.to_lowercase())]),
                }
            }
            "--hashlimit-mode" if value.contains("port") && !matches!(protocol, "tcp" | "udp") => Wrong,
            "--icmp-type" if is_negated && value == "any" => Wrong,
            "--helper" if is_negated => Wrong,
            // Packets without a socket match these, and only those of the host's own have one.
            "--uid-owner" | "--gid-owner" if is_negated && self.0.get(1) == Some(&"POSTROUTING") => Wrong,
            "--espspi" | "--ahspi" | "--fragid" | "--rt-segsleft" | "--mh-type"
                if matches!(value, ":" | "0:4294967295") =>
            {
                Wrong
            }
            "--ahlen" | "--dst-len" | "--hbh-len" | "--rt-len" | "--fraglen" | "--fragres" => Wrong,
            "--match-set" | "--add-set" | "--del-set" | "--ctexpire" | "--accept-local" | "--hashlimit-rate-match" => {
                Wrong
            }
            "--monthdays" | "--kerneltz" | "--contiguous" => Wrong,
            _ => Right,
        }
    }
}

/// `--ctstate` matches if any of its states does, and counts a translation as a state.
fn states(list: &str, is_negated: bool) -> Translation {
    let (nat, states): (Vec<_>, Vec<_>) = list.split(',').partition(|state| matches!(*state, "snat" | "dnat"));
    if nat.is_empty() {
        return Translation::Right;
    }
    let others = if states.is_empty() { String::new() } else { format!("ct state ! {} ", states.join(",")) };
    // These have no status to test.
    let untracked = ["invalid", "untracked"].into_iter().filter(|state| !states.contains(state)).collect();
    let (by_state, not) = if is_negated { (untracked, "! ") } else { (states, "") };
    let by_state = (!by_state.is_empty()).then(|| format!("ct state {}", by_state.join(",")));
    Translation::Instead(by_state.into_iter().chain([format!("{others}ct status {not}{}", nat.join(","))]).collect())
}

/// The statement for a target that the translator gets wrong, if it is one. `None` if we cannot read its options.
fn target_of(target: &str, options: &Rule, is_ipv6: bool) -> Option<Option<String>> {
    let number =
        |text: &str| text.strip_prefix("0x").map_or(text.parse().ok(), |hex| u32::from_str_radix(hex, 16).ok());
    let masked = |text: &str, all: u32| match text.split_once('/') {
        Some((value, mask)) => number(value).zip(number(mask)),
        None => number(text).zip(Some(all)),
    };
    let set = |field: &str, mask: u32, value: String| Some(Some(format!("{field} set {field} & {mask:#x} ^ {value}")));
    let mask = |option| options.value(option).or(options.value("--mask")).map_or(Some(u32::MAX), number);
    match (target, &options.0[2..]) {
        ("TOS", ["--set-tos", value]) => {
            let (value, mask) = masked(value, 0xff)?;
            set(if is_ipv6 { "@nh,4,8" } else { "@nh,8,8" }, !mask & 0xff, value.to_string())
        }
        ("TOS", _) => None,
        ("CONNMARK", [option @ ("--set-xmark" | "--set-mark"), value]) if value.contains('/') => {
            let (value, mask) = masked(value, u32::MAX)?;
            set("ct mark", if *option == "--set-mark" { !(mask | value) } else { !mask }, format!("{value:#x}"))
        }
        ("CONNMARK", _) => match (mask("--nfmask")?, mask("--ctmask")?) {
            (u32::MAX, u32::MAX) => Some(None),
            (packet, connection) if options.0.contains(&"--save-mark") => {
                set("ct mark", !connection, format!("meta mark & {packet:#x}"))
            }
            (packet, connection) if options.0.contains(&"--restore-mark") => {
                set("meta mark", !packet, format!("ct mark & {connection:#x}"))
            }
            _ => None,
        },
        _ => Some(None),
    }
}

/// `1,5:` as `{ 1, 5 - 65535 }`.
fn ports(list: &str) -> String {
    let range = |part: &str| match part.split_once(':') {
        Some((low, high)) => {
            format!("{} - {}", if low.is_empty() { "0" } else { low }, if high.is_empty() { "65535" } else { high })
        }
        None => part.into(),
    };
    format!("{{ {} }}", list.split(',').map(range).collect::<Vec<_>>().join(", "))
}

fn shortened(option: &[&str]) -> String {
    match *option {
        ["--comment", text] if text.len() > MAX_COMMENT => {
            let text = text.trim_matches('"');
            format!("--comment \"{}\"", text[..text.floor_char_boundary(MAX_COMMENT)].trim_end_matches('\\'))
        }
        _ => option.join(" "),
    }
}

/// A string in quotes is one word.
fn words(line: &str) -> Vec<&str> {
    let mut is_quoted = false;
    let parts = line.split(|letter: char| {
        is_quoted ^= letter == '"';
        letter.is_ascii_whitespace() && !is_quoted
    });
    parts.filter(|word| !word.is_empty()).collect()
}

/// Cuts before each word that `starts` something, or before the `!` in front of that.
fn split_before<'w, 'a>(words: &'w [&'a str], starts: fn(&str) -> bool) -> impl Iterator<Item = &'w [&'a str]> {
    let is_start = move |&at: &usize| match words[at..] {
        ["!", next, ..] => starts(next),
        _ => starts(words[at]) && words[at - 1] != "!",
    };
    let mut from = 0;
    (1..words.len()).filter(is_start).chain([words.len()]).map(move |to| &words[std::mem::replace(&mut from, to)..to])
}

#[cfg(test)]
mod tests {
    use super::*;

    const WORDS: &str = r#"! -A -I -p -m -j -g --jump --match udp tcp 17 FORWARD POSTROUTING TOS CONNMARK hashlimit limit frag
        --sport --dport --source-port --ports --ctstate --mss --dst-type --src-type --set-tos --set-xmark --set-mark --mask
        --nfmask --save-mark --restore-mark --comment --ecn-tcp-ece -- - DNAT SNAT,NEW , : 0: 1:2,3 / 0x 0x1/0x3 5/sec 2
        99999999999 " "" \ \" é -é { . type ipv4_addr; jump mark 0xf10cac00 0xf10cac01"#;

    #[test]
    fn no_line_makes_a_correction_panic_or_multiply() {
        let (mut random, all) = (fastrand::Rng::with_seed(1), Vec::from_iter(WORDS.split_whitespace()));
        let long = "é\\".repeat(MAX_COMMENT);
        let mut line = |most: usize| -> String {
            let word = |_| match random.usize(..=all.len()) {
                at if at == all.len() => format!("--comment {} ", &long[2 * random.usize(..2)..]),
                at => format!("{}{}", all[at], [" ", " ", " ", " ", "\t", ""][random.usize(..6)]),
            };
            (0..most).map(word).collect()
        };
        let mut corrected_lines = 0;
        for round in 0..20_000 {
            let given = line(round % 14);
            let Some(corrected) = Corrected::new(&given, round % 2 == 0) else { continue };
            let marks = (STAND_IN..).zip(&corrected.meanings).map(|(mark, _)| format!(" mark {mark:#x}"));
            let finished = corrected.finish(&[&format!("add rule{}", marks.collect::<String>())]);
            assert!((1..=MAX_ALTERNATIVES).contains(&finished.matches("add rule").count()), "{given}");
            corrected.finish(&[&line(6), ""]);
            corrected_lines += usize::from(!corrected.meanings.is_empty());
        }
        assert!(corrected_lines > 100, "{corrected_lines}");
        assert!(Corrected::new(&"--a ".repeat(MAX_LINE), false).is_none());
    }
}
