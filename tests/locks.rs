//! What only one run may own: the interfaces that it forwards through, and the files that it writes.
#![cfg(feature = "dpdk")]
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Output;

use common::namespace::Namespace;
use common::process::Background;
use common::scratch::Scratch;
use common::{FLOWCACHE, failed, succeeded, wait_until};

const SMALL: &str = "--no-labels --no-control --max-flows 1k";
const RUN: &str = "run --port net_pcap0,rx_pcap=in.pcap";

fn with_capture() -> Scratch {
    let scratch = Scratch::new();
    succeeded(&run(&scratch, "gen --traffic new-flows --packets 50 --out in.pcap"));
    scratch
}

fn run(scratch: &Scratch, line: &str) -> Output {
    scratch.run(&line.split_whitespace().collect::<Vec<_>>())
}

fn start(scratch: &Scratch, arguments: &str) -> Background {
    let line = format!("{RUN} {SMALL} --duration 300 {arguments}");
    let mut process = Background::start(&mut scratch.command(&line.split_whitespace().collect::<Vec<_>>()));
    process.await_message("running:", 1);
    process
}

#[track_caller]
fn assert_refused(output: &Output, name: &str) {
    let message = failed(output, 1);
    assert!(message.contains(&format!("{name}: another flowcache is using it")), "{name}: {message}");
}

fn listing(scratch: &Scratch) -> Vec<String> {
    let entries = fs::read_dir(scratch.path("")).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn a_runs_files_are_refused_to_every_other_command_under_any_name() {
    let scratch = with_capture();
    scratch.write("c.toml", "[output]\nrotate = { size = '1G', keep = 10000 }");
    symlink("real", scratch.path("log")).unwrap();
    let files = "--flows eve --csv csv --log log --histogram hgrm --histograms folder --histogram-log hlog";
    let _owner = start(&scratch, &format!("--config c.toml {files} --record recording --snapshot state"));
    symlink("eve", scratch.path("soft")).and(symlink(".", scratch.path("here"))).unwrap();
    fs::hard_link(scratch.path("eve"), scratch.path("hard")).unwrap();
    // A run that opened this file would cut its last line off.
    scratch.write("other", "{\"timestamp\":\"20");

    let absolute = scratch.path("eve");
    let names = "eve ./eve folder/../eve here/eve soft hard eve.1 eve.10000 csv real real.3 hgrm folder/all.hgrm";
    for name in names.split(' ').chain(["hlog", "hlog.1", "recording", "recording.1", "state", &absolute]) {
        assert_refused(&run(&scratch, &format!("{RUN} {SMALL} --duration 0.1 --flows other --csv {name}")), name);
    }
    for flag in ["--flows", "--csv", "--log", "--write", "--record", "--histogram", "--histogram-log", "--snapshot"] {
        assert_refused(&run(&scratch, &format!("replay in.pcap --no-labels {flag} csv")), "csv");
    }
    assert_refused(&run(&scratch, &format!("{RUN},tx_pcap=csv {SMALL} --duration 0.1")), "csv");
    assert_refused(&run(&scratch, "gen --traffic new-flows --packets 1 --out csv"), "csv");
    assert_eq!(scratch.read("other"), "{\"timestamp\":\"20");
    assert!(scratch.read("csv").contains("flow_id"));
    succeeded(&run(&scratch, "replay in.pcap --no-labels --flows eve.10001 --csv folder/csv"));
}

#[test]
fn a_lock_outlasts_rotation_and_ends_with_a_kill() {
    let scratch = with_capture();
    scratch.write("c.toml", "[timeouts]\nudp = '10ms'\n[output]\nrotate = { size = '2k', keep = 1 }");
    let owner = start(&scratch, "--config c.toml --flows eve --log log --snapshot state");
    wait_until("the file is rotated", || fs::exists(scratch.path("eve.1")).unwrap());
    let second = |name: &str| run(&scratch, &format!("{RUN} {SMALL} --duration 0.1 --flows {name}"));
    assert_refused(&second("eve"), "eve");

    // As logrotate does, before and after its signal.
    for moved in ["log-monday", "log-tuesday"] {
        fs::rename(scratch.path("log"), scratch.path(moved)).unwrap();
        ["log", moved].into_iter().for_each(|name| assert_refused(&second(name), name));
        owner.signal("HUP");
        wait_until("the old file is let go", || succeeds(&scratch, moved) && fs::exists(scratch.path("log")).unwrap());
    }
    owner.signal("KILL");
    owner.finish();
    assert_eq!(listing(&scratch), ["c.toml", "eve", "eve.1", "in.pcap", "log", "log-monday", "log-tuesday"]);
    start(&scratch, "--flows eve --log log --snapshot state");
}

fn succeeds(scratch: &Scratch, output: &str) -> bool {
    run(scratch, &format!("gen --traffic new-flows --packets 1 --out {output}")).status.success()
}

#[test]
fn streams_are_shared() {
    let scratch = with_capture();
    let _pipe = common::pipe::unread_pipe(scratch.path("pipe"));
    let streams = "--flows /dev/null --csv - --log pipe";
    let _both = [start(&scratch, streams), start(&scratch, streams)];
}

#[test]
fn an_interface_forwards_for_one_run_however_it_is_named() {
    let (Some(here), Some(elsewhere)) = (Namespace::new(), Namespace::new()) else { return };
    for namespace in [&here, &elsewhere] {
        for name in ["a", "b", "c", "d"] {
            namespace.run(&format!("ip link add name if{name} up type veth peer name peer{name}"));
        }
    }
    here.run("ip link property add dev ifa altname uplink");
    let line = |ports: &str, seconds: f64| format!("{FLOWCACHE} run {SMALL} --duration {seconds} --port {ports}");
    let second = |namespace: &Namespace, ports| namespace.line(&line(ports, 0.1)).output().unwrap();
    let mut firewall = here.start(&line("ifa --port net_pcap0,iface=ifb", 300.0));
    firewall.await_message("running:", 1);

    for (ports, name) in [
        ("ifa --port ifb", "ifa"),
        ("ifb --port ifa", "ifb"),
        ("ifc --port lan=ifb", "ifb"),
        ("uplink --port ifc", "uplink"),
        ("ifc --port net_af_packet0,iface=ifa", "ifa"),
        ("ifc --port net_pcap0,iface=uplink", "uplink"),
        ("ifc --port net_pcap0,rx_iface=ifd,tx_iface=ifa", "ifa"),
        ("ifc --port net_pcap0,rx_iface_in=ifa,tx_iface=ifd", "ifa"),
        ("ifc --port net_af_xdp0,iface=ifb", "ifb"),
        ("ifc --port net_tap0,remote=ifb", "ifb"),
        ("ifc --port net_pcap0 --eal=--vdev=net_pcap0,iface=ifa", "ifa"),
        ("ifc --port net_failsafe0,dev(net_pcap0,iface=ifa) --eal=--no-huge", "ifa"),
        ("ifa --mtu 1000", "ifa"),
    ] {
        assert_refused(&second(&here, ports), name);
    }
    for ports in ["ifa", "ifa --port ifb --passive", "ifc --port ifd", "ifc --mtu 1000"] {
        succeeded(&second(&here, ports));
    }
    succeeded(&second(&elsewhere, "ifa --port ifb"));
    firewall.signal("KILL");
    firewall.finish();
    succeeded(&second(&here, "ifa --port ifb"));
}
