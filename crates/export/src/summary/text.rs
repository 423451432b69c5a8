//! A run's summary as text for people.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};

use flowcache_base::text::{printable, span};
use hdrhistogram::Histogram;
use indicatif::{DecimalBytes, HumanCount};

use super::fields::{Firewall, RuleHits, Summary};
use crate::explain::Change;
use crate::rankings::talkers::Talker;
use crate::rankings::worst::Connection;

const TOP_APPS: usize = 8;
const TOP_OTHERS: usize = 5;
/// That of an IPv6 address.
const WIDEST_NAME: usize = 39;
/// A longer list of rules is left to `--json`.
const RULES_SHOWN: usize = 200;
const BAR_WIDTH: usize = 32;

pub struct Text<'a> {
    pub summary: &'a Summary,
    pub latency: &'a Histogram<u64>,
}

impl Display for Text<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        out.write_str(derived_notice(self.summary.derived))?;
        self.traffic(out)?;
        self.caches(out)?;
        self.talkers(out)?;
        self.latency(out)?;
        self.summary.firewall.as_ref().map_or(Ok(()), |firewall| rules(out, firewall))?;
        self.summary.changed.as_deref().map_or(Ok(()), |changed| changes(out, changed))?;
        self.summary.table.vlan_hint().map_or(Ok(()), |hint| writeln!(out, "\nhint: {hint}"))
    }
}

impl Text<'_> {
    fn traffic(&self, out: &mut Formatter) -> fmt::Result {
        let Summary { packets, ip_packets, bytes, accepted, dropped, flows, seconds, mpps, nic, workers, .. } =
            *self.summary;
        let Summary { drops, malformed, table, mbufs_missing, nic_dropped, .. } = self.summary;
        let what = format!("{}, {} IP", DecimalBytes(bytes), share(ip_packets, packets));
        row(out, "Packets", HumanCount(packets), &what)?;
        row_if_any(out, "Duplicates", self.summary.duplicates.unwrap_or(0), "left out by --dedup")?;
        row(out, "Accepted", HumanCount(accepted), "")?;
        row(out, "Dropped", HumanCount(dropped), &causes(drops))?;
        if let Some(firewall) = &self.summary.firewall {
            if let Some(spared) = &firewall.would_drop {
                row(out, "Would drop", HumanCount(spared.values().sum()), &causes(spared))?;
            }
            row_if_any(out, "Reloads", firewall.reloads, "")?;
            row_if_any(out, "Bad reloads", firewall.reloads_failed, "the old rules stayed")?;
            row_if_any(out, "Not logged", firewall.logs_suppressed, "over the rate limit")?;
        }
        if let Some(gateway) = &self.summary.gateway {
            row_if_any(out, "To Linux", gateway["to_linux"], "of the accepted, for the box or not ours to forward")?;
            row_if_any(out, "From Linux", gateway["from_linux"], "of the accepted")?;
            row_if_any(out, "Unresolved", gateway["unresolved"], "lost, as their next hop did not answer")?;
            row_if_any(out, "Unsent", gateway["unsent"], "lost, as their fragments found no room")?;
            row_if_any(out, "Translated", gateway["connections_translated"], "connections")?;
        }
        if let Some(left) = &self.summary.left_to_linux {
            row_if_any(out, "Handed over", left.connections_given, "open connections, to Linux")?;
            row_if_any(out, "Not taken", left.connections_refused, "open connections that Linux refused")?;
            left.sentences().iter().try_for_each(|sentence| writeln!(out, "{sentence}"))?;
        }
        row_if_any(out, "Malformed", malformed.values().sum(), &causes(malformed))?;
        row_if_any(out, "Lost in NIC", nic_dropped.unwrap_or(0), "the ports' own losses")?;
        for port in &self.summary.ports {
            let faults = causes(&port.faults().into());
            let link = match (port.link_up, port.stalled) {
                (true, true) => "up but stalled",
                (true, false) => "up",
                (false, _) => "down",
            };
            let what = format!("received, {} sent, link {link}; {faults}", HumanCount(port.sent));
            row(out, &printable(&port.name), HumanCount(port.received), what.trim_end_matches("; "))?;
        }
        row_if_any(out, "Mbufs lost", mbufs_missing.unwrap_or(0), "missing from the pool at exit")?;
        row(out, "Flows", HumanCount(flows), "")?;
        row_if_any(out, "Evicted", table.evicted, "the table was full: raise --max-flows")?;
        row_if_any(out, "Unrecorded", table.packets_without_flow, "packets found no room for their flow")?;
        for export in &self.summary.exports {
            let target = printable(&export.target);
            let name = if export.kind == "log" { "Logged" } else { "Exported" };
            row_if_any(out, name, export.written, &format!("to {target}"))?;
            row_if_any(out, "Spooled", export.spooled, &format!("on disk, until {target} takes them"))?;
            row_if_any(out, "Records lost", export.lost, &format!("{target} failed or could not keep up"))?;
        }
        row_if_any(out, "Uninspected", self.summary.payloads_lost, "payloads that came too fast to be read for names")?;
        let plural = if workers == 1 { "" } else { "s" };
        let how = format!("{} on {workers} worker{plural}, {nic} NIC", span((seconds * 1e9) as u64));
        row(out, "Speed", format!("{mpps:.2} Mpps"), &how)
    }

    fn caches(&self, out: &mut Formatter) -> fmt::Result {
        let Summary { cache, classifier, fast_path, slow_path, .. } = self.summary;
        let slow: u64 = slow_path.values().sum();
        if fast_path + slow > 0 {
            let commonest = slow_path.iter().filter(|_| slow > 0).max_by_key(|&(_, count)| count);
            let reason = commonest.map(|(reason, _)| format!("; top slow-path reason: {}", reason.replace('_', " ")));
            let what = format!("of packets{}", reason.unwrap_or_default());
            row(out, "Fast path", share(*fast_path, fast_path + slow), &what)?;
        }
        if cache.hits + cache.misses > 0 {
            let what = format!("hit rate; {}, {} entries", cache.policy, HumanCount(cache.entries as u64));
            row(out, "Flow cache", share(cache.probe_hits, cache.hits + cache.misses), &what)?;
        }
        let labelled = classifier.flows.saturating_sub(classifier.shed);
        if labelled > 0 {
            let (inferences, flows) = (HumanCount(classifier.inferences), HumanCount(labelled));
            let what = format!("inferences saved; {inferences} made for {flows} flows");
            row(out, "Class cache", share(labelled.saturating_sub(classifier.inferences), labelled), &what)?;
        }
        if let Some(error) = classifier.estimated_error {
            let [rate, low, high] = [error.rate, error.low, error.high].map(|share| format!("{:.1}%", 100.0 * share));
            let what = format!("labels that the model would not give; {low} to {high} by sampling");
            row(out, "Cache errors", rate, &what)?;
        }
        row_if_any(out, "Unlabelled", classifier.shed, "flows that could not wait for the model")
    }

    fn talkers(&self, out: &mut Formatter) -> fmt::Result {
        fn rows(talkers: &[Talker]) -> Vec<(&str, u64, u64)> {
            talkers.iter().map(|Talker { name, volume }| (&name[..], volume.flows, volume.bytes)).collect()
        }
        let Some(top) = &self.summary.top else {
            let mut apps: Vec<_> = self.summary.apps.iter().map(|app| (&app.label[..], app.flows, app.bytes)).collect();
            apps.sort_by_key(|&(.., bytes)| std::cmp::Reverse(bytes));
            return ranking(out, "Top applications", &apps, TOP_APPS);
        };
        ranking(out, "Top applications", &rows(&top.applications), TOP_APPS)?;
        ranking(out, "Top hosts", &rows(&top.hosts), TOP_OTHERS)?;
        ranking(out, "Top server names", &rows(&top.server_names), TOP_OTHERS)?;
        connections(out, "Slowest connections, by their handshakes", &top.slowest, |it| span(it.rtt_us * 1000))?;
        connections(out, "Most retransmissions, of all packets", &top.lossiest, |it| {
            format!("{} of {}", HumanCount(it.retransmissions), HumanCount(it.packets))
        })
    }

    fn latency(&self, out: &mut Formatter) -> fmt::Result {
        if self.latency.is_empty() {
            return Ok(());
        }
        let figures = &self.summary.latency_ns;
        let [p50, p99, p999, max] = [figures.p50, figures.p99, figures.p999, figures.max].map(span);
        writeln!(out, "\nLatency, receive to verdict: p50 {p50}, p99 {p99}, p99.9 {p999}, max {max}")?;
        let bins = bins(self.latency);
        let most = bins.iter().map(|&(_, count)| count).max().unwrap_or(0);
        for (limit, count) in bins {
            let share = if count == 0 { String::new() } else { share(count, self.latency.len()) };
            writeln!(out, "{}", format!("  ≤ {:>7} {share:>7}  {}", span(limit), bar(count, most)).trim_end())?;
        }
        Ok(())
    }
}

/// What heads every result on the work of `flowcache gen`.
pub fn derived_notice(is_derived: bool) -> &'static str {
    if is_derived { "Derived traffic: the input was made by `flowcache gen`, not captured as it is.\n\n" } else { "" }
}

/// Each row is a name, its flows and its bytes.
fn ranking(out: &mut Formatter, heading: &str, rows: &[(&str, u64, u64)], limit: usize) -> fmt::Result {
    let Some(&(.., most)) = rows.first() else { return Ok(()) };
    let shown = &rows[..rows.len().min(limit)];
    let width = shown.iter().map(|row| row.0.chars().count()).fold(18, usize::max).min(WIDEST_NAME);
    writeln!(out, "\n{heading:<width$}   {:>11} {:>11}", "flows", "bytes")?;
    for &(name, flows, bytes) in shown {
        // The end of a server's name says whose it is.
        let letters: Vec<_> = printable(name).chars().collect();
        let name: String = match letters.len() > width {
            true => ['…'].iter().chain(&letters[letters.len() + 1 - width..]).collect(),
            false => letters.iter().collect(),
        };
        let (flows, size) = (HumanCount(flows).to_string(), DecimalBytes(bytes).to_string());
        writeln!(out, "  {name:<width$} {flows:>11} {size:>11}  {}", bar(bytes, most))?;
    }
    Ok(())
}

fn connections(
    out: &mut Formatter,
    heading: &str,
    list: &[Connection],
    figure: fn(&Connection) -> String,
) -> fmt::Result {
    if !list.is_empty() {
        writeln!(out, "\n{heading}")?;
    }
    list.iter().take(TOP_OTHERS).try_for_each(|it| writeln!(out, "  {:>16}  {}", figure(it), printable(&it.title())))
}

fn rules(out: &mut Formatter, firewall: &Firewall) -> fmt::Result {
    let (hit, missed): (Vec<_>, Vec<_>) = firewall.rules.iter().partition(|rule| rule.packets > 0);
    rule_list(out, "Rule hits", &hit)?;
    rule_list(out, "Never hit", &missed.into_iter().filter(|rule| !rule.policy).collect::<Vec<_>>())?;
    let named = firewall.counters.iter().filter_map(|counter| Some((counter.name.as_ref()?, counter)));
    for (index, (name, counter)) in named.enumerate() {
        let (heading, packets) =
            (if index == 0 { "\nCounters\n" } else { "" }, HumanCount(counter.packets).to_string());
        writeln!(out, "{heading}  {packets:>11}  {}, {}", printable(name), DecimalBytes(counter.bytes))?;
    }
    Ok(())
}

fn rule_list(out: &mut Formatter, heading: &str, rules: &[&RuleHits]) -> fmt::Result {
    if !rules.is_empty() {
        writeln!(out, "\n{heading}")?;
    }
    let shown = &rules[..rules.len().min(RULES_SHOWN)];
    let place = |rule: &RuleHits| rule.name.place().rsplit('/').next().unwrap_or_default().to_owned();
    let width = shown.iter().map(|rule| place(rule).chars().count()).max().unwrap_or(0);
    for rule in shown {
        let packets =
            if rule.packets == 0 { String::new() } else { format!("{:>11}  ", HumanCount(rule.packets).to_string()) };
        writeln!(out, "  {packets}{:<width$}  {}", place(rule), printable(&rule.name.text))?;
    }
    if rules.len() > shown.len() {
        writeln!(out, "  and {} more, which --json lists", HumanCount((rules.len() - shown.len()) as u64))?;
    }
    Ok(())
}

fn changes(out: &mut Formatter, changed: &[Change]) -> fmt::Result {
    writeln!(out, "\nFlows whose verdict changed: {}", HumanCount(changed.len() as u64))?;
    changed.iter().try_for_each(|Change { flow, first_frame, old, new }| {
        writeln!(out, "  {flow}, from frame {first_frame}\n    old: {old}\n    new: {new}")
    })
}

/// Counts up to 1, 2 and 5 times each power of ten, from the first that has any to the last.
fn bins(latency: &Histogram<u64>) -> Vec<(u64, u64)> {
    let limits = (0..12).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)));
    let (mut bins, mut counted) = (Vec::new(), 0);
    for limit in limits {
        let count = latency.count_between(0, limit) - counted;
        if counted < latency.len() && counted + count > 0 {
            bins.push((limit, count));
        }
        counted += count;
    }
    bins
}

fn row(out: &mut Formatter, name: &str, value: impl Display, note: &str) -> fmt::Result {
    writeln!(out, "{}", format!("{name:<12} {:>13}  {note}", value.to_string()).trim_end())
}

fn row_if_any(out: &mut Formatter, name: &str, count: u64, note: &str) -> fmt::Result {
    if count == 0 { Ok(()) } else { row(out, name, HumanCount(count), note) }
}

fn causes(counters: &BTreeMap<&str, u64>) -> String {
    let named = counters.iter().filter(|&(_, &count)| count > 0);
    named
        .map(|(name, &count)| format!("{} {}", name.replace('_', " "), HumanCount(count)))
        .collect::<Vec<_>>()
        .join(", ")
}

fn share(part: u64, whole: u64) -> String {
    match 100.0 * part as f64 / whole.max(1) as f64 {
        percent if part > 0 && percent < 0.05 => "<0.1%".into(),
        percent => format!("{percent:.1}%"),
    }
}

/// In eighths of a character, and never empty for a count above zero.
fn bar(count: u64, most: u64) -> String {
    let eighths = (count as f64 / most.max(1) as f64 * (8 * BAR_WIDTH) as f64).ceil() as usize;
    "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bins_hold_every_sample_once() {
        let mut latency = Histogram::new(3).unwrap();
        [150, 200, 900, 901].into_iter().for_each(|nanos| latency.record(nanos).unwrap());
        assert_eq!(bins(&latency), [(200, 2), (500, 0), (1000, 2)]);
    }

    #[test]
    fn the_fast_path_has_its_share_and_the_commonest_reason_of_the_rest() {
        let line = |fast_path, [lookup_miss, timer, unusual]: [u64; 3]| {
            let slow_path = [("lookup_miss", lookup_miss), ("timer", timer), ("unusual", unusual)].into();
            let summary = Summary { fast_path, slow_path, ..Summary::default() };
            let text = Text { summary: &summary, latency: &Histogram::new(3).unwrap() }.to_string();
            text.lines().find_map(|line| Some(line.strip_prefix("Fast path")?.trim().to_owned()))
        };
        assert_eq!(line(30, [2, 7, 1]).unwrap(), "75.0%  of packets; top slow-path reason: timer");
        assert_eq!(line(0, [5, 0, 1]).unwrap(), "0.0%  of packets; top slow-path reason: lookup miss");
        assert_eq!(line(9, [0; 3]).unwrap(), "100.0%  of packets");
        assert_eq!(line(0, [0; 3]), None);
    }
}
