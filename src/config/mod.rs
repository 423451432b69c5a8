//! The configuration file. Flags override it, and its paths are relative to its own folder.

mod addresses;
mod errors;
mod monitoring;
mod output;
mod settings;

pub use addresses::SideAddresses;
pub use errors::all_of;
pub use monitoring::Listen;
pub use output::OutputSettings;
pub use settings::{Config, Control, Nic, NonIp};
