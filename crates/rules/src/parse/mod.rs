//! Reads nftables text, in one pass.
//!
//! `parser` has the state. The grammar adds its methods to that, from `command` at the top, through `chain`,
//! `statement`, `matches` and `operand`, down to `fields` and `term_grammar`.

mod assignment;
mod builder;
mod calendar;
mod chain;
mod command;
mod elements;
mod fib;
mod fields;
mod flowtable;
mod for_linux;
mod generator;
mod include;
mod iptables;
mod keywords;
mod lexer;
mod limit;
mod log;
mod matches;
mod nat;
mod operand;
pub mod parsed;
mod parser;
mod recovery;
mod reject;
mod sections;
mod sets;
mod stateful;
mod statement;
mod term;
mod term_grammar;
mod value;

pub use lexer::without_comments;
pub use parser::Parser;
