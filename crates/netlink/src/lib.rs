//! A blocking netlink socket, and its messages.

mod message;
mod socket;

pub use message::{Attribute, Attributes, Message, Request};
pub use socket::{Protocol, Received, Socket};
