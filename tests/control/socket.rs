//! The socket's file, the protocol, and clients that behave badly.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use serde_json::Value;

use crate::common::process::Background;
use crate::common::scratch::Scratch;
use crate::common::{FLOWCACHE, failed, has_programs, has_root, succeeded, wait_until};
use crate::{Server, four_flows};

const STATS: &[u8] = b"{\"version\":1,\"command\":\"stats\"}\n";

fn connect(server: &Server) -> UnixStream {
    let stream = UnixStream::connect(server.folder.path("socket")).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream
}

fn reply(reader: &mut impl BufRead) -> Value {
    serde_json::from_str(&reader.lines().next().unwrap().unwrap()).unwrap()
}

#[test]
fn only_a_stale_socket_is_replaced() {
    let folder = Scratch::new();
    folder.write("in.pcap", four_flows());
    folder.write("notes", "keep me");
    drop(UnixListener::bind(folder.path("socket")).unwrap());
    assert!(failed(&folder.run(&["ctl", "--control", "socket", "stats"]), 1).contains("nothing listens"));
    std::os::unix::fs::symlink("socket", folder.path("link")).unwrap();

    let server = Server::start_in(folder, &[]);
    let long = "x".repeat(108);
    for (path, cause) in [("socket", "another process"), ("notes", "no socket"), ("link", "no socket"), (&long, "107")]
    {
        assert!(failed(&server.folder.run(&["replay", "in.pcap", "--control", path]), 1).contains(cause), "{path}");
    }
    server.ctl(&["stats"]);
    let (_, folder) = server.stop();
    assert!(!Path::new(&folder.path("socket")).exists() && folder.read("notes") == "keep me");
    assert!(failed(&folder.run(&["ctl", "--control", "socket", "stats"]), 1).contains("no such socket"));

    folder.write("rules.nft", crate::ruleset("", ""));
    folder.write("it.toml", "[control]\nsocket = 'notes'");
    let compare = ["in.pcap", "--config", "it.toml", "--rules", "rules.nft", "--compare", "rules.nft"];
    assert!(failed(&folder.run(&[&["replay"], &compare[..]].concat()), 1).contains("no socket"));
    for flags in [&["--no-control"][..], &["--control", "socket"]] {
        folder.replay(&[&compare[..], flags].concat());
    }
}

#[test]
fn only_owner_and_group_get_in_whatever_the_umask() {
    for umask in ["000", "077"] {
        let folder = Scratch::new();
        folder.write("in.pcap", four_flows());
        let script =
            format!("umask {umask}; exec \"$0\" replay in.pcap --realtime --loop 999 --max-flows 99 --control socket");
        let process =
            Background::start(Command::new("sh").args(["-c", &script, FLOWCACHE]).current_dir(folder.path("")));
        let server = Server { process, folder };
        let mode = || std::fs::metadata(server.folder.path("socket")).map_or(0, |it| it.permissions().mode() & 0o777);
        wait_until("the socket answers", || mode() & 0o007 != 0 || server.try_ctl(&["stats"]).status.success());
        assert_eq!(mode(), 0o660);
        if has_root() && has_programs(&["setpriv"]) {
            std::fs::set_permissions(server.folder.path(""), PermissionsExt::from_mode(0o755)).unwrap();
            let in_group = |group: &str| {
                let mut command = Command::new("setpriv");
                command.args(["--reuid", "65534", "--regid", group, "--clear-groups", FLOWCACHE, "ctl", "stats"]);
                command.args(["--control", &server.folder.path("socket")]).output().unwrap()
            };
            succeeded(&in_group("0"));
            assert!(failed(&in_group("65534"), 1).contains("owner and group"));
        }
    }
}

#[test]
fn a_mistake_gets_an_error_and_the_conversation_goes_on() {
    let server = Server::start(None, &[]);
    let stream = connect(&server);
    (&stream).write_all(&[b"\xff\n{\"version\":9}\r\n", STATS].concat()).unwrap();
    let reader = &mut BufReader::new(&stream);
    for cause in ["JSON", "version 1"] {
        assert!(reply(reader)["error"].as_str().unwrap().contains(cause));
    }
    let stats = reply(reader);
    assert_eq!([&stats["version"], &stats["result"]["workers"]], [1, 2]);

    let too_long = std::io::copy(&mut std::io::repeat(b' ').take(80 << 20), &mut &stream);
    assert!(too_long.is_err() && reply(reader)["error"].as_str().unwrap().contains("64 MiB"));

    // Without its line end, a request may have been cut short.
    connect(&server).write_all(br#"{"version":1,"command":"kill","filter":"all"}"#).unwrap();
    server.assert_drops_only(&[]);
    assert_eq!(server.stop().0["flows"], 4);
}

#[test]
fn bad_clients_hold_up_neither_others_nor_the_shutdown() {
    let server = Server::start(None, &[]);
    let silent: Vec<_> = (0..100).map(|_| connect(&server)).collect();
    let (halting, deaf, flooding) = (connect(&server), connect(&server), connect(&server));
    (&halting).write_all(&STATS[..9]).unwrap();
    // This ends once its replies have filled the socket, and the server no longer reads.
    deaf.set_write_timeout(Some(Duration::from_millis(300))).unwrap();
    assert!((0..1000).any(|_| (&deaf).write_all(&[b'\n'; 4096]).is_err()));
    std::thread::scope(|scope| {
        scope.spawn(|| (0..1_000_000).any(|_| (&flooding).write_all(STATS).is_err()));
        scope.spawn(|| std::io::copy(&mut &flooding, &mut std::io::sink()));
        server.assert_drops_only(&[]);
        assert_eq!((&silent[0]).read(&mut [0]).unwrap(), 0, "the longest silent makes room");
        server.json(&["stats"]);
        server.stop();
    });
}

#[test]
fn a_client_gives_up_on_a_server_that_does_not_answer() {
    let folder = Scratch::new();
    let _listener = UnixListener::bind(folder.path("socket")).unwrap();
    let output = folder.run(&["ctl", "stats", "--control", "socket", "--timeout", "50ms"]);
    assert!(failed(&output, 1).contains("did not answer in time"));
}

#[test]
fn a_frozen_server_is_given_up_on_while_connecting_writing_and_reading() {
    let server = Server::start(None, &[]);
    server.process.signal("STOP");
    server.folder.write("long", "10.0.0.1\n".repeat(1 << 18));
    let full = UnixListener::bind(server.folder.path("full")).unwrap();
    rustix::net::listen(&full, 0).unwrap();
    let _waiting = UnixStream::connect(server.folder.path("full")).unwrap();
    let lines =
        ["ctl stats --control socket", "ctl set add s --file long --control socket", "ctl stats --control full"];
    for client in lines.map(|line| Background::start(&mut server.folder.command(&crate::flags_after(line, &[])))) {
        assert!(failed(&client.finish(), 1).contains("did not answer in time: it is frozen"));
    }
    server.process.signal("CONT");
    server.stop();
}

#[test]
fn a_slow_server_is_waited_for_while_it_shows_that_it_runs() {
    let folder = Scratch::new();
    let listener = UnixListener::bind(folder.path("socket")).unwrap();
    let client = Background::start(&mut folder.command(&["ctl", "confirm", "--control", "socket"]));
    listener.set_nonblocking(true).unwrap();
    let accept = || {
        let mut accepted = None;
        wait_until("the client connects", || {
            accepted = listener.accept().ok();
            accepted.is_some()
        });
        accepted.unwrap().0
    };
    let mut request = accept();
    for is_last in [false, true] {
        let mut probe = accept();
        probe.read_exact(&mut [0]).unwrap();
        if is_last {
            request.write_all(b"{\"version\":1,\"result\":{}}\n").unwrap();
        }
        probe.write_all(b"{\"version\":1,\"error\":\"a request is a JSON object\"}\n").unwrap();
    }
    assert!(succeeded(&client.finish()).contains("confirmed"));
}
