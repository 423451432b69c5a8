//! Any bytes as a ruleset, which is then evaluated on a few packets.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use flowcache_packet::{CtInfo, CtState, Direction, Frame, Keying, Packet, VerdictId};
use flowcache_rules::{Context, Decision, Diagnostic, Evaluator, Files, Generation, Mode, PacketInfo, Ruleset, Stage};

/// Files named 0, 1 and so on, with a zero byte between them. The first is the ruleset.
pub struct Numbered<'a>(pub &'a [u8]);

impl Files for Numbered<'_> {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let number = path.file_name().and_then(|name| name.to_str()?.parse().ok());
        let text = number.and_then(|number| self.0.split(|&byte| byte == 0).nth(number));
        text.map(Vec::from).ok_or(io::ErrorKind::NotFound.into())
    }

    fn list(&self, directory: &Path, _: bool) -> io::Result<Vec<PathBuf>> {
        Ok(vec![directory.join("1"), directory.join("2")])
    }
}

pub fn context() -> Context {
    Context {
        ports: vec!["lan".into(), "wan".into()],
        labels: vec!["web".into(), "dns".into()],
        host: vec![[10, 0, 0, 2].into()],
        any_interface: true,
        ..Context::default()
    }
}

pub fn compile(text: &[u8]) -> Result<Ruleset, Diagnostic> {
    flowcache_rules::compile(Path::new("0"), &context(), &Numbered(text))
}

/// TCP over IPv4, UDP over IPv6 and ARP.
fn probes() -> [Vec<u8>; 3] {
    let tcp = [8, 0, 0x45, 0, 0, 40, 0, 0, 0, 0, 64, 6, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2, 9, 9, 0, 22];
    let udp = [0x86, 0xdd, 0x60, 0, 0, 0, 0, 8, 17, 64];
    [
        [&[2; 12][..], &tcp, &[0; 8], &[0x50, 2], &[0; 6]].concat(),
        [&[2; 12][..], &udp, &[0xfd; 16], &[0x20; 16], &[9, 9, 0, 53, 0, 8, 0, 0]].concat(),
        [&[0xff; 12][..], &[8, 6], &[0; 28]].concat(),
    ]
}

/// As a file for a wire or else a gateway, and as what Linux has listed.
pub fn compile_and_evaluate(input: &[u8]) {
    for mode in [Mode::Any, Mode::Gateway] {
        match flowcache_rules::compile(Path::new("0"), &Context { mode, ..context() }, &Numbered(input)) {
            Ok(ruleset) => evaluate(Arc::new(ruleset)),
            Err(error) => assert!(!error.to_string().is_empty()),
        }
    }
}

fn evaluate(ruleset: Arc<Ruleset>) {
    ruleset.warnings().iter().for_each(|warning| assert!(!warning.to_string().is_empty()));
    let mut evaluator = Evaluator::new(Generation::new(ruleset.clone(), None), 1);
    let is_known = |decision: Decision| decision.rule.is_none_or(|rule| (rule.0 as usize) < ruleset.rules().len());
    for bytes in probes() {
        let frame = &Frame { number: 1, ..Frame::new(&bytes, 1) };
        let packet = &Packet::of(frame, Keying::default());
        evaluator.begin_burst(std::slice::from_ref(frame));
        for state in [CtState::New, CtState::Established, CtState::Invalid] {
            let ct = CtInfo::new(state, Direction::Original);
            let info = PacketInfo { label: Some(0), ..PacketInfo::new(frame, packet, ct, 1) };
            evaluator.run_raw_chains(&info);
            assert!(is_known(evaluator.decide(&info, &mut VerdictId::default())));
            evaluator.end_packet();
            evaluator.begin();
            for stage in [Stage::Raw, Stage::BeforeDnat, Stage::Dnat, Stage::AfterDnat, Stage::Forward, Stage::Snat] {
                assert!(is_known(evaluator.run(stage, &info)));
            }
            evaluator.abandon();
        }
    }
    while let Some(event) = evaluator.next_log() {
        assert!(!ruleset.format_log(&event).is_empty());
    }
    for set in ruleset.sets() {
        let _ = ruleset.list_set(&set.name, &context().labels, 1);
    }
}
