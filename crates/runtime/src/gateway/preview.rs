//! What a gateway would leave to Linux, as things are. It changes nothing.

use std::sync::mpsc;

use anyhow::{Context as _, Result};
use flowcache_netlink::{RouteFollower, Routing};
use flowcache_rules::{Context, Diagnostic};

use super::nft::Nft;
use crate::rules::Listing;

pub struct Preview {
    pub obstacles: Vec<String>,
    /// The rules that flowcache cannot run, each with its reason.
    pub rules: Vec<String>,
    /// About the rules that it can.
    pub warnings: Vec<String>,
}

/// `links` are the interfaces that stand for the ports now.
pub fn preview(nft: &Nft, links: &[String], context: Context) -> Result<Preview> {
    let (sender, published) = mpsc::channel();
    RouteFollower::start(links, move |routing| _ = sender.send(routing)).context("Linux's routing cannot be read")?;
    let Routing { routes, mut obstacles } = published.recv()?;
    let vlans = routes.interfaces().iter().skip(links.len()).map(|vlan| vlan.name.clone());
    let context = Context { ports: context.ports.into_iter().chain(vlans).collect(), ..context };
    let (rules, warnings) = match Listing(nft.list_ruleset(&|| true)?).compile(&context) {
        Ok(ruleset) => (
            ruleset.left_to_linux().iter().map(ToString::to_string).collect(),
            ruleset.warnings().iter().map(Diagnostic::headline).collect(),
        ),
        Err(error) => {
            obstacles.push(format!("Linux's ruleset cannot be compiled: {error:#}"));
            Default::default()
        }
    };
    Ok(Preview { obstacles, rules, warnings })
}
