//! Application labels for new flows, from the sizes and directions of their first packets.

/// A flow's application, and where the answer came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    /// An index into the model's class names, which include "unknown".
    pub class: u16,
    pub source: Source,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Model,
    Cache,
}
