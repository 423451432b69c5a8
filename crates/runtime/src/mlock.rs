//! Keeps the program's code in memory.
//!
//! Short of memory, Linux drops pages of code and reads them again when they are next run. A poll loop would then wait
//! for the disk, most likely just when a reload or a wave of expiries takes it down a rare path.

use std::collections::HashSet;
use std::fs;
use std::ops::Range;

use super::os;

/// Locks the code and constants of the program and of the libraries loaded so far. That only helps latency, so
/// whatever the limit on locked memory refuses is left as it is.
pub fn lock_code() {
    let maps = fs::read_to_string("/proc/self/maps").unwrap_or_default();
    code_in(&maps).into_iter().for_each(|range| _ = os::lock_memory(range));
}

/// The read-only parts of every file that holds code. A mapped capture holds none.
fn code_in(maps: &str) -> Vec<Range<usize>> {
    let mappings: Vec<_> = maps.lines().filter_map(Mapping::of_file).collect();
    let programs: HashSet<_> = mappings.iter().filter(|part| part.rights == "r-xp").map(|part| part.file).collect();
    let is_code = |part: &Mapping| programs.contains(&part.file) && matches!(part.rights, "r-xp" | "r--p");
    mappings.into_iter().filter(is_code).map(|part| part.addresses).collect()
}

struct Mapping<'a> {
    addresses: Range<usize>,
    rights: &'a str,
    /// Device and inode.
    file: (&'a str, &'a str),
}

impl<'a> Mapping<'a> {
    fn of_file(line: &'a str) -> Option<Self> {
        let [addresses, rights, _, device, inode, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            return None;
        };
        let (start, end) = addresses.split_once('-')?;
        let addresses = usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?;
        (inode != "0").then_some(Self { addresses, rights, file: (device, inode) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_code_and_its_constants_are_chosen() {
        let maps = "1000-2000 r--p 00000000 fe:00 7   /opt/a program
            2000-5000 r-xp 00001000 fe:00 7   /opt/a program
            5000-6000 ---p 00004000 fe:00 7   /opt/a program
            6000-7000 rw-p 00004000 fe:00 7   /opt/a program
            7000-9000 r--p 00000000 00:00 0
            a000-f000 r--p 00000000 fe:00 8   /data/huge.pcap
            f000-f800 r-xp 00000000 00:00 0   [vdso]";
        assert_eq!(code_in(maps), [0x1000..0x2000, 0x2000..0x5000]);
    }
}
