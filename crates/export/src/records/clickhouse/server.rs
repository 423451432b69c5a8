//! ClickHouse's HTTP interface.

use std::collections::HashSet;
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use flowcache_base::text::printable;
use log::info;
use ureq::Agent;
use ureq::tls::{PemItem, RootCerts, TlsConfig, parse_pem};

use super::batch::{Batch, Header, OpenBatch};
use super::settings::{PASSWORD_VARIABLE, Settings, USER_VARIABLE};
use crate::records::columns::Projection;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
const LONGEST_ERROR: usize = 300;
/// Without it, a server whose profile buffers inserts may answer before it has stored them. Old servers refuse it.
const WAIT_FOR_INSERT: &str = "wait_for_async_insert";

/// A failure that waiting will not cure, such as a wrong password or a missing table.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct PermanentError(String);

pub struct Server {
    agent: Agent,
    url: String,
    table: String,
    password: String,
    authorization: String,
    /// Until the table is known to have every column, it is asked before each insert, so a migration needs no restart.
    has_every_column: AtomicBool,
    has_noted_columns: AtomicBool,
    knows_async_inserts: OnceLock<bool>,
}

impl Server {
    pub fn new(url: &str, settings: &Settings) -> Result<Self> {
        let variable = |name| std::env::var(name).ok();
        let user = variable(USER_VARIABLE).or(settings.user.clone()).unwrap_or("default".into());
        let from_file = || settings.password_file.as_deref().map_or(Ok(String::new()), read_password);
        let password = variable(PASSWORD_VARIABLE).map_or_else(from_file, Ok)?;
        let roots = settings.ca_file.as_deref().map_or(Ok(RootCerts::WebPki), read_certificates)?;
        #[allow(deprecated, reason = "the post-quantum provider would add minutes to a cold build")]
        let ciphers = rustls::crypto::ring::default_provider().into();
        let config = Agent::config_builder()
            .http_status_as_error(false)
            // Records and credentials go to the named server, and nowhere else.
            .proxy(None)
            .max_redirects(0)
            // The server closes idle connections, and one that it has just closed would look like a lost reply.
            .max_idle_connections(0)
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .timeout_global(Some(REQUEST_TIMEOUT))
            .user_agent(concat!("flowcache/", env!("CARGO_PKG_VERSION")))
            .tls_config(TlsConfig::builder().root_certs(roots).unversioned_rustls_crypto_provider(ciphers).build());
        let credentials = base64::engine::general_purpose::STANDARD.encode(format!("{user}:{password}"));
        let authorization = format!("Basic {credentials}");
        let agent = config.build().new_agent();
        let (has_every_column, has_noted_columns, knows_async_inserts) = Default::default();
        let (url, table) = (url.into(), settings.table.clone());
        Ok(Self {
            agent,
            url,
            table,
            password,
            authorization,
            has_every_column,
            has_noted_columns,
            knows_async_inserts,
        })
    }

    /// Shows that the table is there, has the columns that it must have, and may be read.
    pub fn probe(&self) -> Result<()> {
        let header = &OpenBatch::new("").header;
        let columns = self.projection(header)?.kept;
        self.post(header, &format!("SELECT {columns} FROM {} WHERE 0 FORMAT TabSeparated", self.table), None).map(drop)
    }

    /// Which of a batch's columns the table takes.
    fn projection(&self, header: &Header) -> Result<Projection> {
        if self.has_every_column.load(Ordering::Relaxed) {
            return Ok(Projection::new(&header.columns, &header.columns.split(',').collect::<Vec<_>>()));
        }
        let query = format!("SELECT * FROM {} WHERE 0 FORMAT TabSeparatedWithNames", self.table);
        let answer = self.post(header, &query, None)?;
        let theirs: Vec<_> = answer.trim_end().split('\t').collect();
        // A spooled batch may have fewer columns than today's.
        let today = Projection::new(&OpenBatch::new("").header.columns, &theirs);
        self.has_every_column.store(today.keeps_all(), Ordering::Relaxed);
        if !today.keeps_all() && theirs.contains(&"batch_row") && !self.has_noted_columns.swap(true, Ordering::Relaxed)
        {
            info!("note: {} goes on without the columns {}; migrate.sql adds them", self.table, today.lacking);
        }
        Ok(Projection::new(&header.columns, &theirs))
    }

    pub fn insert(&self, batch: &Batch) -> Result<()> {
        self.insert_rows(batch, &HashSet::new())
    }

    /// For a batch that may have arrived before, whole or in part: inserts only the rows that are missing.
    pub fn complete(&self, batch: &Batch) -> Result<()> {
        let Header { id, rows, times, .. } = &batch.header;
        let query = format!(
            "SELECT DISTINCT batch_row FROM {} WHERE time >= toDateTime({}) AND time <= toDateTime({}) AND batch = {id} \
             FORMAT TabSeparated",
            self.table,
            times.start(),
            times.end(),
        );
        let answer = self.post(&batch.header, &query, None)?;
        // An error that comes up midway is added to an answer that began well.
        let present: Result<HashSet<u64>, _> = answer.lines().map(str::parse).collect();
        let error = || self.error_text(answer.trim_start_matches(|c: char| c.is_ascii_digit() || c == '\n'));
        match present.ok().with_context(error)? {
            present if present.len() as u64 >= *rows => Ok(()),
            present => self.insert_rows(batch, &present),
        }
    }

    fn insert_rows(&self, batch: &Batch, present: &HashSet<u64>) -> Result<()> {
        let (header, projection) = (&batch.header, self.projection(&batch.header)?);
        if self.knows_async_inserts.get().is_none() {
            let query =
                format!("SELECT name FROM system.settings WHERE name = '{WAIT_FOR_INSERT}' FORMAT TabSeparated");
            let _ = self.knows_async_inserts.set(self.post(header, &query, None)?.trim() == WAIT_FOR_INSERT);
        }
        let is_whole = present.is_empty() && projection.keeps_all();
        let part = (!is_whole).then(|| batch.select(|row| !present.contains(&row), &projection)).transpose()?;
        let query = format!("INSERT INTO {} ({}) FORMAT TabSeparated", self.table, projection.kept);
        let answer = self.post(header, &query, Some(part.as_ref().unwrap_or(&batch.body)))?;
        // ClickHouse says nothing when all is well, unlike whatever else may be at that address.
        ensure!(answer.trim().is_empty(), "{}", self.error_text(&answer));
        Ok(())
    }

    /// All of a batch's queries have one id, so the server refuses each while an earlier one still runs.
    fn post(&self, header: &Header, query: &str, body: Option<&[u8]>) -> Result<String> {
        let request = (self.agent.post(&self.url))
            .header("Authorization", &self.authorization)
            .query("query_id", format!("flowcache-{:016x}", header.id))
            // A Distributed table must answer for its shards, and not merely promise.
            .query("insert_distributed_sync", "1")
            .query("skip_unavailable_shards", "0")
            .query_pairs((self.knows_async_inserts.get() == Some(&true)).then_some((WAIT_FOR_INSERT, "1")));
        let mut response = match body {
            Some(body) => request.query("query", query).header("Content-Encoding", "gzip").send(body),
            None => request.send(query),
        }
        .map_err(transport_error)?;
        let answer = response.body_mut().with_config().limit(16 << 20).lossy_utf8(true).read_to_string();
        let (status, answer) = (response.status(), answer.map_err(transport_error)?);
        // The table may have been replaced.
        self.has_every_column.fetch_and(status.is_success(), Ordering::Relaxed);
        match status.as_u16() {
            200 => Ok(answer),
            408 | 429 | 500.. => bail!("{status}: {}", self.error_text(&answer)),
            // The one code that stands for a query of the same id, which has yet to end.
            _ if answer.starts_with("Code: 216") => bail!("{status}: {}", self.error_text(&answer)),
            _ => bail!(PermanentError(format!("{status}: {}", self.error_text(&answer)))),
        }
    }

    /// The start of the server's words, fit to be logged.
    fn error_text(&self, answer: &str) -> String {
        let secrets = [&self.authorization, &self.password].into_iter().filter(|secret| !secret.is_empty());
        let answer = secrets.fold(answer.into(), |answer: String, secret| answer.replace(secret, "***"));
        let line = answer.trim().lines().next().unwrap_or_default();
        printable(&line[..line.floor_char_boundary(LONGEST_ERROR)])
    }
}

fn transport_error(error: ureq::Error) -> anyhow::Error {
    match error.into_io() {
        error if error.to_string().contains("invalid peer certificate") => {
            PermanentError(format!("{error}; if it comes from your own authority, name that in ca_file")).into()
        }
        error => error.into(),
    }
}

/// The first line, however the file was saved.
fn read_password(path: &Path) -> Result<String> {
    let text =
        String::from_utf8(read_small(path)?).ok().with_context(|| format!("{} is not UTF-8 text", path.display()))?;
    Ok(text.trim_start_matches('\u{feff}').lines().next().unwrap_or_default().into())
}

fn read_certificates(path: &Path) -> Result<RootCerts> {
    let pem = read_small(path)?;
    let certificate = |item| if let Ok(PemItem::Certificate(certificate)) = item { Some(certificate) } else { None };
    let certificates: Vec<_> =
        parse_pem(pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&pem)).filter_map(certificate).collect();
    ensure!(!certificates.is_empty(), "{} holds no certificate in PEM form", path.display());
    Ok(RootCerts::new_with_certs(&certificates))
}

fn read_small(path: &Path) -> Result<Vec<u8>> {
    use std::io::Read;
    const MOST: u64 = 4 << 20;
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MOST + 1).read_to_end(&mut bytes));
    read.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(bytes.len() as u64 <= MOST, "{} is over 4 MiB", path.display());
    Ok(bytes)
}
