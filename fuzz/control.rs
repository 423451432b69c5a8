//! Any bytes as a control request, with the parsers behind it, and as the value of a flag.

use std::sync::LazyLock;

use flowcache_base::units::{Count, Span};
use flowcache_export::explain::Filter;
use flowcache_io::port_map::PortSpec;
use flowcache_packet::Decap;
use flowcache_rules::{Change, Ruleset, Written};
use flowcache_runtime::control::request::{Elements, Request};

use super::rules::{Numbered, compile, context};

static RULESET: LazyLock<Ruleset> = LazyLock::new(|| {
    let text = "table inet t {
        set a { type ipv4_addr; flags interval; elements = { 10.0.0.0/8 }; }
        set b { type ipv6_addr; flags interval; auto-merge; }
        set c { type ipv4_addr . inet_service; }
        map d { type inet_service : verdict; }
        chain c { type filter hook forward priority 0
            ip saddr @a drop; ip6 saddr @b drop; ip daddr . tcp dport @c drop; tcp dport vmap @d\n}\n}";
    compile(text.as_bytes()).unwrap_or_else(|error| panic!("{error}"))
});

pub fn request(input: &[u8]) {
    let Ok(request) = Request::parse(input) else { return };
    let line = request.to_line().expect("it was JSON");
    assert_eq!(Request::parse(&line).as_ref(), Ok(&request));
    match request {
        Request::Flows { filter: Some(filter), .. } | Request::Kill { filter } => _ = filter.parse::<Filter>(),
        Request::AddElements(elements) => edit(elements, Change::Add),
        Request::DeleteElements(elements) => edit(elements, Change::Delete),
        Request::ListSet { set } => _ = RULESET.list_set(&set, &[], 0),
        _ => {}
    }
}

fn edit(Elements { set, elements, source }: Elements, change: fn(Written) -> Change) {
    let change = change(Written { source: source.unwrap_or_default(), text: elements });
    match RULESET.with_change(&set, change, &context(), &Numbered(&[])) {
        Ok((changed, record)) => {
            let mut restored = RULESET.clone();
            assert!(restored.apply_changes(&[record], true, &context(), &Numbered(&[])).warnings.is_empty());
            assert_eq!(
                restored.list_set(&set, &[], 0).expect("it exists"),
                changed.list_set(&set, &[], 0).expect("it exists")
            );
        }
        Err(error) => assert!(!format!("{error:#}").is_empty()),
    }
}

pub fn flag(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    let _ = (text.parse::<Count>(), text.parse::<Span>(), text.parse::<PortSpec>(), text.parse::<Decap>());
    let _ = text.parse::<Filter>();
}
