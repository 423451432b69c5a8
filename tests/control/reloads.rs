//! Endless reloads.

use super::*;

/// Every rule differs from those of other versions. The first is the one that flows meet.
fn version(number: usize) -> String {
    ruleset("", &format!("accept comment \"version {number}\"\n").repeat(400))
}

fn resident_kilobytes(server: &Server) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.process.id())).unwrap();
    status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.trim_end_matches("kB").trim().parse().ok()).unwrap()
}

#[test]
fn memory_stays_flat_and_old_flows_still_name_their_rule() {
    let server = Server::start(Some(&version(0)), &["--flows", "flows", "--no-labels"]);
    wait_until("every flow is open", || server.flows(&[]).len() == 4);
    // Each rule has a copy of its file's path, so few rules take much memory.
    let folder = format!("{}/", "x".repeat(200)).repeat(18);
    std::fs::create_dir_all(server.folder.path(&folder)).unwrap();
    let resident_after = |versions: std::ops::Range<usize>| {
        let resident = versions.map(|number| {
            let file = format!("{folder}{number}.nft");
            server.folder.write(&file, version(number));
            server.ctl(&["reload", &file]);
            resident_kilobytes(&server)
        });
        resident.collect::<Vec<_>>().into_iter().rev().take(10).min().unwrap()
    };
    let (early, late) = (resident_after(1..30), resident_after(30..80));
    // To keep every rule would take over 70 MB more.
    assert!(late < early + 30_000, "{early} kB, then {late} kB");
    assert!(server.flows(&[]).iter().all(|flow| flow["comment"] == "version 0"));
    let records = server.stop().1.read("flows");
    assert_eq!(records.matches("\"comment\":\"version 0\"").count(), 4, "{records}");
}

#[test]
fn records_that_wait_for_a_stalled_export_still_name_their_rule() {
    let folder = Scratch::new();
    folder.write("in.pcap", four_flows());
    folder.write("rules.nft", version(0));
    let pipe = common::pipe::full_pipe(folder.path("flows"));
    let server = Server::start_in(folder, &["--rules", "rules.nft", "--flows", "flows", "--no-labels"]);
    for number in 1..=30 {
        wait_until("every flow is open", || server.flows(&[]).len() == 4);
        server.folder.write("rules.nft", version(number));
        server.ctl(&["reload"]);
        server.ctl(&["kill", "udp"]);
    }
    let reader = std::fs::File::open(server.folder.path("flows")).unwrap();
    drop(pipe);
    let reading = std::thread::spawn(|| std::io::read_to_string(reader).unwrap());
    server.stop();
    let records = reading.join().unwrap();
    assert_eq!(records.matches("\"comment\":\"version ").count(), records.trim().lines().count());
    assert!((0..30).all(|number| records.contains(&format!("\"version {number}\""))));
}
