//! What a set has besides its keys, if its elements can expire or have statements, or if packets change it.
//!
//! The elements that text has given it stay in a `Set`, where each one's action is its place in a list. Those that
//! packets add are in a table.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use flowcache_packet::Nanos;

use super::element::{Element, NEVER, Options, deadline_after, with_count_ids};
use super::elements::{Bounds, Elements};
use super::table::{Table, Values};
use crate::diagnostic::{Result, Span};
use crate::rule::{Action, Statements, are_same_kinds, stable_id};

/// The options of written elements, by the places of their keys.
pub type AllOptions = BTreeMap<Span, Options>;

/// What a set's declaration says of each element.
#[derive(Clone, Default)]
pub struct Defaults {
    pub has_timeouts: bool,
    /// 0 if an element needs one of its own to expire.
    pub timeout: Nanos,
    pub statements: Statements,
}

#[derive(Clone)]
pub struct SetState {
    /// Family, table and name.
    pub name: Arc<str>,
    pub defaults: Defaults,
    pub elements: Vec<Arc<Element>>,
    pub table: Option<Arc<Table>>,
}

impl PartialEq for SetState {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

/// The lowest value of each field, which for a key without ranges is the key.
pub fn lows(key: &[Bounds]) -> Values {
    key.iter().map(|&(low, _)| low).collect()
}

impl Defaults {
    /// Refuses the options that Linux does.
    pub fn check(&self, options: &Options, span: Span) -> Result<()> {
        let timeout = if options.timeout == 0 { self.timeout } else { options.timeout };
        let is_declared = options.statements.is_empty() || are_same_kinds(&self.statements, &options.statements);
        Err(span.error(match options {
            _ if options.timeout.max(options.expires) > 0 && !self.has_timeouts => {
                "a set needs `flags timeout` to hold elements that expire"
            }
            _ if options.expires > timeout => "`expires` needs a `timeout` that is at least as long",
            _ if !self.statements.is_empty() && !is_declared => "this element has other statements than its set",
            _ => return Ok(()),
        }))
    }
}

impl SetState {
    /// The element that an action of the set stands for.
    #[inline]
    pub fn element(&self, action: Action) -> Option<&Arc<Element>> {
        if let Action::Data(place) = action { self.elements.get(place as usize) } else { None }
    }

    /// Lists the elements that were written at this time, and gives each its place as its action.
    pub fn enter(&mut self, elements: &mut Elements, options: &AllOptions, now: Nanos) {
        let (width, none) =
            (elements.bounds.len().checked_div(elements.entries.len()).unwrap_or(1), Options::default());
        let keyed = elements.entries.iter_mut().zip(elements.bounds.chunks(width));
        for ((action, span), key) in keyed.chain(elements.catch_all.as_mut().map(|entry| (entry, &[][..]))) {
            self.elements.push(self.new_element(key, *action, options.get(span).unwrap_or(&none), now).into());
            *action = Action::Data(self.elements.len() as u32 - 1);
        }
    }

    fn new_element(&self, key: &[Bounds], action: Action, options: &Options, now: Nanos) -> Element {
        let timeout = if options.timeout == 0 { self.defaults.timeout } else { options.timeout };
        let deadline = deadline_after(now, if options.expires == 0 { timeout } else { options.expires });
        let statements = if options.statements.is_empty() { &self.defaults.statements } else { &options.statements };
        let id = || stable_id(&self.name, &lows(key));
        Element {
            action,
            timeout: if timeout == NEVER { 0 } else { timeout },
            deadline: deadline.into(),
            given: deadline.into(),
            statements: statements[..].into(),
            states: with_count_ids(statements, options.states, id).map(|state| state.map(AtomicU64::new)),
        }
    }
}
