//! Where flow records go.

use anyhow::Result;

use crate::flow::Record;

/// Takes every flow record of a run, away from the poll loops.
pub trait Sink: Send {
    fn write(&mut self, record: &Record) -> Result<()>;
}
