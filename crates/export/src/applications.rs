//! What screens call a flow's application: its label, unless that is only a guess and its protocol is known.

use flowcache_classify::{AppProto, UNKNOWN};

/// Numbers the classes first, and then the protocols.
#[derive(Clone, Copy, Default)]
pub struct Applications {
    classes: usize,
    /// The starter model only guesses at protocols.
    is_starter: bool,
    unknown: Option<usize>,
}

impl Applications {
    pub fn new(classes: &[String], is_starter: bool) -> Self {
        Self { classes: classes.len(), is_starter, unknown: classes.iter().position(|name| name == UNKNOWN) }
    }

    /// One more than the highest number.
    pub fn count(self) -> usize {
        self.classes + AppProto::COUNT
    }

    #[inline]
    pub fn number(self, app_proto: Option<AppProto>, class: Option<u16>) -> Option<usize> {
        let class = class.map(usize::from).filter(|&class| class < self.classes);
        let protocol = app_proto.map(|known| self.classes + known as usize - 1);
        if self.is_starter || class == self.unknown { protocol.or(class) } else { class.or(protocol) }
    }

    /// A class and a protocol may have the same name.
    pub fn name(self, number: usize, classes: &[String]) -> &str {
        match number.checked_sub(self.classes) {
            None => &classes[number],
            Some(index) => AppProto::from_number(index as u8 + 1).map_or(UNKNOWN, AppProto::name),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_protocol_goes_before_a_guess_but_not_before_a_trained_label() {
        let classes = ["dropbox".to_owned(), UNKNOWN.into()];
        let name = |is_starter, app_proto, class| {
            let applications = Applications::new(&classes, is_starter);
            applications.number(app_proto, class).map_or("", |number| applications.name(number, &classes))
        };
        let tls = Some(AppProto::Tls);
        assert_eq!(
            [name(true, tls, Some(0)), name(true, None, Some(0)), name(true, None, None)],
            ["tls", "dropbox", ""]
        );
        assert_eq!(
            [name(false, tls, Some(0)), name(false, tls, Some(1)), name(false, tls, None)],
            ["dropbox", "tls", "tls"]
        );
    }
}
