//! One flow's first bytes, until they have shown what they can.

use std::sync::Arc;

use crate::findings::Findings;
use crate::pieces::Pieces;
use crate::quic::{self, Initial};
use crate::tls::{self, Hello};
use crate::{dns, http, ja4};

/// The first name that a flow shows is the one that it keeps.
#[derive(Default)]
pub struct Inspection {
    findings: Option<Arc<Findings>>,
    unfinished: Option<Box<Unfinished>>,
}

#[derive(Default)]
struct Unfinished {
    pieces: Pieces,
    /// The connection ID that QUIC's keys come from. Later packets may bear the server's.
    first_id: Vec<u8>,
}

impl Inspection {
    pub fn findings(&self) -> Option<&Arc<Findings>> {
        self.findings.as_ref()
    }

    /// How many bytes it holds while it waits for more.
    pub fn held(&self) -> usize {
        self.unfinished.as_ref().map_or(0, |unfinished| size_of::<Unfinished>() + unfinished.pieces.size())
    }

    /// The rest will not come, or there is no room to wait for it.
    pub fn stop_waiting(&mut self) {
        self.unfinished = None;
    }

    fn has_read_hello(&self) -> bool {
        self.findings.as_ref().is_some_and(|findings| findings.ja4.is_some())
    }

    /// Takes a TCP segment of the client. `is_start` says that a hello or a request may start with it.
    pub fn add_segment(&mut self, seq: u32, payload: &[u8], is_start: bool) {
        let is_named = self.findings.as_ref().is_some_and(|findings| findings.server_name.is_some());
        if self.has_read_hello() || (is_named && !is_start && self.unfinished.is_none()) {
            return;
        }
        // Most are whole in one segment, and need no copy.
        if is_start && self.unfinished.is_none() && !self.read_stream(payload) {
            return;
        }
        let mut unfinished = self.unfinished.take().unwrap_or_default();
        if is_start {
            unfinished.pieces.begin_at(seq);
        }
        unfinished.pieces.add(seq, payload);
        self.unfinished = self.read_stream(unfinished.pieces.joined()).then_some(unfinished);
    }

    /// Says whether more of it is wanted.
    fn read_stream(&mut self, stream: &[u8]) -> bool {
        if let [] | [tls::HANDSHAKE] | [tls::HANDSHAKE, 3, ..] = stream {
            return self.read_hello(&tls::handshake(stream), 't');
        }
        let (host, wants_more) = http::host(stream);
        self.name(host);
        wants_more
    }

    /// Takes a datagram of a QUIC client.
    pub fn add_quic(&mut self, mut datagram: &[u8]) {
        while let Some(packet) = Initial::next(&mut datagram).filter(|_| !self.has_read_hello()) {
            let mut unfinished = self.unfinished.take().unwrap_or_default();
            let known = (!unfinished.first_id.is_empty()).then(|| packet.decrypt(&unfinished.first_id)).flatten();
            // After a Retry, the keys come from another ID.
            let fresh = || {
                packet.decrypt(packet.destination_id).inspect(|_| unfinished.first_id = packet.destination_id.into())
            };
            let frames = known.or_else(fresh).unwrap_or_default();
            let (mut rest, pieces) = (&frames[..], &mut unfinished.pieces);
            pieces.begin_at(0);
            while let Some((offset, bytes)) = quic::next_crypto(&mut rest) {
                pieces.add(offset, bytes);
            }
            self.unfinished = (self.read_hello(pieces.joined(), 'q') && pieces.size() > 0).then_some(unfinished);
        }
    }

    fn read_hello(&mut self, messages: &[u8], transport: char) -> bool {
        if let Some(hello) = Hello::of_client(messages) {
            self.name(hello.server_name());
            self.note(hello.alpn(), |findings| &mut findings.alpn);
            self.note(hello.is_whole.then(|| ja4::of(&hello, transport)), |findings| &mut findings.ja4);
            self.note((transport == 'q').then_some(tls::VERSION_1_3), |findings| &mut findings.tls_version);
        }
        tls::is_unfinished(messages)
    }

    /// Takes the first TCP segment of a server's TLS handshake.
    pub fn add_server_hello(&mut self, payload: &[u8]) {
        let version = Hello::of_server(&tls::handshake(payload)).and_then(|hello| hello.chosen_version());
        self.note(version, |findings| &mut findings.tls_version);
        self.stop_waiting();
    }

    pub fn add_dns(&mut self, message: &[u8]) {
        self.name(dns::question(message));
    }

    fn name(&mut self, name: Option<Box<str>>) {
        self.note(name, |findings| &mut findings.server_name);
    }

    fn note<T>(&mut self, value: Option<T>, place: fn(&mut Findings) -> &mut Option<T>) {
        if let Some(value) = value {
            place(Arc::make_mut(self.findings.get_or_insert_default())).get_or_insert(value);
        }
    }
}
