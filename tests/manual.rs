//! The manual: its links lead somewhere, and it names every key of the configuration.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use common::FLOWCACHE;
use common::scratch::Scratch;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn pages_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = entries.flat_map(|entry| if entry.is_dir() { pages_in(&entry) } else { vec![entry] });
    files.filter(|file| file.extension().is_some_and(|it| it == "md")).collect()
}

fn pages() -> Vec<PathBuf> {
    let mut pages = pages_in(&root().join("docs"));
    assert!(pages.contains(&root().join("docs/guide/install.md")), "{pages:?}");
    pages.extend(["README.md", "CONTRIBUTING.md"].map(|page| root().join(page)));
    pages
}

/// A page without its blocks of code.
fn prose(page: &Path) -> String {
    fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

fn links(page: &Path) -> Vec<String> {
    let target = |rest: &str| rest.split(')').next().unwrap().to_owned();
    prose(page).split("](").skip(1).map(target).filter(|link| !link.contains("://")).collect()
}

/// As GitHub makes them of headings.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|letter: char| !letter.is_alphanumeric() && !"-_".contains(letter), "")
    };
    prose(page).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

fn resolves(page: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { page.into() } else { page.with_file_name(file) };
    target.exists() && (anchor.is_empty() || anchors(&target).iter().any(|it| it == anchor))
}

#[test]
fn every_link_and_anchor_resolves() {
    let readme = root().join("README.md");
    assert!(resolves(&readme, "docs/reference/limits.md#rules"));
    assert!(!resolves(&readme, "docs/reference/limits.md#none") && !resolves(&readme, "docs/none.md"));
    let broken = |page: PathBuf| {
        let links = links(&page).into_iter().filter(|link| !resolves(&page, link));
        links.map(|link| format!("{}: {link}", page.display())).collect::<Vec<_>>()
    };
    assert_eq!(pages().into_iter().flat_map(broken).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn the_readme_lists_every_page() {
    let readme = root().join("README.md");
    let listed: Vec<_> = links(&readme).iter().map(|link| root().join(link)).collect();
    for page in pages() {
        assert!(page == readme || listed.contains(&page), "{}", page.display());
    }
}

/// The keys that `check` offers in place of an unknown one. There are none if `section` is a plain key.
fn keys_of(scratch: &Scratch, section: &str) -> Vec<String> {
    scratch.write("probe.toml", format!("{section}0 = 0\n"));
    let output = Command::new(FLOWCACHE).arg("check").arg(scratch.path("probe.toml")).output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    let offered = message.split_once("unknown key `0`").map_or("", |(_, offered)| offered);
    offered.split('`').skip(1).step_by(2).map(String::from).collect()
}

#[test]
fn every_key_of_the_configuration_is_named() {
    let (scratch, page) = (Scratch::new(), prose(&root().join("docs/reference/configuration.md")));
    let (mut sections, mut keys) = (vec![String::new()], Vec::new());
    while let Some(section) = sections.pop() {
        for key in keys_of(&scratch, &section) {
            let path = format!("{section}{key}");
            assert!(page.contains(&format!("`{key}`")) || page.contains(&format!("`[{path}]`")), "{path}");
            sections.push(format!("{path}."));
            keys.push(path);
        }
    }
    assert!(keys.contains(&"output.clickhouse.spool".into()), "{keys:?}");
}
