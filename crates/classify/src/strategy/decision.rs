//! What a class cache is asked, and what it answers.

use crate::waiting::Serial;

/// What a flow has shown so far.
#[derive(Clone, Copy, Debug)]
pub struct FlowStart<'a> {
    pub sizes: &'a [i16],
    /// The model would see exactly these sizes, as the flow has ended or the model reads no more.
    pub whole: bool,
}

/// What a cache would do with a flow.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Decision {
    Serve {
        class: u16,
        /// The chance that the class is wrong, if the cache can tell.
        risk: Option<f32>,
    },
    /// Share the answer of an inference in flight.
    Follow(Serial),
    /// It takes this many sizes to say.
    Wait(usize),
    Infer,
}
