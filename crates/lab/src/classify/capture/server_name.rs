//! The server name in a TLS ClientHello, which may span several segments.

use std::net::IpAddr;

/// The start of what a client sends, until it shows a server name or that it has none.
pub enum Hello {
    Partial(Vec<u8>),
    Named(String),
    Nameless,
}

impl Hello {
    pub fn add(&mut self, payload: &[u8]) {
        let Self::Partial(bytes) = self else { return };
        // The other case is a retransmission.
        if !bytes.ends_with(payload) {
            bytes.extend(payload);
        }
        let may_follow = match bytes[..] {
            [22, 3, _, high, low, ..] => bytes.len() < 5 + usize::from(u16::from_be_bytes([high, low])),
            _ => bytes.len() < 5,
        };
        match server_name(bytes) {
            Some(name) => *self = Self::Named(name),
            None if !may_follow => *self = Self::Nameless,
            None => {}
        }
    }

    /// The name without its hosts: `example.org` for `img3.cdn.example.org`, and likewise `example.co.uk`.
    pub fn domain(&self) -> Option<String> {
        const UNDER_A_COUNTRY: [&str; 10] = ["ac", "co", "com", "edu", "go", "gov", "ne", "net", "or", "org"];
        let Self::Named(name) = self else { return None };
        let parts: Vec<&str> = name.split('.').collect();
        let kept = match parts[..] {
            _ if name.parse::<IpAddr>().is_ok() => parts.len(),
            [.., _, kind, country] if country.len() == 2 && UNDER_A_COUNTRY.contains(&kind) => 3,
            _ => parts.len().min(2),
        };
        Some(parts[parts.len() - kept..].join("."))
    }
}

fn server_name(record: &[u8]) -> Option<String> {
    const BEFORE_SESSION: usize = 5 + 4 + 2 + 32;
    let [22, 3, _, _, _, 1, ..] = record else { return None };
    let rest = &mut record.get(BEFORE_SESSION..)?;
    // The session, the cipher suites and the compression methods.
    for width in [1, 2, 1] {
        field(rest, width)?;
    }
    // The extensions' length is not needed, and a snap length may have cut their end off.
    rest.split_off(..2)?;
    loop {
        let (kind, mut body) = (rest.split_off(..2)?, field(rest, 2)?);
        if kind == [0, 0] {
            let name = field(&mut field(&mut body, 2)?.strip_prefix(&[0])?, 2)?;
            let name = str::from_utf8(name).ok()?.trim_end_matches('.').to_ascii_lowercase();
            return (!name.is_empty() && name.bytes().all(|byte| byte.is_ascii_graphic())).then_some(name);
        }
    }
}

/// Takes a field that starts with its own length, in `width` bytes.
fn field<'a>(rest: &mut &'a [u8], width: usize) -> Option<&'a [u8]> {
    let length = rest.split_off(..width)?.iter().fold(0, |length, &byte| length << 8 | usize::from(byte));
    rest.split_off(..length)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client_hello(name: &str) -> Vec<u8> {
        let sized = |body: &[u8]| [&(body.len() as u16).to_be_bytes(), body].concat();
        let names = sized(&[&[0], &sized(name.as_bytes())[..]].concat());
        let extensions = [&[0, 51], &sized(&[7; 40])[..], &[0, 0], &sized(&names)].concat();
        let body = [&[3, 3], &[9; 32][..], &[0], &sized(&[0x13, 1]), &[1, 0], &sized(&extensions)].concat();
        [&[22, 3, 1], &sized(&[&[1, 0], &sized(&body)[..]].concat())[..]].concat()
    }

    #[test]
    fn the_domain_is_found_wherever_the_hello_is_split() {
        for (name, domain) in [
            ("Img3.CDN.example.org.", "example.org"),
            ("www.example.co.uk", "example.co.uk"),
            ("printer", "printer"),
            ("192.0.2.1", "192.0.2.1"),
        ] {
            let bytes = client_hello(name);
            for cut in 1..bytes.len() {
                let mut hello = Hello::Partial(Vec::new());
                hello.add(&bytes[..cut]);
                hello.add(&bytes[..cut]);
                assert_eq!(hello.domain(), None);
                hello.add(&bytes[cut..]);
                assert_eq!(hello.domain().as_deref(), Some(domain), "cut at {cut}");
            }
        }
    }
}
