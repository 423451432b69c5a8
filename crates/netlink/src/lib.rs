//! A blocking netlink socket, and a thread that follows Linux's routing through it.

mod message;
mod routing;
mod socket;

pub use message::{Attribute, Attributes, Message, Request};
pub use routing::{RouteFollower, Routing};
pub use socket::{Protocol, Received, Socket};
