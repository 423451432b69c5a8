//! Line charts in SVG, for the report and for the lab's plots.

mod svg;
mod unit;

pub use svg::{Axis, Plot, Series, escape};
pub use unit::Unit;
pub(crate) use unit::decimals;
