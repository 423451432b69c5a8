//! `top` in a real terminal, and text that tries to steer one.

use std::process::Command;

use flowcache_inspect::build::question;
use flowcache_packet::build::exchange;

use crate::common::scratch::Scratch;
use crate::common::{FLOWCACHE, failed, has_programs, succeeded, wait_until};
use crate::{Server, four_flows, ruleset};

/// A tmux server of its own, whose one window runs `top` and then reports on the terminal.
struct Terminal {
    folder: Scratch,
}

impl Terminal {
    fn open(server: &Server) -> Self {
        let terminal = Self { folder: Scratch::new() };
        let script = r#"before=$(stty -g); echo earlier text
            sh -c 'echo $$ > pid; exec "$0" top --interval 200ms --control "$1"' "$0" "$1"; status=$?
            [ "$before" = "$(stty -g)" ] && echo "restored with $status"; exec sleep 300"#;
        let session = ["-f", "/dev/null", "new-session", "-d", "-x", "80", "-y", "24", "-c", &terminal.folder.path("")];
        terminal.tmux(&[&session[..], &["sh", "-c", script, FLOWCACHE, &server.folder.path("socket")]].concat());
        terminal.await_screen(|screen| screen.contains("10.0.0.4:5000"));
        terminal
    }

    fn command(&self) -> Command {
        let mut command = Command::new("tmux");
        command.args(["-u", "-S", &self.folder.path("tmux")]).env_remove("TMUX");
        command
    }

    fn tmux(&self, arguments: &[&str]) -> String {
        succeeded(&self.command().args(arguments).output().unwrap())
    }

    #[track_caller]
    fn await_screen(&self, is_ready: impl Fn(&str) -> bool) -> String {
        let mut screen = String::new();
        wait_until("the screen shows it", || {
            let last = std::mem::replace(&mut screen, self.tmux(&["capture-pane", "-p", "-J"]));
            if screen != last {
                println!("{screen}");
            }
            is_ready(&screen)
        });
        screen
    }

    fn resize(&self, columns: u16, rows: u16) {
        self.tmux(&["resize-window", "-x", &columns.to_string(), "-y", &rows.to_string()]);
    }

    #[track_caller]
    fn assert_restored(&self, status: u8) -> String {
        let screen = self.await_screen(|screen| screen.contains(&format!("restored with {status}")));
        assert_eq!(self.tmux(&["display-message", "-p", "#{alternate_on} #{cursor_flag}"]), "0 1\n");
        assert!(screen.contains("earlier text"));
        screen
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.command().arg("kill-server").output();
    }
}

fn first_flow(screen: &str) -> &str {
    screen.lines().find(|line| line.starts_with("UDP")).unwrap_or_default()
}

#[test]
fn it_shows_sorts_and_resizes() {
    if !has_programs(&["tmux"]) {
        return;
    }
    let server = Server::start(Some(&ruleset("", "ip saddr 10.0.0.2 drop comment \"noisy host\"")), &[]);
    let terminal = Terminal::open(&server);
    let parts = ["pps", "bit/s", "4 of 20.0k", "p99", "Flow cache", "Applications", "rule  ", "▼BIT/S", "q quit"];
    terminal
        .await_screen(|screen| parts.iter().all(|part| screen.contains(part)) && first_flow(screen).contains(":1004"));
    for (key, heading, port) in [("p", "▼PKTS", ":1001"), ("d", "▼DROPS", ":1002"), ("b", "▼BYTES", ":1004")] {
        terminal.tmux(&["send-keys", key]);
        terminal.await_screen(|screen| screen.contains(heading) && first_flow(screen).contains(port));
    }
    for (key, heading) in [("t", "Server names"), ("t", "▼BYTES")] {
        terminal.tmux(&["send-keys", key]);
        terminal.await_screen(|screen| screen.contains(heading));
    }
    terminal.tmux(&["send-keys", "Space"]);
    terminal.await_screen(|screen| screen.contains("paused"));
    for (columns, rows, part) in [(140, 40, "drop noisy host"), (30, 6, "too small"), (72, 18, "▼BYTES")] {
        terminal.resize(columns, rows);
        terminal.await_screen(|screen| screen.contains(part));
    }
    terminal.resize(80, 24);
    terminal.tmux(&["send-keys", "q"]);
    terminal.assert_restored(0);
}

#[test]
fn listings_show_translations_and_names() {
    let (folder, question) = (Scratch::new(), question("\x1b]2;x\x07.example"));
    folder.write_frames("in.pcap", exchange(["10.0.0.4:5000", "203.0.113.1:53"], &[(0, &question[..]); 300]));
    let chains = "chain a { type nat hook prerouting priority -100; udp dport 53 dnat to 198.51.100.9:5300; }
        chain b { type nat hook postrouting priority 100; oifname wan masquerade; }";
    folder.write("nat.nft", format!("table ip t {{ {chains}\n}}"));
    let flags = "--rules nat.nft --side lan=10.0.0.0/8 --side wan=rest --address wan=203.0.113.1";
    let server = Server::start_in(folder, &flags.split(' ').collect::<Vec<_>>());
    let shown = [" 203.0.113.1:5000 ", " 198.51.100.9:5300 ", " dns ", r" \x1b]2;x\x07.example "];
    wait_until("the name is known", || server.ctl(&["flows"]).contains(shown[3]));
    let listing = server.ctl(&["flows"]);
    assert!(shown.iter().all(|part| listing.contains(part)), "{listing}");
    let nat =
        serde_json::json!({"src_ip": "203.0.113.1", "src_port": 5000, "dest_ip": "198.51.100.9", "dest_port": 5300});
    assert_eq!(server.flows(&[])[0]["nat"], nat);
    if has_programs(&["tmux"]) {
        let terminal = Terminal::open(&server);
        terminal.resize(180, 24);
        terminal.await_screen(|screen| shown.iter().all(|part| first_flow(screen).contains(part)));
    }
}

#[test]
fn it_restores_the_terminal_however_it_ends() {
    if !has_programs(&["tmux", "kill"]) {
        return;
    }
    let server = Server::start(None, &[]);
    assert!(failed(&server.folder.run(&["top", "--control", "socket"]), 1).contains("needs a terminal"));
    for signal in ["TERM", "HUP"] {
        let terminal = Terminal::open(&server);
        succeeded(&Command::new("kill").args(["-s", signal, terminal.folder.read("pid").trim()]).output().unwrap());
        terminal.assert_restored(0);
    }
    let hung_up = Terminal::open(&server);
    let status = format!("/proc/{}/status", hung_up.folder.read("pid").trim());
    drop(hung_up);
    wait_until("it ends with its terminal", || {
        !std::fs::read_to_string(&status).is_ok_and(|it| !it.contains("zombie"))
    });

    let (impatient, patient) = (Terminal::open(&server), Terminal::open(&server));
    server.process.signal("STOP");
    impatient.await_screen(|screen| screen.contains("no answer for"));
    impatient.tmux(&["send-keys", "C-c"]);
    impatient.assert_restored(0);
    server.process.signal("CONT");
    server.stop();
    let screen = patient.assert_restored(1);
    assert!(screen.contains("has stopped") || screen.contains("shutting down"), "{screen}");
}

#[test]
fn escape_sequences_stay_text() {
    const TITLE: &str = "\x1b]2;X\x07\u{9b}H";
    let (folder, file) = (Scratch::new(), format!("{TITLE}.nft"));
    folder.write("in.pcap", four_flows());
    let rule = format!("counter name \"{TITLE}\" accept comment \"{TITLE}\"");
    folder.write(&file, ruleset(&format!("counter \"{TITLE}\" {{}}\nset \"{TITLE}\" {{ type ipv4_addr; }}"), &rule));
    folder.write(&format!("{TITLE}.bad"), TITLE);
    let row = |n: usize| format!("{TITLE}{},{n},{}\n", n % 2, ["10 ", "1000 "][n % 2].repeat(16).trim_end());
    folder.write("flows.csv", "label,group,sizes\n".to_owned() + &(0..60).map(row).collect::<String>());
    succeeded(&folder.run(&["train", "flows.csv", "--out", "model.onnx", "--epochs", "30"]));
    let server = Server::start_in(folder, &["--rules", &file, "--model", "model.onnx"]);
    wait_until("a flow has such a label", || server.flows(&[]).iter().any(|flow| flow["app"] == format!("{TITLE}1")));
    let bad = format!("{TITLE}.bad");
    let commands: [&[&str]; 8] = [
        &["stats"],
        &["stats", "--json"],
        &["flows"],
        &["flows", "--json"],
        &["set", "list"],
        &["reload"],
        &["reload", &bad],
        &["set", "add", TITLE, "--file", &bad],
    ];
    let is_text = |text: &str| text.contains("]2;X") && !text.contains(|it: char| it.is_control() && it != '\n');
    for command in commands {
        let output = server.try_ctl(command);
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(is_text(&text), "{command:?}: {text:?}");
    }
    assert!(is_text(&server.process.stderr()));
    if has_programs(&["tmux"]) {
        let terminal = Terminal::open(&server);
        terminal.resize(140, 24);
        terminal.await_screen(|screen| {
            ["�]2;X��H.nft", "accept �]2;X��H", "\n�]2;X��H1"].iter().all(|it| screen.contains(it))
        });
        assert_ne!(terminal.tmux(&["display-message", "-p", "#{pane_title}"]), "X\n");
    }
}
