//! `include`, with wildcards.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::lexer::{Class, Lexer};
use super::parser::{Item, Parser};
use crate::diagnostic::{MAX_FILES, Result, Span};

const MAX_INCLUDE_DEPTH: usize = 16;
const MAX_PATTERN_DEPTH: usize = 32;
const WILDCARDS: [char; 3] = ['*', '?', '['];

impl<'a> Parser<'a> {
    pub(super) fn include(&mut self, item: Item<'_, 'a>) -> Result<()> {
        self.include_files(item).inspect_err(|_| self.recovery.has_unread_text = true)
    }

    fn include_files(&mut self, item: Item<'_, 'a>) -> Result<()> {
        self.advance();
        if self.token.class != Class::Quoted {
            return Err(self.expected("a path in quotes"));
        }
        let token = self.advance();
        let (path, span) = (Path::new(token.text), token.span);
        let unreadable = |path: &Path, error: io::Error| span.error(format!("cannot read {}: {error}", path.display()));
        if !token.text.contains(WILDCARDS) {
            let (path, bytes) = self.search(path, |path| self.values.files.read(path));
            return self.enter(&path, bytes.map_err(|error| unreadable(&path, error))?, span, item);
        }
        if path.components().count() > MAX_PATTERN_DEPTH {
            return Err(span.error(format!("a pattern may have at most {MAX_PATTERN_DEPTH} parts")));
        }
        let paths = self.expand(path, false, span)?;
        if paths.is_empty() {
            self.errors.warnings.push(span.error("no file matches this pattern"));
        }
        for path in paths {
            self.enter(&path, self.values.files.read(&path).map_err(|error| unreadable(&path, error))?, span, item)?;
        }
        Ok(())
    }

    /// Tries a relative path beside the including file, in the working directory, then in /etc.
    fn search<T>(&self, path: &Path, open: impl Fn(&Path) -> io::Result<T>) -> (PathBuf, io::Result<T>) {
        let beside = self.lexer.source.path.parent().filter(|parent| !parent.as_os_str().is_empty());
        let mut places = vec![beside.unwrap_or(Path::new(".")), Path::new(".")];
        places.extend((!path.starts_with(".") && !path.as_os_str().is_empty()).then_some(Path::new("/etc")));
        let attempt = |place: &Path| {
            let path: PathBuf = place.join(path).components().collect();
            let result = open(&path);
            (path, result)
        };
        let is_there = |(_, result): &(_, io::Result<T>)| !matches!(result, Err(e) if e.kind() == ErrorKind::NotFound);
        places.iter().copied().map(attempt).find(is_there).unwrap_or_else(|| attempt(places[0]))
    }

    /// The files that a pattern stands for, or else the directories.
    fn expand(&self, pattern: &Path, wants_directories: bool, span: Span) -> Result<Vec<PathBuf>> {
        let (mut paths, parent) = (Vec::new(), pattern.parent().unwrap_or(Path::new("")));
        let list = |directory: &Path| self.values.files.list(directory, wants_directories);
        let letters = |path: &Path| path.file_name().unwrap_or_default().to_string_lossy().chars().collect::<Vec<_>>();
        let pattern = letters(pattern);
        let is_hidden = |name: &[char]| name.first() == Some(&'.') && pattern.first() != Some(&'.');
        let mut take = |(directory, listed): (PathBuf, io::Result<Vec<PathBuf>>)| {
            match listed {
                Ok(all) => paths.extend(
                    all.into_iter().filter(|path| !is_hidden(&letters(path)) && matches(&pattern, &letters(path))),
                ),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(span.error(format!("cannot list {}: {error}", directory.display()))),
            }
            match paths.len() {
                ..=MAX_FILES => Ok(()),
                _ => Err(span.error(format!("a pattern may match at most {MAX_FILES} files or directories"))),
            }
        };
        if parent.to_string_lossy().contains(WILDCARDS) {
            for directory in self.expand(parent, true, span)? {
                take((directory.clone(), list(&directory)))?;
            }
        } else {
            take(self.search(parent, list))?;
        }
        paths.sort();
        Ok(paths)
    }

    fn enter(&mut self, path: &Path, bytes: Vec<u8>, span: Span, item: Item<'_, 'a>) -> Result<()> {
        if self.including.contains(&path) {
            return Err(span.error(format!("{} includes itself", path.display())));
        }
        if self.including.len() == MAX_INCLUDE_DEPTH {
            return Err(span.error(format!("includes nest more than {MAX_INCLUDE_DEPTH} deep")));
        }
        let source = self.sources.add(path, bytes);
        let source = source.map_err(|why| span.error(format!("cannot include {}: {why}", path.display())))?;
        let outer = (self.lexer, self.token, self.previous, self.braces);
        self.including.push(&source.path);
        self.lexer = Lexer::new(source);
        self.token = self.lexer.token();
        let result = self.file(item);
        self.including.pop();
        (self.lexer, self.token, self.previous, self.braces) = outer;
        result
    }
}

/// Shell-style matching. After a mismatch only the latest `*` has to take more.
fn matches(mut pattern: &[char], mut name: &[char]) -> bool {
    let mut star = None;
    while let Some((&letter, rest)) = name.split_first() {
        if let ['*', after @ ..] = pattern {
            (pattern, star) = (after, Some((after, name)));
        } else if let Some(after) = match_one(pattern, letter) {
            (pattern, name) = (after, rest);
        } else if let Some((after, [_, later @ ..])) = star {
            (pattern, name, star) = (after, later, Some((after, later)));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&letter| letter == '*')
}

/// What is left of the pattern, if its first part matches `letter`.
fn match_one(pattern: &[char], letter: char) -> Option<&[char]> {
    let (&first, rest) = pattern.split_first()?;
    let Some(close) = rest.iter().position(|&other| other == ']').filter(|_| first == '[') else {
        return (first == '?' || first == letter).then_some(rest);
    };
    let (is_negated, class) = match &rest[..close] {
        ['!' | '^', class @ ..] => (true, class),
        class => (false, class),
    };
    let in_range = class.windows(3).any(|range| range[1] == '-' && (range[0]..=range[2]).contains(&letter));
    let is_literal = |at: usize| class[at] != '-' || at == 0 || at + 1 == class.len();
    let is_listed = (0..class.len()).any(|at| class[at] == letter && is_literal(at));
    ((in_range || is_listed) != is_negated).then_some(&rest[close + 1..])
}
