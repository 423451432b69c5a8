//! Changes to sets that outlast the process.

use crate::common::process::Background;
use crate::common::scratch::Scratch;
use crate::common::{failed, succeeded, wait_until};
use crate::sets::blocking;
use crate::{Server, capture, flags_after, ruleset};

const FLAGS: [&str; 4] = ["--snapshot", "state", "--rules", "rules.nft"];

fn start(elements: &str) -> Server {
    Server::start(Some(&blocking(elements, "")), &FLAGS[..2])
}

fn kill(Server { process, folder }: Server) -> Scratch {
    drop(process);
    folder
}

fn restart(server: Server) -> Server {
    Server::start_in(kill(server), &FLAGS)
}

#[test]
fn every_kind_of_change_holds_from_the_first_packet_after_a_kill() {
    let server = start("elements = { 10.0.0.1 }");
    assert_eq!(server.json(&["set", "add", "blocked", "10.0.0.2", "10.0.0.3"])["saved"], true);
    server.ctl(&["set", "delete", "blocked", "10.0.0.1", "10.0.0.3"]);
    let folder = kill(server);
    let summary = folder.replay(&[&["in.pcap"], &FLAGS[..]].concat());
    assert_eq!(summary["dropped"], 50, "all of host 2's packets");

    std::fs::remove_file(folder.path("state")).unwrap();
    folder.write("rules.nft", blocking("elements = { 10.0.0.1, 10.0.0.4 }", ""));
    let server = Server::start_in(folder, &FLAGS);
    server.assert_drops_only(&[2, 4]);
    server.ctl(&["set", "flush", "blocked"]);
    server.ctl(&["set", "add", "blocked", "10.0.0.3"]);
    let server = restart(server);
    server.assert_drops_only(&[3]);
    server.ctl(&["reload", "--reset-sets"]);
    restart(server).assert_drops_only(&[1, 4]);
}

#[test]
fn a_reset_on_trial_reaches_the_disk_only_when_it_is_confirmed() {
    let mut server = start("");
    server.ctl(&["set", "add", "blocked", "10.0.0.2"]);
    for (is_confirmed, after_kill) in [(false, &[2, 3][..]), (true, &[3])] {
        server.ctl(&["reload", "--reset-sets", "--rollback-after", "1h"]);
        server.ctl(&["set", "add", "blocked", "10.0.0.3"]);
        server.ctl(&["reload"]);
        server.assert_drops_only(&[3]);
        if is_confirmed {
            server.ctl(&["confirm"]);
        }
        server = restart(server);
        server.assert_drops_only(after_kill);
    }
}

#[test]
fn a_change_is_made_and_saved_after_one_worker_has_finished() {
    let folder = Scratch::new();
    folder.write("in.pcap", capture([(2, 5000, 1002, 10); 300]));
    folder.write("rules.nft", blocking("", ""));
    let replay = "replay in.pcap --rate 1 --max-flows 10k --workers 2 --json --control socket";
    let server = Server { process: Background::start(&mut folder.command(&flags_after(replay, &FLAGS))), folder };
    // The worker without a flow has nothing to wait for.
    wait_until("a second of the replay has passed", || {
        server.try_ctl(&["stats"]).status.success() && server.json(&["stats"])["packets"].as_u64() > Some(1)
    });
    assert_eq!(server.json(&["set", "add", "blocked", "10.0.0.2"])["saved"], true);
    server.refuses(&["snapshot"], "shutting down");
    assert_eq!(kill(server).replay(&[&["in.pcap"], &FLAGS[..]].concat())["dropped"], 300);
}

#[test]
fn the_answer_says_when_a_change_is_not_saved() {
    let warning = |server: &Server| {
        assert_eq!(server.json(&["set", "add", "blocked", "10.0.0.2"])["saved"], false);
        let output = server.try_ctl(&["set", "add", "blocked", "10.0.0.3"]);
        assert!(succeeded(&output).contains("2 elements"));
        server.assert_drops_only(&[2, 3]);
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(warning(&Server::start(Some(&blocking("", "")), &[])).contains("without --snapshot"));

    let server = start("");
    std::fs::create_dir(server.folder.path("state.sets")).unwrap();
    assert!(warning(&server).contains("a restart would lose them: cannot write state.sets"));
    std::fs::remove_dir(server.folder.path("state.sets")).unwrap();
    assert_eq!(server.json(&["set", "add", "blocked", "10.0.0.4"])["saved"], true);
    restart(server).assert_drops_only(&[2, 3, 4]);
}

#[test]
fn the_file_does_not_grow_with_changes_that_were_undone() {
    let server = start("");
    server.ctl(&["set", "add", "blocked", "10.0.0.2"]);
    for round in 0..12 {
        let list: String = (0..1000).map(|n| format!("172.{round}.{}.{}\n", n / 200, n % 200)).collect();
        server.folder.write("list", list);
        for verb in ["add", "delete"] {
            server.ctl(&["set", verb, "blocked", "--file", "list"]);
            assert!(server.folder.read("state.sets").len() < 100_000);
        }
    }
    assert_eq!(restart(server).ctl(&["set", "list", "blocked"]), "10.0.0.2\n");
}

#[test]
fn a_damaged_file_stops_the_start_and_stays_as_it_is() {
    let server = start("");
    server.ctl(&["set", "add", "blocked", "10.0.0.2"]);
    let folder = kill(server);
    let damaged = folder.read("state.sets").replace("10.0.0.2", "10.0.0.9");
    folder.write("state.sets", &damaged);
    let message = failed(&folder.run(&[&["replay", "in.pcap"], &FLAGS[..]].concat()), 1);
    assert!(message.contains("state.sets: line 2 is damaged"), "{message}");
    assert_eq!(folder.read("state.sets"), damaged);
    let clash = [&["replay", "in.pcap", "--flows", "state.sets"], &FLAGS[..]].concat();
    assert!(failed(&folder.run(&clash), 2).contains("two outputs"));
}

#[test]
fn changes_to_a_set_that_is_gone_are_kept_until_it_is_flushed() {
    let server = start("");
    server.ctl(&["set", "add", "blocked", "10.0.0.2"]);
    server.folder.write("with.nft", blocking("", ""));
    server.folder.write("rules.nft", ruleset("", ""));
    let server = restart(server);
    assert!(server.process.stderr().contains("'inet t blocked' are not in force"));
    server.ctl(&["reload", "with.nft"]);
    server.assert_drops_only(&[2]);
    assert!(server.json(&["reload", "rules.nft"])["warnings"].to_string().contains("no such set"));
    server.ctl(&["set", "flush", "blocked"]);
    server.ctl(&["reload", "with.nft"]);
    server.assert_drops_only(&[]);
}
