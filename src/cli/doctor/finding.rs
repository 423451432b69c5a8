//! The run that the checks prepare for, and what each of them finds.

use flowcache_io::live::Options;
use flowcache_io::live::kind::Kind;
use serde::Serialize;

use crate::config::Config;

/// The run that the machine should be ready for.
pub struct Run {
    pub config: Config,
    pub options: Options,
    /// The ports whose text makes sense.
    pub kinds: Vec<Kind>,
}

impl Run {
    /// With no port named, we cannot know that a lack will matter.
    pub fn is_survey(&self) -> bool {
        self.options.ports.is_empty()
    }

    pub fn severity(&self) -> Status {
        if self.is_survey() { Status::Warning } else { Status::Problem }
    }

    pub fn pci_addresses(&self) -> impl Iterator<Item = &str> {
        self.kinds.iter().filter_map(|kind| if let Kind::Pci(address) = kind { Some(&address[..]) } else { None })
    }

    /// The command that would start the run on `cores`.
    pub fn command(&self, cores: &[usize]) -> String {
        let file = self.config.path.iter().map(|path| format!(" --config {}", quoted(&path.to_string_lossy())));
        let ports = self.config.live.ports.iter().map(|port| format!(" --port {}", quoted(port)));
        let mut command: String = ["flowcache run".into()].into_iter().chain(file).chain(ports).collect();
        if self.options.routes {
            command += " --route";
        }
        if self.is_survey() {
            command += " --port INTERFACE";
        }
        if !cores.is_empty() {
            command += &format!(" --workers {} --cores {}", cores.len(), listed(cores));
        }
        command
    }
}

pub fn quoted(word: &str) -> String {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "_-.,:/=".contains(letter);
    if word.chars().all(is_plain) { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

pub fn listed(cores: &[usize]) -> String {
    cores.iter().map(usize::to_string).collect::<Vec<_>>().join(",")
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ok,
    /// The run would start, but not do its best.
    Warning,
    Problem,
}

#[derive(Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub status: Status,
    pub message: String,
    /// A shell command.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fix: Option<String>,
}

impl Finding {
    pub fn ok(check: &'static str, message: impl Into<String>) -> Self {
        Self { check, status: Status::Ok, message: message.into(), fix: None }
    }
}

impl Status {
    pub fn found(self, check: &'static str, message: impl Into<String>, fix: impl Into<String>) -> Finding {
        Finding { check, status: self, message: message.into(), fix: Some(fix.into()) }
    }
}
