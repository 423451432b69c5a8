//! What the kernel's files say about a machine. A file that cannot be read counts as absent.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use flowcache_io::tap::Taken;
use flowcache_runtime::privileges::status_field;

pub const PCI_DEVICES: &str = "sys/bus/pci/devices";
/// More than Linux supports, so that a damaged list cannot fill the memory.
const MOST_CORES: usize = 1 << 14;

pub struct Machine {
    root: PathBuf,
}

impl Machine {
    pub fn at(root: &Path) -> Result<Self> {
        let machine = Self { root: root.into() };
        let status = machine.path("proc/self/status");
        ensure!(status.is_file(), "cannot examine {}: there is no {}", root.display(), status.display());
        Ok(machine)
    }

    pub fn is_this_one(&self) -> bool {
        self.root == Path::new("/")
    }

    /// What an interface is called now, if a gateway has taken it.
    pub fn renamed(&self, interface: &str) -> Option<String> {
        let alias = |name: &String| self.text(&format!("sys/class/net/{name}/ifalias"));
        let was_it = |name: &String| Taken::by_alias(&alias(name)).is_some_and(|taken| taken.own_name == interface);
        self.names_in("sys/class/net").into_iter().find(was_it)
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.root.join(file)
    }

    pub fn has(&self, file: &str) -> bool {
        self.path(file).exists()
    }

    pub fn text(&self, file: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(file)).unwrap_or_default()).trim().into()
    }

    pub fn number(&self, file: &str) -> Option<u64> {
        self.text(file).parse().ok()
    }

    /// The words after `name:` in a file such as proc/meminfo.
    pub fn field(&self, file: &str, name: &str) -> Vec<String> {
        status_field(&self.text(file), name).unwrap_or_default().split_whitespace().map(String::from).collect()
    }

    /// The last part of a symbolic link's target.
    pub fn link(&self, file: &str) -> Option<String> {
        Some(fs::read_link(self.path(file)).ok()?.file_name()?.to_string_lossy().into())
    }

    pub fn names_in(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).into_iter().flatten().flatten();
        let mut names: Vec<String> = entries.map(|entry| entry.file_name().to_string_lossy().into()).collect();
        names.sort();
        names
    }

    pub fn has_default_route(&self, interface: &str) -> bool {
        self.text("proc/net/route").lines().any(|route| route.split_whitespace().take(2).eq([interface, "00000000"]))
    }

    pub fn driver(&self, address: &str) -> Option<String> {
        self.link(&format!("{PCI_DEVICES}/{address}/driver"))
    }

    pub fn iommu_group(&self, address: &str) -> Option<String> {
        self.link(&format!("{PCI_DEVICES}/{address}/iommu_group"))
    }

    pub fn numa_node(&self, address: &str) -> Option<u64> {
        self.number(&format!("{PCI_DEVICES}/{address}/numa_node"))
    }
}

/// The cores of a list such as `0-3,8`.
pub fn core_list(text: &str) -> Vec<usize> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse().ok()?..=last.parse::<usize>().ok()?)
    };
    text.split(',').filter_map(range).flatten().take(MOST_CORES).collect()
}
