//! `flowcache manual` and `flowcache completions`, both made from the command line's definition.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;
use flowcache_io::output::Output;

use super::output::{print_verbatim, save};

const LAST_SECTIONS: &str = "\
.SH \"EXIT STATUS\"
0 when done, 1 for bad input or a failure, and 2 for bad usage.
.SH FILES
.TP
.I /etc/flowcache/flowcache.toml
The configuration of flowcache.service.
.TP
.I /usr/share/doc/flowcache/
The whole manual. Start with README.md.
";

#[derive(clap::Args)]
pub struct Args {
    /// Write a page for each command into this folder [default: print the main page]
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct CompletionArgs {
    /// The shell to print them for
    shell: Shell,
}

pub fn run(args: Args, command: Command) -> Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let Some(folder) = args.out else { return print_verbatim(&page(&command)?) };
    std::fs::create_dir_all(&folder).with_context(|| format!("cannot make {}", folder.display()))?;
    write_pages(&command, &folder)
}

pub fn completions(args: CompletionArgs, mut command: Command) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, "flowcache", &mut script);
    print_verbatim(&script)
}

fn write_pages(command: &Command, folder: &Path) -> Result<()> {
    save(Output::create(&folder.join(Man::new(command.clone()).get_filename()), &[])?, page(command)?)?;
    command.get_subcommands().filter(|inner| !inner.is_hide_set()).try_for_each(|inner| write_pages(inner, folder))
}

fn page(command: &Command) -> Result<Vec<u8>> {
    let mut text = Vec::new();
    let source = concat!("flowcache ", env!("CARGO_PKG_VERSION"));
    Man::new(command.clone()).source(source).render(&mut text)?;
    text.extend(LAST_SECTIONS.bytes());
    Ok(text)
}
