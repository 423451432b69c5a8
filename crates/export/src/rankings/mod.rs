//! What the summary, `top` and the report rank, out of the flow records.

pub mod talkers;
pub mod worst;
