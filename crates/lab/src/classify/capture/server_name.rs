//! The label that a server's name gives a flow.

use std::net::IpAddr;

/// The name without its hosts: `example.org` for `img3.cdn.example.org`, and likewise `example.co.uk`.
pub fn domain(name: &str) -> String {
    const UNDER_A_COUNTRY: [&str; 10] = ["ac", "co", "com", "edu", "go", "gov", "ne", "net", "or", "org"];
    let parts: Vec<&str> = name.split('.').collect();
    let kept = match parts[..] {
        _ if name.parse::<IpAddr>().is_ok() => parts.len(),
        [.., _, kind, country] if country.len() == 2 && UNDER_A_COUNTRY.contains(&kind) => 3,
        _ => parts.len().min(2),
    };
    parts[parts.len() - kept..].join(".")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_shortened_to_its_domain() {
        let names = ["img3.cdn.example.org", "www.example.co.uk", "printer", "192.0.2.1"];
        assert_eq!(names.map(domain), ["example.org", "example.co.uk", "printer", "192.0.2.1"]);
    }
}
