//! Splits text into tokens where nft does.

use std::net::Ipv6Addr;

use crate::diagnostic::{Source, Span};

const LONGEST_ADDRESS: usize = 45;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// A keyword, name, number or address.
    Word,
    /// Its text leaves out the quotes.
    Quoted,
    Symbol,
    /// A newline or a semicolon.
    Separator,
    /// A quote that is never closed.
    Unclosed,
    End,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub class: Class,
    pub text: &'a str,
    pub span: Span,
}

#[derive(Clone, Copy)]
pub struct Lexer<'a> {
    pub source: &'a Source,
    at: usize,
}

impl<'a> Lexer<'a> {
    pub fn new(source: &'a Source) -> Self {
        Self { source, at: 0 }
    }

    pub fn token(&mut self) -> Token<'a> {
        self.skip_blanks();
        let rest = &self.source.text[self.at..];
        let (class, len) = match rest.as_bytes() {
            [] => (Class::End, 0),
            [b'\n' | b';', ..] => (Class::Separator, 1),
            [b'"', ..] => match rest[1..].find(['"', '\n']) {
                Some(len) if rest.as_bytes()[len + 1] == b'"' => (Class::Quoted, len + 2),
                _ => (Class::Unclosed, 1),
            },
            [b'=' | b'!' | b'<' | b'>', b'=', ..] | [b'<', b'<', ..] | [b'>', b'>', ..] => (Class::Symbol, 2),
            _ => match colon_address_len(rest)
                .or_else(|| self.class_id_len(rest.as_bytes()))
                .unwrap_or_else(|| word_len(rest.as_bytes()))
            {
                0 => (Class::Symbol, rest.chars().next().map_or(1, char::len_utf8)),
                len => (Class::Word, len),
            },
        };
        let span = Span { file: self.source.id, start: self.at as u32, end: (self.at + len) as u32 };
        self.at += len;
        Token { class, text: if class == Class::Quoted { &rest[1..len - 1] } else { &rest[..len] }, span }
    }

    /// Takes back what follows the digits that the last token starts with, if it has any.
    pub fn split_number(&mut self, last: Token<'a>) -> Token<'a> {
        let len = run(last.text.as_bytes(), |byte| byte.is_ascii_digit());
        if len == 0 {
            return last;
        }
        self.at = last.span.start as usize + len;
        Token { text: &last.text[..len], span: Span { end: self.at as u32, ..last.span }, ..last }
    }

    /// `1:a`, unless it starts with a variable's name.
    fn class_id_len(&self, rest: &[u8]) -> Option<usize> {
        let half = |bytes: &[u8]| {
            Some(run(&bytes[..bytes.len().min(5)], |byte| byte.is_ascii_hexdigit())).filter(|len| (1..=4).contains(len))
        };
        let major = half(rest).filter(|&len| rest.get(len) == Some(&b':'))?;
        let len = major + 1 + half(&rest[major + 1..])?;
        (rest.get(len).is_none_or(|next| b" \t\n-},;".contains(next)) && !self.source.text[..self.at].ends_with('$'))
            .then_some(len)
    }

    fn skip_blanks(&mut self) {
        loop {
            let rest = &self.source.text.as_bytes()[self.at..];
            self.at += match rest {
                [b' ' | b'\t', ..] => 1,
                [b'\\', b'\n', ..] => 2,
                [b'#', ..] => self.comment_len(rest),
                _ => return,
            };
        }
    }

    /// A comment on a line of its own takes its newline along, so it may stand inside a continued rule.
    fn comment_len(&self, rest: &[u8]) -> usize {
        let before = self.source.text[..self.at].trim_end_matches([' ', '\t']);
        let len = run(rest, |byte| byte != b'\n');
        (len + usize::from(before.ends_with('\n'))).min(rest.len())
    }
}

fn run(bytes: &[u8], belongs: impl Fn(u8) -> bool) -> usize {
    bytes.iter().position(|&byte| !belongs(byte)).unwrap_or(bytes.len())
}

/// A name may hold dashes and slashes. After a number they start a range or a prefix.
fn word_len(bytes: &[u8]) -> usize {
    match bytes[0] {
        b'0'..=b'9' => run(bytes, |byte| byte.is_ascii_alphanumeric() || byte == b'.'),
        b'a'..=b'z' | b'A'..=b'Z' | b'_' => {
            let len = run(bytes, |byte| byte.is_ascii_alphanumeric() || b"_-./".contains(&byte));
            len + usize::from(bytes.get(len) == Some(&b'*'))
        }
        _ => 0,
    }
}

/// The length of the IPv6 or MAC address at the start of `text`. A map's colon may follow it.
fn colon_address_len(text: &str) -> Option<usize> {
    let start = &text.as_bytes()[..text.len().min(LONGEST_ADDRESS + 1)];
    let longest = run(start, |byte| byte.is_ascii_hexdigit() || byte == b':' || byte == b'.');
    if start[..longest].iter().filter(|&&byte| byte == b':').count() < 2 {
        return None;
    }
    let ends_word = |&len: &usize| !text.as_bytes().get(len).is_some_and(u8::is_ascii_alphanumeric);
    let is_address = |&len: &usize| text[..len].parse::<Ipv6Addr>().is_ok() || mac_address(&text[..len]).is_some();
    (2..=longest).rev().filter(ends_word).find(is_address)
}

pub fn mac_address(text: &str) -> Option<u128> {
    let byte = |part: &str| u8::from_str_radix(part, 16).ok().filter(|_| part.len() <= 2);
    let number = text.split(':').try_fold(0, |number: u128, part| Some(number << 8 | u128::from(byte(part)?)));
    number.filter(|_| text.split(':').count() == 6)
}

/// Each line, up to its comment.
pub fn without_comments(text: &str) -> impl Iterator<Item = &str> {
    text.lines().map(|line| {
        let mut is_quoted = false;
        let end = line.find(|letter| {
            is_quoted ^= letter == '"';
            letter == '#' && !is_quoted
        });
        &line[..end.unwrap_or(line.len())]
    })
}
