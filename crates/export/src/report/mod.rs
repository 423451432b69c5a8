//! One run, or two side by side, as a single page that needs no network and runs no script.

mod chart;
mod charts;
mod html;
pub mod load;
mod overview;
mod page;
mod run;
mod tables;

pub use page::page;
pub use run::Run;
