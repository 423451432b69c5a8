//! The ClickHouse section of the configuration.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use flowcache_base::units::{Count, Span};
use flowcache_packet::SECOND;
use serde::Deserialize;
use ureq::http::Uri;

pub const USER_VARIABLE: &str = "FLOWCACHE_CLICKHOUSE_USER";
pub const PASSWORD_VARIABLE: &str = "FLOWCACHE_CLICKHOUSE_PASSWORD";

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub url: Option<String>,
    pub(super) table: String,
    pub(super) user: Option<String>,
    pub password_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    pub(super) sensor: Option<String>,
    pub(super) batch: Count,
    pub(super) interval: Span,
    pub spool: Option<PathBuf>,
    pub(super) spool_size: Count,
    /// How long a replay waits for a server that is away.
    pub(super) patience: Span,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            url: None,
            table: "flowcache.flows".into(),
            user: None,
            password_file: None,
            ca_file: None,
            sensor: None,
            batch: Count(50_000),
            interval: Span(5 * SECOND),
            spool: None,
            spool_size: Count(1 << 30),
            patience: Span(30 * SECOND),
        }
    }
}

impl Settings {
    pub fn validate(&self) -> Result<()> {
        self.url.as_deref().map_or(Ok(()), check_url)?;
        let is_table = self.table.splitn(2, '.').all(is_identifier);
        ensure!(is_table, "table must be NAME or DATABASE.NAME, in letters, digits and underscores");
        ensure!((1..=1_000_000).contains(&self.batch.0), "batch must be from 1 to 1M");
        let is_plain = self.url.as_ref().is_some_and(|url| !url.to_lowercase().starts_with("https"));
        ensure!(!is_plain || self.ca_file.is_none(), "ca_file needs an https URL");
        Ok(())
    }
}

pub fn is_identifier(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// Its errors never repeat the URL, in case that holds a password.
fn check_url(url: &str) -> Result<()> {
    ensure!(
        !url.contains(['@', '?', '#']),
        "the URL may hold no credentials or parameters: put the password in {PASSWORD_VARIABLE}, or name a password_file"
    );
    let has_port = |uri: &Uri| uri.port_u16().is_some() || uri.authority().map(|all| all.as_str()) == uri.host();
    let is_sound = |uri: Uri| matches!(uri.scheme_str(), Some("http" | "https")) && has_port(&uri);
    ensure!(url.parse().is_ok_and(is_sound), "the URL must be http://HOST:PORT or https://HOST:PORT");
    Ok(())
}
