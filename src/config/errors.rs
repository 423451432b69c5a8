//! Finds all the errors in a configuration's text, and puts them into plain words.

use std::path::Path;

use anyhow::{Error, Result, anyhow};
use flowcache_rules::MAX_ERRORS;
use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue, Deserializer};

/// One error that lists them all, each after the first as `main` would begin it.
pub fn all_of(errors: impl IntoIterator<Item = Error>) -> Result<()> {
    let messages: Vec<_> = errors.into_iter().map(|error| format!("{error:#}")).collect();
    if messages.is_empty() { Ok(()) } else { Err(anyhow!(messages.join("\nerror: "))) }
}

/// Serde stops at its first error, so each key that it refuses is taken out before it tries again.
pub fn read<T: DeserializeOwned>(path: &Path, text: &str) -> Result<(T, Vec<Error>)> {
    let start = |error: &toml::de::Error| error.span().map_or(0, |span| span.start);
    let (mut table, mut errors) = DeTable::parse_recoverable(text);
    // The parser's later errors on a line mostly follow from its first.
    errors.sort_by_key(start);
    errors.dedup_by(|later, first| text.get(start(first)..start(later)).is_some_and(|gap| !gap.contains('\n')));
    let (mut config, mut may_go_on) = (None, errors.is_empty());
    while may_go_on && errors.len() <= MAX_ERRORS {
        match T::deserialize(Deserializer::from(table.clone())) {
            Ok(sound) => (config, may_go_on) = (Some(sound), false),
            Err(error) => {
                may_go_on = remove_key(table.get_mut(), start(&error));
                // A key that was misspelt or taken out is missing too.
                if errors.is_empty() || !error.message().starts_with("missing field") {
                    errors.push(error);
                }
            }
        }
    }
    errors.sort_by_key(start);
    let mut explained: Vec<_> = errors.iter().take(MAX_ERRORS).map(|error| explain::<T>(path, text, error)).collect();
    explained.extend((errors.len() > MAX_ERRORS).then(|| anyhow!("there are more errors than these {MAX_ERRORS}")));
    match config {
        Some(config) => Ok((config, explained)),
        None => Err(all_of(explained).expect_err("only an error leaves no configuration")),
    }
}

/// Removes the innermost key whose name or value has this byte. False if there is none.
fn remove_key(table: &mut DeTable, byte: usize) -> bool {
    let mut sections = table.iter_mut().map(|(_, value)| value.get_mut());
    if sections.any(|value| if let DeValue::Table(section) = value { remove_key(section, byte) } else { false }) {
        return true;
    }
    let found = table.iter().find(|(key, value)| key.span().contains(&byte) || value.span().contains(&byte));
    found.map(|(key, _)| key.clone()).is_some_and(|key| table.remove(&key).is_some())
}

/// The file, line and column, and what is wrong there.
fn explain<T: DeserializeOwned>(path: &Path, text: &str, error: &toml::de::Error) -> Error {
    let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or(text);
    let (line, column) =
        (before.split('\n').count(), before.chars().rev().take_while(|&letter| letter != '\n').count() + 1);
    let message = error.message().trim_end();
    let message = match message.rsplit_once(", expected ") {
        Some((found, wanted)) => match suggestion::<T>(found, wanted) {
            Some(suggestion) => format!("{found}; {suggestion}"),
            None => format!("{found}, expected {}", plain_name(wanted)),
        },
        None => message.into(),
    };
    anyhow!("{}:{line}:{column}: {}", path.display(), message.replace("unknown field", "unknown key"))
}

fn quoted(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

/// For a misplaced key its section, and for a misspelt name the one that was probably meant.
fn suggestion<T: DeserializeOwned>(found: &str, wanted: &str) -> Option<String> {
    let written = quoted(found).next().filter(|_| found.starts_with("unknown"))?.to_lowercase();
    let scored = quoted(wanted).map(|name| (strsim::jaro_winkler(&written, name), name));
    let likely = scored.filter(|&(score, _)| score > 0.8).max_by(|one, other| one.0.total_cmp(&other.0));
    let places = if found.starts_with("unknown field") { places_of::<T>(&written, "") } else { Vec::new() };
    match likely {
        Some((_, name)) => Some(format!("did you mean `{name}`?")),
        None => (!places.is_empty()).then(|| format!("it belongs {}", places.join(" or "))),
    }
}

/// The places within `section` that have this key. Serde lists a section's keys when it meets an unknown one.
fn places_of<T: DeserializeOwned>(key: &str, section: &str) -> Vec<String> {
    let refusal = toml::from_str::<T>(&format!("{section}0 = 0")).err();
    let keys = refusal.as_ref().and_then(|error| error.message().strip_prefix("unknown field `0`")).unwrap_or("");
    let place = section.strip_suffix('.').map_or("above the first section".into(), |name| format!("under [{name}]"));
    let here = quoted(keys).any(|name| name == key).then_some(place);
    here.into_iter().chain(quoted(keys).flat_map(|name| places_of::<T>(key, &format!("{section}{name}.")))).collect()
}

/// Serde names Rust's types.
fn plain_name(wanted: &str) -> &str {
    match wanted {
        "a sequence" => "a list in square brackets",
        "a boolean" => "true or false",
        "usize" | "u64" => "a whole number",
        "u32" => "a whole number up to 4294967295",
        "u16" => "a whole number up to 65535",
        "f32" | "f64" => "a number",
        _ if wanted.starts_with("struct ") => "a section with keys of its own",
        _ => wanted,
    }
}
