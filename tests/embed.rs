//! The library, as another program uses it.

use std::time::Duration;

use flowcache::{Engine, Options, Port};

fn chain(rules: &str) -> String {
    format!("table inet t {{ chain c {{ type filter hook forward priority 0; policy drop\n{rules}\n}}\n}}")
}

fn engine(rules: Option<&str>) -> Result<Engine, flowcache::Error> {
    let mut options = Options::default();
    (options.rules, options.max_flows, options.checksums) = (rules.map(chain), 5000, false);
    Engine::new(&options)
}

/// UDP between 10.0.0.2, port `client`, and 10.0.0.1, port 53.
fn udp(client: u16, is_reply: bool) -> Vec<u8> {
    let (hosts, ports) = if is_reply { ([1, 2], [53, client]) } else { ([2, 1], [client, 53]) };
    let ip = [0x45, 0, 0, 28, 0, 0, 0, 0, 64, 17, 0, 0, 10, 0, 0, hosts[0], 10, 0, 0, hosts[1]];
    [&[2; 12][..], &[8, 0], &ip, ports.map(u16::to_be_bytes).as_flattened(), &[0, 8, 0, 0]].concat()
}

fn sent(engine: &mut Engine, port: Port, frames: &[Vec<u8>]) -> Vec<(Port, Vec<u8>)> {
    let mut sent = Vec::new();
    engine.process(Duration::from_secs(1), port, frames, |port, frame| sent.push((port, frame.to_vec())));
    sent
}

#[test]
fn replies_pass_until_a_reload_and_rejects_go_back() {
    let mut engine = engine(Some("ct state established accept\niifname port0 accept")).unwrap();
    let (query, reply) = ([udp(4000, false)], [udp(4000, true)]);
    assert_eq!(sent(&mut engine, Port::Second, &reply), []);
    assert_eq!(sent(&mut engine, Port::First, &query), [(Port::Second, query[0].clone())]);
    assert!(engine.reload(&chain("udp dprot 53 accept")).unwrap_err().to_string().starts_with("rules:2:"));
    assert_eq!(sent(&mut engine, Port::Second, &reply), [(Port::First, reply[0].clone())]);
    engine.reload(&chain("reject")).unwrap();
    let answers = sent(&mut engine, Port::First, &query);
    assert_eq!(answers.iter().map(|(port, frame)| (*port, frame[23])).collect::<Vec<_>>(), [(Port::First, 1)]);
    let flows = engine.finish();
    assert_eq!((flows.len(), flows[0].packets, flows[0].bytes, flows[0].dropped), (1, [2, 2], [84, 84], 2));
}

#[test]
fn a_monitor_passes_any_number_of_frames_and_idle_flows_all_end() {
    let (mut engine, frames) = (engine(None).unwrap(), (2000..6000).map(|port| udp(port, false)).collect::<Vec<_>>());
    assert!(sent(&mut engine, Port::First, &frames).into_iter().map(|(_, frame)| frame).eq(frames));
    engine.advance(Duration::from_secs(20));
    assert_eq!(engine.records().count(), 0);
    engine.advance(Duration::from_secs(40));
    assert_eq!(engine.records().filter(|flow| flow.server.to_string() == "10.0.0.1:53").count(), 4000);
    engine.advance(Duration::MAX);
    assert_eq!(engine.finish(), []);
}

#[test]
fn options_that_cannot_work_are_refused() {
    let mut options = Options::default();
    for (rules, cause) in [("table inet t { }", "every packet would pass"), ("include \"more.nft\"", "reads no files")]
    {
        options.rules = Some(rules.into());
        assert!(Engine::new(&options).unwrap_err().to_string().contains(cause));
    }
    options.max_flows = 0;
    assert!(Engine::new(&options).unwrap_err().to_string().contains("max_flows is 0"));
    assert!(engine(None).unwrap().reload(&chain("accept")).is_err());
}
