//! The notifications of nftables, gathered into transactions.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

use ahash::HashSet;
use anyhow::{Context, Result};
use flowcache_netlink::{Message, Protocol, Received, Socket};

use super::elements::{self, Stored};
use super::nfnetlink::kind;

/// `nft destroy element`, since Linux 6.3.
const DESTROY_ELEMENT: u16 = kind(libc::NFNL_SUBSYS_NFTABLES, 30);
const DELETE_SET: u16 = kind(libc::NFNL_SUBSYS_NFTABLES, libc::NFT_MSG_DELSET);
const DESTROY_SET: u16 = kind(libc::NFNL_SUBSYS_NFTABLES, 29);
/// Ends the notifications of each transaction.
const NEW_GENERATION: u16 = kind(libc::NFNL_SUBSYS_NFTABLES, libc::NFT_MSG_NEWGEN);
const QUEUE_BYTES: usize = 16 << 20;

/// Elements that were added to one set, or deleted from it, in a row.
pub struct Run {
    pub set: String,
    pub is_added: bool,
    pub elements: Vec<Stored>,
    /// Their expirations count from here.
    pub told: Instant,
}

pub enum Transaction {
    Elements(Vec<Run>),
    /// It changed more than elements. The sets that it changed are among these names.
    Other(HashSet<String>),
    /// A part of an `Other`, which follows.
    SetDeleted(String),
    /// Any number of them, whose notifications found no room.
    Lost,
}

pub struct NftEvents {
    socket: Socket,
    /// That of the socket whose changes are our own.
    own_port: u32,
    unfinished: Transaction,
    /// Set by any news that is not of elements.
    pub needs_listing: bool,
}

impl NftEvents {
    pub fn open(own_port: u32) -> Result<Self> {
        let socket = Socket::subscribe(Protocol::Netfilter, &[libc::NFNLGRP_NFTABLES as u32], QUEUE_BYTES);
        let socket = socket.context("cannot follow Linux's ruleset, which takes root or CAP_NET_ADMIN")?;
        Ok(Self { socket, own_port, unfinished: Transaction::Elements(Vec::new()), needs_listing: true })
    }

    /// Those that have ended since the last call.
    pub fn receive(&mut self) -> Vec<Transaction> {
        let Self { socket, own_port, unfinished, needs_listing } = self;
        let mut ended = Vec::new();
        let end = |unfinished: &mut _| std::mem::replace(unfinished, Transaction::Elements(Vec::new()));
        loop {
            let received = socket.receive(|message| match message.kind {
                _ if message.port == *own_port => {}
                NEW_GENERATION => ended.push(end(unfinished)),
                kind => {
                    if matches!(kind, DELETE_SET | DESTROY_SET) {
                        ended.extend(elements::set_name(&message).map(Transaction::SetDeleted));
                    }
                    *needs_listing |= !unfinished.take(message);
                }
            });
            match received {
                Ok(Received::Messages) => {}
                Ok(Received::Nothing) => return ended,
                Ok(Received::Overrun) | Err(_) => {
                    let _ = (socket.discard(), end(unfinished));
                    *needs_listing = true;
                    return vec![Transaction::Lost];
                }
            }
        }
    }
}

impl AsFd for NftEvents {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Transaction {
    /// False if the message is not about elements.
    fn take(&mut self, message: Message) -> bool {
        let (name, is_added) = (elements::set_name(&message), message.kind == elements::NEW);
        let is_of_elements = name.is_some() && (is_added || matches!(message.kind, elements::DELETE | DESTROY_ELEMENT));
        match (&mut *self, name) {
            (Self::Elements(runs), Some(set)) if is_of_elements => {
                if runs.last().is_none_or(|run| run.set != set || run.is_added != is_added) {
                    runs.push(Run { set, is_added, elements: Vec::new(), told: Instant::now() });
                }
                runs.last_mut().into_iter().for_each(|run| run.elements.extend(elements::read(&message)));
            }
            (Self::Elements(runs), name) => {
                *self = Self::Other(runs.drain(..).map(|run| run.set).chain(name).collect())
            }
            (Self::Other(names), name) => names.extend(name),
            (Self::SetDeleted(_) | Self::Lost, _) => {}
        }
        is_of_elements
    }
}
