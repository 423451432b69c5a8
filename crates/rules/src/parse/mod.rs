//! Reads nftables text, in one pass.
//!
//! `parser` has the state. The grammar adds its methods to that, from `command` at the top, through `chain`,
//! `statement` and `matches`, down to `expression`.

mod chain;
mod command;
mod expression;
mod include;
mod keywords;
mod lexer;
mod matches;
pub mod parsed;
mod parser;
mod recovery;
mod sets;
mod statement;
mod term;
mod value;

pub use lexer::without_comments;
pub use parser::Parser;
