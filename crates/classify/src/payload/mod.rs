//! Protocols that are plain from a flow's first payloads, and so need no guess.
//!
//! A protocol with a distinctive start is known on any port. One whose header could be anything also needs its port.

mod app_proto;
mod either;
mod ports;
mod tcp;
#[cfg(test)]
mod tests;
mod udp;

pub use app_proto::AppProto;
use flowcache_packet::protocol::{TCP, UDP};
pub use tcp::is_http_request;

/// Reads the captured start of one of a flow's first payloads, from either end.
pub fn recognise(protocol: u8, ports: [u16; 2], payload: &[u8]) -> Option<AppProto> {
    match protocol {
        TCP => tcp::by_start(payload).or_else(|| tcp::BY_PORT.find(ports, payload)),
        UDP => udp::BY_PORT.find(ports, payload).or_else(|| udp::by_start(payload)),
        _ => None,
    }
}
