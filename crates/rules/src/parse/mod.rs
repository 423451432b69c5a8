//! Reads nftables text, in one pass.
//!
//! `parser` has the state. The grammar adds its methods to that, from `command` at the top, through `chain`,
//! `statement`, `matches` and `operand`, down to `fields` and `expression`.

mod assignment;
mod builder;
mod calendar;
mod chain;
mod command;
mod expression;
mod fields;
mod flowtable;
mod for_linux;
mod generator;
mod include;
mod iptables;
mod keywords;
mod lexer;
mod matches;
mod nat;
mod operand;
pub mod parsed;
mod parser;
mod recovery;
mod sections;
mod sets;
mod stateful;
mod statement;
mod term;
mod value;

pub use lexer::without_comments;
pub use parser::Parser;
