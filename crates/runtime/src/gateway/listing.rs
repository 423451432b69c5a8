//! Reads and compiles all of Linux's ruleset.

use std::io;

use anyhow::{Context, Result};
use flowcache_netlink::{Protocol, Socket};
use flowcache_rules::Ruleset;
use log::warn;

use super::followed_sets::FollowedSets;
use super::nfnetlink::{attributes, be32, kind, request};
use super::nft::Nft;
use super::nft_events::Run;
use crate::rules::RulesetManager;

const GET_TABLE: u16 = kind(libc::NFNL_SUBSYS_NFTABLES, libc::NFT_MSG_GETTABLE);
const NFTA_TABLE_FLAGS: u16 = 2;
const NFT_TABLE_F_OWNER: u32 = 2;

pub struct Lister {
    pub nft: Nft,
    /// Their names, by their numbers.
    pub interfaces: Vec<String>,
    /// The ports' own interfaces, each with its tap, but for those that the ruleset was found to name.
    pub cut_off: Vec<(String, String)>,
}

pub struct Listed {
    pub ruleset: Result<Ruleset>,
    pub sets: FollowedSets,
    /// The elements that can expire.
    pub timed: Vec<Run>,
    pub owned_tables: usize,
}

impl Lister {
    /// It asks `goes_on` now and then.
    pub fn list(&mut self, rules: &RulesetManager, goes_on: &dyn Fn() -> bool) -> Result<Listed> {
        // What Linux changes in silence is read first, so that the text has nothing that has since gone unseen.
        let read = || {
            let socket = &mut Socket::open(Protocol::Netfilter)?;
            anyhow::Ok((count_owned_tables(socket)?, FollowedSets::read(socket)?, self.nft.list_ruleset(goes_on)?))
        };
        let (owned_tables, (sets, timed), text) =
            read().or_else(|_| read()).context("Linux's ruleset cannot be read")?;
        let is_named =
            |(name, _): &mut (String, String)| String::from_utf8_lossy(&text).contains(&format!("\"{name}\""));
        for (name, tap) in self.cut_off.extract_if(.., is_named) {
            warn!("Linux's ruleset names {name}, where no packet meets it now: load rules that name the tap {tap}");
        }
        let ruleset = rules.compile_listing(text, &self.interfaces).context("Linux's ruleset cannot be compiled");
        Ok(Listed { ruleset, sets, timed, owned_tables })
    }
}

/// Those with `flags owner`. Linux deletes one without a notification when its owner ends.
pub fn count_owned_tables(socket: &mut Socket) -> io::Result<usize> {
    let mut count = 0;
    socket.dump(request(GET_TABLE, 0, libc::NFPROTO_UNSPEC as u8), |message| {
        count += usize::from(attributes(&message).get(NFTA_TABLE_FLAGS).map_or(0, be32) & NFT_TABLE_F_OWNER != 0);
    })?;
    Ok(count)
}
