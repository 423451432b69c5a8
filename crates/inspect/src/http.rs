//! The host that an HTTP/1 request names.

use httparse::{EMPTY_HEADER, ParserConfig, Request, Status};

use crate::findings::host_name;

const MOST_HEADERS: usize = 64;

/// Also says whether more of the request could still change the answer.
pub fn host(request: &[u8]) -> (Option<Box<str>>, bool) {
    let mut headers = [EMPTY_HEADER; MOST_HEADERS];
    let parsed = ParserConfig::default()
        .allow_multiple_spaces_in_request_line_delimiters(true)
        .ignore_invalid_headers_in_requests(true)
        .parse_request(&mut Request::new(&mut headers), request);
    // The headers that were whole are there even if the request is not.
    let host = headers.iter().find(|header| header.name.eq_ignore_ascii_case("host"));
    (host.and_then(|host| host_name(without_port(host.value))), host.is_none() && parsed == Ok(Status::Partial))
}

fn without_port(host: &[u8]) -> &[u8] {
    let (name, end) = host.strip_prefix(b"[").map_or((host, b':'), |address| (address, b']'));
    name.split(|&byte| byte == end).next().unwrap_or(name)
}
