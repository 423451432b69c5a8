//! The exports of flow records: `eve`, `csv`, `ipfix` and `clickhouse`, and the rules' `log`.
//!
//! A new export is a module beside these. One that writes a line for each record implements [`lines::Format`], and gets
//! files and their rotation from [`lines::Lines`]. Any other implements [`Export`].

pub mod clickhouse;
mod columns;
mod community_id;
pub mod csv;
pub mod eve;
mod export;
mod fields;
pub mod file;
pub mod ipfix;
pub mod lines;
pub mod log;
mod names;
mod row;
#[cfg(test)]
mod tests;
mod times;

pub use export::{Export, ExportCounters, ExportStats, QueueState};
pub use fields::{Icmp, ends, protocol_name};
pub use names::Names;
