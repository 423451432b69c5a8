//! On DPDK ports, with real programs on both sides.

use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Output};

use crate::common::namespace::Namespace;
use crate::common::process::Background;
use crate::common::scratch::Scratch;
use crate::common::wire::{BOTH_PORTS, CLIENT, SERVER, Wire, stop};
use crate::common::{FLOWCACHE, failed, flowcache, has_programs, json, succeeded, wait_until};
use crate::{capture, flags_after, ruleset};

const RULES: &str = "ip saddr @blocked drop
    ct state established accept
    ct state new tcp flags & syn == 0 counter name picked_up
    ct state invalid counter name strays drop
    tcp dport @open accept
    icmp type echo-request accept
    drop";
const OBJECTS: &str = "set blocked { type ipv4_addr; }
    set open { type inet_service; elements = { 7 } }
    counter picked_up {}
    counter strays {}";

/// A TCP connection to port 7, whose client sends what is added to a file.
struct Chat<'a> {
    wire: &'a Wire,
    _ends: [Background; 2],
}

impl<'a> Chat<'a> {
    fn open(wire: &'a Wire) -> Self {
        std::fs::write(wire.path("said"), "").unwrap();
        let server = wire.server.start(&format!("socat -u TCP-LISTEN:7 CREATE:{}", wire.path("heard")));
        wait_until("the server listens", || wire.server.run("ss -Hltn").contains(":7 "));
        let client = wire.client.start(&format!("socat -u OPEN:{},ignoreeof TCP:{SERVER}:7", wire.path("said")));
        Self { wire, _ends: [server, client] }
    }

    fn say(&self, word: &str) {
        let mut file = std::fs::OpenOptions::new().append(true).open(self.wire.path("said")).unwrap();
        std::io::Write::write_all(&mut file, word.as_bytes()).unwrap();
    }

    fn has_heard(&self, word: &str) -> bool {
        std::fs::read_to_string(self.wire.path("heard")).is_ok_and(|heard| heard.contains(word))
    }

    fn assert_passes(&self, word: &str) {
        self.say(word);
        wait_until("the word arrives", || self.has_heard(word));
    }

    fn assert_dropped(&self, word: &str) {
        let dropped = || ctl(self.wire, "stats")["dropped"].as_u64().unwrap();
        let before = dropped();
        self.say(word);
        wait_until("it is dropped, and again", || dropped() >= before + 2);
        assert!(!self.has_heard(word));
    }
}

fn ctl(wire: &Wire, line: &str) -> serde_json::Value {
    json(&flowcache(&flags_after(&format!("ctl {line}"), &["--json", "--control", &wire.path("socket")])))
}

fn start(flags: &str) -> Option<(Wire, Background)> {
    let wire = Wire::new()?;
    std::fs::write(wire.path("rules.nft"), ruleset(OBJECTS, RULES)).unwrap();
    let files = format!("--rules {} --control {}", wire.path("rules.nft"), wire.path("socket"));
    let firewall = wire.start(&format!("{BOTH_PORTS} {files} --max-flows 1k {flags}"));
    Some((wire, firewall))
}

#[test]
fn a_block_list_stops_an_established_connection_and_a_kill_makes_it_new() {
    let Some((wire, firewall)) = start("--workers 2") else { return };
    let chat = Chat::open(&wire);
    chat.assert_passes("one");
    ctl(&wire, &format!("set add blocked {CLIENT}"));
    chat.assert_dropped("two");
    ctl(&wire, &format!("set delete blocked {CLIENT}"));
    chat.assert_passes("three");

    assert_eq!(ctl(&wire, "kill tcp port 7")["killed"], 1);
    chat.assert_passes("four");
    assert!(ctl(&wire, "stats")["firewall"]["counters"][0]["packets"].as_u64() >= Some(1));

    ctl(&wire, "set delete open 7");
    chat.assert_passes("five");
    ctl(&wire, "kill tcp port 7");
    chat.assert_dropped("six");
    stop(firewall, "TERM");
    assert_eq!(wire.flows("TCP").iter().filter(|flow| flow["flow"]["reason"] == "killed").count(), 2);
}

#[test]
fn without_pickup_a_killed_connection_is_invalid() {
    let Some((wire, firewall)) = start("--pickup off") else { return };
    let chat = Chat::open(&wire);
    chat.assert_passes("one");
    ctl(&wire, &format!("kill src {CLIENT} and tcp"));
    chat.assert_dropped("two");
    let summary = stop(firewall, "TERM");
    assert_eq!(summary["firewall"]["counters"][1]["packets"], summary["dropped"]);
}

#[test]
fn killing_more_flows_than_the_export_queue_holds_loses_no_record() {
    const FLOWS: u64 = 100_000;
    let folder = Scratch::new();
    folder.write("in.pcap", capture((0..FLOWS).map(|flow| (1 + (flow / 50_000) as u8, (flow % 50_000) as u16, 9, 0))));
    folder.write("it.toml", "[timeouts]\nudp = '1h'");
    let run = "run --port net_pcap0,rx_pcap=in.pcap --config it.toml --max-flows 200k --no-labels --duration 300";
    let mut command = folder.command(&flags_after(run, &["--json", "--flows", "flows", "--control", "socket"]));
    let server = crate::Server { process: Background::start(&mut command), folder };
    wait_until("the socket answers", || server.try_ctl(&["stats"]).status.success());
    wait_until("all flows are open", || server.json(&["stats"])["open_flows"] == FLOWS);
    assert_eq!(server.json(&["kill", "all"])["killed"], FLOWS);
    let (summary, folder) = server.stop();
    assert_eq!([&summary["records_lost"], &summary["table"]["flows_at_end"]], [0, 0]);
    assert_eq!(folder.read("flows").matches("\"killed\"").count() as u64, FLOWS);
}

/// Has a /run of its own, so that it meets no other flowcache on the machine.
struct Machine {
    network: Namespace,
    run: Scratch,
}

impl Machine {
    fn command(&self, line: &str) -> Command {
        let mut command = self.network.command("unshare");
        command.args(["--mount", "sh", "-c", "mount --bind \"$0\" /run && exec \"$@\"", &self.run.path(""), FLOWCACHE]);
        command.args(line.split(' ')).env_remove("XDG_RUNTIME_DIR");
        command
    }

    fn start(&self, flags: &str) -> Background {
        self.run.write("in.pcap", capture([]));
        let run = "run --port net_pcap0,rx_pcap=/run/in.pcap --no-labels --duration 300 --json";
        let mut process = Background::start(&mut self.command(&format!("{run} {flags}")));
        wait_until("it runs", || {
            process.assert_running();
            process.stderr().contains("running")
        });
        process
    }

    fn stats(&self) -> Output {
        self.command("ctl stats --json").output().unwrap()
    }
}

#[test]
fn a_client_finds_the_service_or_the_only_run() {
    let Some(network) = Namespace::new().filter(|_| has_programs(&["unshare", "mount"])) else { return };
    let machine = Machine { network, run: Scratch::new() };
    let found = || json(&machine.stats())["table"]["max_flows"].clone();
    assert!(failed(&machine.stats(), 1).contains("found no running flowcache"));
    let first = machine.start("--max-flows 101");
    assert_eq!(found(), 101);
    let second = machine.start("--max-flows 102");
    assert_eq!(failed(&machine.stats(), 1).matches("--control /run/flowcache/run-").count(), 2);
    drop(first);
    assert_eq!(found(), 102);
    let _service = machine.start("--max-flows 103 --control /run/flowcache/control.sock");
    assert_eq!(found(), 103);

    second.signal("TERM");
    succeeded(&second.finish());
    let _third = machine.start("--max-flows 104");
    assert_eq!(std::fs::read_dir(machine.run.path("flowcache")).unwrap().count(), 2, "stale sockets are cleared");
}

#[test]
fn a_run_that_changes_its_user_makes_and_removes_its_socket_and_keeps_its_sets() {
    let Some(network) = Namespace::new().filter(|_| has_programs(&["unshare", "mount"])) else { return };
    let machine = Machine { network, run: Scratch::new() };
    std::fs::set_permissions(machine.run.path(""), PermissionsExt::from_mode(0o755)).unwrap();
    std::fs::create_dir(machine.run.path("state")).unwrap();
    std::os::unix::fs::chown(machine.run.path("state"), Some(65_534), None).unwrap();
    machine.run.write("rules.nft", crate::sets::blocking("", ""));
    let flags = "--max-flows 101 --user nobody --rules /run/rules.nft --snapshot /run/state/snapshot";
    let ctl = |line: &str| json(&machine.command(&format!("ctl --json {line}")).output().unwrap());
    let killed = machine.start(flags);
    assert_eq!(ctl("set add blocked 10.0.0.2")["saved"], true);
    drop(killed);

    let run = machine.start(flags);
    assert_eq!(ctl("set list blocked")["elements"][0], "10.0.0.2");
    stop(run, "TERM");
    assert_eq!(std::fs::read_dir(machine.run.path("flowcache-65534")).unwrap().count(), 0);
}

#[test]
fn a_client_that_cannot_be_given_a_thread_is_refused_and_the_run_goes_on() {
    if !crate::common::has_root() || !has_programs(&["prlimit", "setpriv"]) {
        return;
    }
    let folder = Scratch::new();
    std::os::unix::fs::chown(folder.path(""), Some(65_534), None).unwrap();
    folder.write("in.pcap", crate::four_flows());
    let run = "run --json --no-labels --duration 300 --user nobody --control socket --port net_pcap0,rx_pcap=in.pcap";
    let mut process = Background::start(&mut folder.command(&flags_after(run, &[])));
    process.await_message("running", 1);
    let limit = format!("--reuid=65534 --regid=65534 --clear-groups prlimit --nproc=1 --pid={}", process.id());
    succeeded(&Command::new("setpriv").args(limit.split(' ')).output().unwrap());
    assert!(failed(&folder.run(&["ctl", "--control", "socket", "stats"]), 1).contains("cannot start a thread"));
    stop(process, "TERM");
}
