//! The same trial through `flowcache replay`.

use std::time::Duration;

use crate::common::{flowcache, json};
use crate::trial::{Outcome, SHORT, TIMEOUTS, Trial};
use crate::{ip, pcap};

/// Every input has a time of its own, by which it is known when it comes out.
fn times(trial: &Trial) -> Vec<Duration> {
    let time = |index: usize| match trial.round {
        Some(round) => SHORT * 2 * (index / round) as u32 + Duration::from_micros(index as u64),
        // Slow enough for the limit on ICMP replies.
        None => Duration::from_millis(index as u64),
    };
    (0..trial.datagrams.len()).map(|index| trial.start + time(index)).collect()
}

fn configuration(trial: &Trial) -> String {
    let timeouts = TIMEOUTS.iter().map(|(name, _)| format!("{name} = \"{}s\"\n", trial.seconds(name)));
    format!(
        "seed = 1\nlabels = false\n[table]\nmax_flows = 100000\n\
        [replay]\nsides = [\"lan={}\", \"wan=rest\"]\n\
        [firewall]\nrules = \"rules.nft\"\nchecksums = {}\npickup = {}\nfragment_memory = 67108864\n[timeouts]\n{}",
        ip::LAN.join(","),
        trial.checksums,
        trial.pickup,
        timeouts.collect::<String>()
    )
}

pub fn run(trial: &Trial) -> Outcome {
    let (folder, times) = (tempfile::tempdir().unwrap(), times(trial));
    let [input, output, rules, config] =
        ["in.pcap", "out.pcap", "rules.nft", "config.toml"].map(|name| folder.path().join(name));
    pcap::write(&input, times.iter().copied().zip(trial.datagrams.iter().map(Vec::as_slice)));
    std::fs::write(rules, trial.rules).unwrap();
    std::fs::write(&config, configuration(trial)).unwrap();
    let [from, to, config] = [&input, &output, &config].map(|path| path.to_str().unwrap());
    let summary = json(&flowcache(&["replay", from, "--config", config, "--write", to, "--with-replies", "--json"]));

    let mut outcome = Outcome::default();
    for record in pcap::read(&output).unwrap() {
        let (index, datagram) = (times.binary_search(&record.time).unwrap(), record.frame[14..].to_vec());
        if trial.edits || trial.datagrams[index].starts_with(&datagram) || datagram.starts_with(&trial.datagrams[index])
        {
            outcome.forwarded.push((index, datagram));
        } else {
            outcome.replies.insert(index, datagram);
        }
    }
    let mut counters: Vec<_> = summary["firewall"]["counters"].as_array().unwrap().iter().collect();
    counters.retain(|counter| counter["name"].is_null());
    counters.sort_by_key(|counter| counter["line"].as_u64());
    // A rule of iptables may have become several.
    let by_rule = counters.chunk_by(|one, next| trial.iptables().is_some() && one["line"] == next["line"]);
    outcome.counters = by_rule.map(|rule| rule.iter().map(|it| it["packets"].as_u64().unwrap()).sum()).collect();
    outcome
}
