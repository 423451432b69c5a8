//! What `iptables-restore` does without being told, and its translator does not.

use std::collections::HashSet;

const BUILT_IN: [(&str, &[&str]); 5] = [
    ("filter", &["INPUT", "FORWARD", "OUTPUT"]),
    ("security", &["INPUT", "FORWARD", "OUTPUT"]),
    ("nat", &["PREROUTING", "INPUT", "OUTPUT", "POSTROUTING"]),
    ("mangle", &["PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING"]),
    ("raw", &["PREROUTING", "OUTPUT"]),
];

/// The line, after the declaration of its chain if that is a built-in one which has had none.
pub fn with_declaration(line: &str, undeclared: &mut Vec<&str>) -> String {
    let mut is_new = |chain: &str| undeclared.extract_if(.., |name| *name == chain).count() > 0;
    match line.split(' ').collect::<Vec<_>>()[..] {
        ["-A" | "-I", chain, ..] if is_new(chain) => return format!(":{chain} - [0:0]\n{line}"),
        ["-P", chain, policy] => return with_declaration(&format!(":{chain} {policy}"), undeclared),
        [first, ..] if let Some(chain) = first.strip_prefix(':') => _ = is_new(chain),
        [first] if let Some(table) = first.strip_prefix('*') => {
            *undeclared = BUILT_IN.iter().find(|(name, _)| *name == table).map_or(Vec::new(), |(_, all)| all.to_vec());
        }
        _ => {}
    }
    line.into()
}

/// Has each table start afresh when its heading comes again.
pub fn empty_repeated(lines: &[&str], translated: &mut [String]) {
    let mut seen = HashSet::new();
    for (_, command) in lines.iter().zip(translated).filter(|(line, _)| line.starts_with('*')) {
        if !seen.insert(command.clone()) {
            *command = format!("{}; {command}", command.replacen("add", "delete", 1));
        }
    }
}
