//! The firewall inside another program: `cargo run --example embed`.

use std::net::SocketAddrV4;
use std::time::Duration;

use flowcache::{Engine, Options, Port};

const RULES: &str = "table inet filter {
    chain forward {
        type filter hook forward priority filter; policy drop;
        ct state established accept
        iifname lan udp dport 53 accept
    }
}";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut options = Options::default();
    options.rules = Some(RULES.into());
    options.ports = ["lan".into(), "wan".into()];
    options.max_flows = 1000;
    // The frames below have none.
    options.checksums = false;
    let mut engine = Engine::new(&options)?;

    let (laptop, resolver, stranger) = ("10.0.0.2:4000".parse()?, "192.0.2.1:53".parse()?, "192.0.2.66:53".parse()?);
    let traffic = [(Port::First, laptop, resolver), (Port::Second, resolver, laptop), (Port::Second, stranger, laptop)];
    for (second, (port, from, to)) in (0..).zip(traffic) {
        let mut verdict = "dropped";
        engine.process(Duration::from_secs(second), port, &[udp(from, to)], |_way_out, _frame| verdict = "forwarded");
        println!("{from} > {to}: {verdict}");
    }

    for flow in engine.finish() {
        println!("flow {} > {}: {:?} packets, {} dropped", flow.client, flow.server, flow.packets, flow.dropped);
    }
    Ok(())
}

/// An Ethernet frame with an empty UDP datagram.
fn udp(from: SocketAddrV4, to: SocketAddrV4) -> Vec<u8> {
    let ethernet = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 8, 0];
    let ip = [0x45, 0, 0, 28, 0, 0, 0, 0, 64, 17, 0, 0];
    let ports = [from.port(), to.port(), 8, 0].map(u16::to_be_bytes);
    [&ethernet[..], &ip, &from.ip().octets(), &to.ip().octets(), ports.as_flattened()].concat()
}
