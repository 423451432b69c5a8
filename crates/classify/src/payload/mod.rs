//! Protocols that are plain from a flow's first payloads, and so need no guess.
//!
//! A protocol with a distinctive start is known on any port. One whose header could be anything also needs its port.

mod app_proto;
mod either;
mod tcp;
#[cfg(test)]
mod tests;
mod udp;

pub use app_proto::AppProto;
use flowcache_packet::protocol::{TCP, UDP};
pub use tcp::is_http_request;

/// Reads the captured start of one of a flow's first payloads, from either end.
pub fn recognise(protocol: u8, ports: [u16; 2], payload: &[u8]) -> Option<AppProto> {
    let on_port = |by_port: fn(u16, &[u8]) -> _| ports.into_iter().find_map(|port| by_port(port, payload));
    match protocol {
        TCP => tcp::by_start(payload).or_else(|| on_port(tcp::by_port)),
        UDP => on_port(udp::by_port).or_else(|| udp::by_start(payload)),
        _ => None,
    }
}
