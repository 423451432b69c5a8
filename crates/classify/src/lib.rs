//! Application labels for new flows, from the sizes and directions of their first packets.
//!
//! A [`Labeler`] on each poll loop answers what it can from its class cache, and turns the rest into
//! [`Request`]s for the [`Model`], which runs on another thread. A size is the payload length of a
//! non-empty packet, positive from the client and negative from the server.
//!
//! A labeler owns a class cache (`strategy`) and a queue of the flows that wait for the model, both in arrays whose
//! size is fixed when it is made. A full cache evicts a key. When the queue is full, the flow stays unlabelled and is
//! counted as shed; no packet waits. The caches of `similar` allocate as they fill, so they run beside the model.

mod classes;
pub mod key;
mod labeler;
pub mod lru;
mod model;
mod payload;
mod request;
mod settings;
pub mod similar;
pub mod strategy;
#[cfg(test)]
mod tests;
pub mod train;
mod waiting;

pub use classes::Classes;
pub use labeler::{Asked, Counts, Labeler, OpenFlows, SavedLabel};
pub use model::{Heartbeat, Model, ModelInfo};
pub use payload::{AppProto, is_http_request, recognise};
pub use request::{Answer, Label, MAX_SIZES, Request, Source, UNKNOWN};
pub use settings::{Beta, ChatSettings, DEFAULT_MAX_ERROR, Distance, Settings, Strategy};
pub use similar::Classifier;
pub use strategy::control::{Audit, ErrorEstimate, ErrorRate};
