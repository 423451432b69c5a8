//! The `[monitoring]` section: latency files, the recording and the metrics.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Result, ensure};
use flowcache_base::units::Span;
use serde::{Deserialize, Deserializer, de};

const DEFAULT_INTERVAL: Duration = Duration::from_secs(1);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Monitoring {
    pub record: Option<PathBuf>,
    pub histograms: Option<PathBuf>,
    pub histogram_log: Option<PathBuf>,
    pub histogram_interval: Option<Span>,
    pub metrics: Option<Listen>,
}

impl Monitoring {
    pub fn validate(&self) -> Result<()> {
        ensure!(self.interval() >= SHORTEST_INTERVAL, "the histogram interval must be at least {SHORTEST_INTERVAL:?}");
        let is_dash = self.histograms.as_ref().is_some_and(|folder| folder.as_os_str() == "-");
        ensure!(!is_dash, "--histograms needs a folder; --histogram - prints the one of all packets");
        Ok(())
    }

    pub fn paths_mut(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        [&mut self.record, &mut self.histograms, &mut self.histogram_log].into_iter().flatten()
    }

    pub fn interval(&self) -> Duration {
        self.histogram_interval.map_or(DEFAULT_INTERVAL, |span| Duration::from_nanos(span.0))
    }
}

/// An address to listen on. A port alone means loopback.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listen(pub SocketAddr);

impl FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let port = text.strip_prefix("localhost:").unwrap_or(text).parse::<u16>();
        let address = port.map(|port| (Ipv4Addr::LOCALHOST, port).into()).or_else(|_| text.parse());
        let advice = "write a port such as 9464, or an address and a port such as 0.0.0.0:9464 or [::1]:9464";
        address.map(Self).map_err(|_| format!("`{text}` is not a place to listen: {advice}"))
    }
}

impl<'de> Deserialize<'de> for Listen {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let written = toml::Value::deserialize(deserializer)?;
        written.as_str().map_or_else(|| written.to_string().parse(), str::parse).map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_alone_is_on_loopback() {
        let read = |value: &str| toml::from_str::<Monitoring>(&format!("metrics = {value}")).map(|read| read.metrics);
        for (value, address) in [
            ("9464", "127.0.0.1:9464"),
            ("'9464'", "127.0.0.1:9464"),
            ("'localhost:80'", "127.0.0.1:80"),
            ("'0.0.0.0:80'", "0.0.0.0:80"),
            ("'[::1]:80'", "[::1]:80"),
        ] {
            assert_eq!(read(value).unwrap(), Some(Listen(address.parse().unwrap())));
        }
        for value in ["65536", "-1", "true", "':80'", "'127.0.0.1'", "'http://127.0.0.1:80'"] {
            assert!(read(value).err().unwrap().message().contains("is not a place to listen"), "{value}");
        }
    }
}
