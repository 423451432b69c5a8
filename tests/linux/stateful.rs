//! Rules that remember: sets that packets change, elements that expire, quotas and `ct count`.

use std::time::Duration;

use flowcache_packet::build::{summed, tcp, udp};
use flowcache_packet::transport::{ACK, FIN, RST, SYN};

use crate::compare::agree;
use crate::trial::{SHORT, Trial};
use crate::{AT_ONCE, LINK_LOCAL, seed, source, traffic};

/// Every counter must be reached.
fn agree_on(name: &str, trial: &Trial) {
    let Some(agreed) = agree(name, &Trial { rules: &(trial.rules.to_owned() + LINK_LOCAL), ..trial.clone() }) else {
        return;
    };
    let own = &agreed.counters[..agreed.counters.len() - LINK_LOCAL.matches("counter").count()];
    assert!(!own.contains(&0), "{name}: a counter was never reached: {own:?}");
}

#[test]
fn packets_change_sets_and_spend_quotas_alike() {
    let datagrams = traffic::generate(seed(40), 40_000, AT_ONCE);
    agree_on("sets", &Trial::new(&source("tests/linux/rules/sets.nft"), &datagrams));
}

#[test]
fn connections_have_the_same_accounts() {
    let datagrams = traffic::generate(seed(43), 40_000, AT_ONCE);
    agree_on("accounts", &Trial::new(&source("tests/linux/rules/accounts.nft"), &datagrams));
}

/// A short timeout runs out after each round, and a longer one after two, unless packets have put it off.
#[test]
fn elements_expire_alike() {
    const ROUND: usize = 2000;
    let short = SHORT.as_secs();
    let rules = format!(
        "table inet expiry {{
            set brief {{ type inet_service; timeout {short}s; }}
            set lasting {{ type ipv4_addr; flags timeout; }}
            chain forward {{
                type filter hook forward priority filter
                ct state new counter # so that Linux reassembles fragments, as flowcache does
                th dport != @brief add @brief {{ th dport }} counter
                ip saddr @lasting counter
                ip protocol udp add @lasting {{ ip saddr timeout 1h }} counter
                ip protocol tcp update @lasting {{ ip saddr timeout {short}s }} counter
                meter ports {{ th dport timeout {short}s limit rate over 1/day burst 20 packets }} counter drop
            }}
        }}\n"
    );
    let datagrams = traffic::generate(seed(41), 3 * ROUND, 600);
    agree_on("expiry", &Trial { round: Some(ROUND), ..Trial::new(&rules, &datagrams) });
}

/// Three clients open connections, and close some by FIN and some by RST. No port is used twice, because Linux takes a
/// new connection for one that it has dropped with the same ports.
fn connections(seed: u64) -> Vec<Vec<u8>> {
    let (mut random, mut open, mut frames) = (fastrand::Rng::with_seed(seed), Vec::new(), Vec::new());
    let server = "198.18.0.1:80";
    for port in 2000..2080 {
        let client = format!("10.0.0.{}:{port}", random.u8(1..4));
        if port % 8 == 0 {
            frames.push(udp(&client, server, 0));
            continue;
        }
        frames.push(tcp(&client, server, SYN, 100, 0, 0));
        frames.extend([tcp(server, &client, SYN | ACK, 500, 101, 0), tcp(&client, server, ACK, 101, 501, 0)]);
        open.push(client);
        if open.len() > 8 {
            let client = open.swap_remove(random.usize(..open.len()));
            if random.bool() {
                frames.push(tcp(&client, server, RST | ACK, 101, 501, 0));
            } else {
                frames.extend([
                    tcp(&client, server, FIN | ACK, 101, 501, 0),
                    tcp(server, &client, FIN | ACK, 501, 102, 0),
                ]);
                frames.push(tcp(&client, server, ACK, 102, 502, 0));
            }
        }
    }
    frames.into_iter().map(|frame| summed(frame).split_off(14)).collect()
}

/// Linux may count a dropped connection for two ticks of its clock, so the packets are further apart than that.
#[test]
fn connections_are_counted_alike() {
    let rules = "table inet counts {
        set by_source { type ipv4_addr; size 100; }
        chain forward {
            type filter hook forward priority filter
            ct state new meta l4proto tcp add @by_source { ip saddr ct count over 3 } counter drop
            ct state new meta l4proto tcp ct count 6 counter
            ct state new meta l4proto udp meter others { ip saddr ct count over 2 } counter drop
        }
    }\n";
    let datagrams = connections(seed(42));
    agree_on("ct count", &Trial { pause: Duration::from_millis(12), pickup: false, ..Trial::new(rules, &datagrams) });
}
