//! The rulesets of configs/, fitted to the test's network.

/// The test's addresses for the examples' names.
const DEFINES: [(&str, &str); 9] = [
    ("OFFICE", "10.0.0.0/22"),
    ("GUESTS", "10.0.2.0/24"),
    ("GUESTS6", "fd00:0:0:2::/64"),
    ("SERVERS", "10.0.0.0/22"),
    ("SERVERS6", "fd00::/62"),
    ("ADMINS", "198.18.0.0/23"),
    ("STAFF", "10.0.0.0/23"),
    ("PHONES", "10.0.2.0/23"),
    ("CAMERAS", "198.18.0.0/24"),
];

/// Leaves out rate limits, which go by the clock, hop limits, which a router lowers first, and
/// bridge tables, which a router does not run.
pub fn adapt(text: &str) -> String {
    let (mut adapted, mut is_bridge) = (String::new(), false);
    for line in text.lines() {
        if line.starts_with("table ") {
            is_bridge = line.starts_with("table bridge ");
        }
        match DEFINES.iter().find(|(name, _)| line.starts_with(&format!("define {name} "))) {
            Some((name, value)) => adapted += &format!("define {name} = {value}\n"),
            None if is_bridge || line.contains("limit rate") => {}
            None => adapted += &(line.replace("ip6 hoplimit 255", "") + "\n"),
        }
    }
    adapted
}
