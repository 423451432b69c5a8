//! `flowcache top`: a live view of a running flowcache.
//!
//! The server and the keyboard each have a thread, so that neither can keep the other from being heard.

mod format;
mod state;
mod talkers;
mod view;

use std::io::{IsTerminal, stdin, stdout};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use flowcache_base::units::Span;
use flowcache_runtime::control::Client;
use flowcache_runtime::control::reply::Sample;
use flowcache_runtime::control::request::{Request, Sort};
use flowcache_runtime::signals;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use state::{SORTS, State};

const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
/// How soon a signal is noticed.
const SIGNAL_POLL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Args {
    /// The socket that flowcache listens on [default: /run/flowcache/control.sock, or else that of the only `run`]
    #[arg(long, value_name = "PATH", global = true)]
    control: Option<PathBuf>,
    /// Refresh this often, down to 100ms
    #[arg(long, value_name = "TIME", default_value = "1s")]
    interval: Span,
    /// Put the flows with the most of this first
    #[arg(long, value_enum, default_value = "rate")]
    sort: Sort,
}

enum Update {
    Sample(Box<Sample>),
    Input(Event),
}

pub fn run(args: Args) -> Result<()> {
    ensure!(
        stdin().is_terminal() && stdout().is_terminal() && std::env::var("TERM").as_deref() != Ok("dumb"),
        "`top` needs a terminal; for a script, use `flowcache ctl stats --json` or `flowcache ctl flows --json`"
    );
    let client = Client::connect(args.control.as_deref(), None)?;
    let interval = Duration::from_nanos(args.interval.0).max(SHORTEST_INTERVAL);
    let state = State::new(client.path(), args.sort, interval);
    let ((reporter, updates), (sorter, sorts)) = (mpsc::channel(), mpsc::channel());
    // The terminal must be put back before the program ends.
    let quit = signals::flag_of(&[SIGHUP, SIGINT, SIGQUIT, SIGTERM])?;
    let mut screen = Screen::open().context("cannot set up the terminal")?;
    let keyboard = reporter.clone();
    let read = || event::read().map(Update::Input).context("the terminal is gone");
    thread::spawn(move || while keyboard.send(read()).is_ok() {});
    thread::spawn(move || fetch(client, args.sort, &sorts, interval, &reporter));
    screen.show(state, &updates, &sorter, &quit)
}

/// Asks at every interval, and at once when the order changes.
fn fetch(mut client: Client, mut sort: Sort, sorts: &Receiver<Sort>, interval: Duration, out: &Sender<Result<Update>>) {
    while out.send(client.ask(&Request::Top { sort }).map(Update::Sample)).is_ok() {
        match sorts.recv_timeout(interval) {
            Ok(chosen) => sort = sorts.try_iter().last().unwrap_or(chosen),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

/// Gives the terminal back as it was, when dropped or on a panic.
struct Screen(std::mem::ManuallyDrop<DefaultTerminal>);

impl Screen {
    fn open() -> std::io::Result<Self> {
        // A terminal's own `drop` panics if the line has hung up.
        ratatui::try_init().map(std::mem::ManuallyDrop::new).map(Self).inspect_err(|_| _ = ratatui::try_restore())
    }

    fn show(
        &mut self,
        mut state: State,
        updates: &Receiver<Result<Update>>,
        sorter: &Sender<Sort>,
        quit: &AtomicBool,
    ) -> Result<()> {
        while !quit.load(Ordering::Relaxed) {
            self.0.draw(|frame| view::draw(frame, &state)).context("the terminal is gone")?;
            match updates.recv_timeout(SIGNAL_POLL).ok().transpose()? {
                Some(Update::Sample(sample)) => state.take(*sample),
                Some(Update::Input(Event::Key(key))) if is_quit(key) => break,
                Some(Update::Input(Event::Key(KeyEvent { code: KeyCode::Char(' '), .. }))) => state.is_paused ^= true,
                Some(Update::Input(Event::Key(KeyEvent { code: KeyCode::Char('t'), .. }))) => {
                    state.shows_talkers ^= true
                }
                Some(Update::Input(Event::Key(KeyEvent { code: KeyCode::Char(letter), .. }))) => {
                    if let Some(&(_, sort)) = SORTS.iter().find(|(name, _)| name.starts_with(letter)) {
                        (state.sort, state.is_paused, state.shows_talkers) = (sort, false, false);
                        let _ = sorter.send(sort);
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = self.0.show_cursor();
        let _ = ratatui::try_restore();
    }
}

fn is_quit(key: KeyEvent) -> bool {
    matches!(
        (key.code, key.modifiers),
        (KeyCode::Char('q') | KeyCode::Esc, _) | (KeyCode::Char('c'), KeyModifiers::CONTROL)
    )
}
