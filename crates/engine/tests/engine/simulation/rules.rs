//! Random rulesets, as text for the engine and as tests for the model.

use fastrand::Rng;

use super::traffic::{PORTS, Protocol, Sent};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    New,
    Established,
    Related,
    Invalid,
}

#[derive(Clone, Copy)]
enum Test {
    State(State),
    IsReply,
    FromLan,
    TcpTo(u16),
    UdpTo(u16),
    LongerThan(usize),
}

pub struct Rule {
    tests: Vec<Test>,
    pub accepts: bool,
}

/// Mostly a stateful firewall, with a few odd rules anywhere in it.
pub fn ruleset(random: &mut Rng) -> Vec<Rule> {
    let accept = |tests: &[Test]| Rule { tests: tests.into(), accepts: true };
    let mut rules = vec![
        accept(&[Test::State(State::Established)]),
        accept(&[Test::State(State::Related)]),
        accept(&[Test::State(State::New), Test::FromLan]),
    ];
    rules.retain(|_| random.u8(..10) > 0);
    for _ in 0..random.usize(..4) {
        let rule = Rule { tests: vec![Test::of_flow(random), Test::of_packet(random)], accepts: random.bool() };
        rules.insert(random.usize(..=rules.len()), rule);
    }
    rules
}

pub fn text(rules: &[Rule]) -> String {
    let line = |rule: &Rule| {
        let tests: String = rule.tests.iter().map(|test| test.text() + " ").collect();
        tests + if rule.accepts { "accept\n" } else { "drop\n" }
    };
    rules.iter().map(line).collect()
}

impl Rule {
    pub fn matches(&self, sent: &Sent, state: State, is_reply: bool) -> bool {
        self.tests.iter().all(|&test| match test {
            Test::State(wanted) => state == wanted,
            Test::IsReply => is_reply,
            Test::FromLan => sent.from == 0,
            Test::TcpTo(port) => sent.protocol == Protocol::Tcp && sent.to_port == port,
            Test::UdpTo(port) => sent.protocol == Protocol::Udp && sent.to_port == port,
            Test::LongerThan(length) => sent.ip_length > length,
        })
    }
}

impl Test {
    fn of_flow(random: &mut Rng) -> Self {
        let states = [State::New, State::Established, State::Related, State::Invalid];
        states.get(random.usize(..=states.len())).map_or(Self::IsReply, |&state| Self::State(state))
    }

    fn of_packet(random: &mut Rng) -> Self {
        let port = PORTS[random.usize(..PORTS.len())];
        [Self::FromLan, Self::TcpTo(port), Self::UdpTo(port), Self::LongerThan(random.usize(..300))][random.usize(..4)]
    }

    fn text(self) -> String {
        match self {
            Self::State(state) => format!("ct state {state:?}").to_lowercase(),
            Self::IsReply => "ct direction reply".into(),
            Self::FromLan => "iifname lan".into(),
            Self::TcpTo(port) => format!("tcp dport {port}"),
            Self::UdpTo(port) => format!("udp dport {port}"),
            Self::LongerThan(length) => format!("meta length > {length}"),
        }
    }
}
