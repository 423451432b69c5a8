//! Which tunnels to look inside.

use std::str::FromStr;

use super::TunnelKind;

/// The standard's, and the older one that Linux, Flannel and Cilium use.
const VXLAN_PORTS: [u16; 2] = [4789, 8472];
const MORE_PORTS: usize = 4;

/// The default opens none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(try_from = "Setting")]
pub struct Decap {
    /// A bit for each kind, by its number.
    kinds: u8,
    /// Further ports that VXLAN is sent to; 0 where unused.
    ports: [u16; MORE_PORTS],
}

impl Decap {
    #[inline(always)]
    pub fn is_on(&self) -> bool {
        self.kinds != 0
    }

    pub(super) fn opens(&self, kind: TunnelKind) -> bool {
        self.kinds >> kind as u8 & 1 == 1
    }

    pub(super) fn is_vxlan_port(&self, port: u16) -> bool {
        VXLAN_PORTS.contains(&port) || (port != 0 && self.ports.contains(&port))
    }

    fn add(&mut self, word: &str) -> Result<(), String> {
        if let Some(port) = word.strip_prefix("vxlan:") {
            let port = port.parse().ok().filter(|&port| port != 0).ok_or(format!("`{port}` is not a port"))?;
            let free = self.ports.iter_mut().find(|slot| [0, port].contains(slot));
            *free.ok_or(format!("at most {MORE_PORTS} ports can be added to VXLAN's own"))? = port;
            return self.add("vxlan");
        }
        let named = TunnelKind::ALL.into_iter().filter(|kind| word == "all" || word == kind.name());
        let kinds = named.fold(0, |kinds, kind| kinds | 1 << kind as u8);
        if kinds == 0 {
            let names = TunnelKind::ALL.map(TunnelKind::name).join(", ");
            return Err(format!("`{word}` is not a tunnel: choose from {names}, vxlan:PORT, all and none"));
        }
        self.kinds |= kinds;
        Ok(())
    }
}

/// A list such as `gre,vxlan:10800`, or `all`, or `none`.
impl FromStr for Decap {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (mut decap, text) = (Self::default(), text.to_ascii_lowercase());
        if text.trim() != "none" {
            text.split(',').try_for_each(|word| decap.add(word.trim()))?;
        }
        Ok(decap)
    }
}

#[derive(serde::Deserialize)]
#[serde(untagged, expecting = "expected true, false or a list of tunnels such as [\"vxlan\", \"gre\"]")]
enum Setting {
    Switch(bool),
    Text(String),
    List(Vec<String>),
}

impl TryFrom<Setting> for Decap {
    type Error = String;

    fn try_from(setting: Setting) -> Result<Self, String> {
        match setting {
            Setting::Switch(true) => "all".parse(),
            Setting::Text(text) => text.parse(),
            Setting::List(words) if !words.is_empty() => words.join(",").parse(),
            Setting::Switch(false) | Setting::List(_) => Ok(Self::default()),
        }
    }
}
