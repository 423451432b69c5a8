//! Finds traffic control on our interfaces, which packets that bypass Linux would miss.

use std::io;

use flowcache_route::Rib;

use super::dump::{if_supported, list};
use crate::{Message, Request, Socket};

const HEADER: usize = 20;

/// The parents of filters on `ingress` and `clsact`.
const INGRESS: u32 = 0xffff_fff2;
const EGRESS: u32 = 0xffff_fff3;

/// These hold packets only while the device is busy, which a tap never is.
const PLAIN_QDISCS: [&str; 9] =
    ["noqueue", "pfifo_fast", "pfifo", "bfifo", "fq_codel", "sfq", "mq", "ingress", "clsact"];

pub fn obstacles(socket: &mut Socket, rib: &Rib) -> io::Result<Vec<String>> {
    let parse = |message: Message| {
        let interface = &rib.interfaces()[usize::from(rib.interface_of_link(message.u32_at(4))?)];
        let kind = message.attributes(HEADER).get(libc::TCA_KIND)?.text().into_owned();
        // The qdiscs that Linux attaches of itself have no handle.
        Some((interface, message.u32_at(8), kind)).filter(|(_, handle, _)| *handle != 0)
    };
    let with_programs = rib.interfaces().iter().filter(|interface| super::tcx::has_programs(interface.index));
    let mut obstacles: Vec<_> = with_programs
        .map(|interface| format!("{} has a tcx program, which flowcache cannot run", interface.name))
        .collect();
    let qdiscs = if_supported(list(socket, Request::new(libc::RTM_GETQDISC, 0, &[0; HEADER]), parse))?;
    for (interface, handle, kind) in qdiscs.into_iter().flatten() {
        let name = &interface.name;
        if !PLAIN_QDISCS.contains(&kind.as_str()) {
            obstacles.push(format!("{name} has the tc qdisc {kind}, and flowcache does not shape traffic"));
            continue;
        }
        let parents: &[u32] =
            if ["ingress", "clsact"].contains(&kind.as_str()) { &[INGRESS, EGRESS] } else { &[handle] };
        for &parent in parents {
            let header = [0, interface.index, 0, parent, 0].map(u32::to_ne_bytes);
            let request = Request::new(libc::RTM_GETTFILTER, 0, header.as_flattened());
            let filters = list(socket, request, |message| (message.kind == libc::RTM_NEWTFILTER).then_some(()));
            if if_supported(filters)?.is_some_and(|filters| !filters.is_empty()) {
                obstacles.push(format!("{name} has a tc filter, which flowcache cannot run"));
            }
        }
    }
    Ok(obstacles)
}
