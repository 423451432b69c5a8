//! Finds IPsec policies, by which Linux may encrypt or refuse a packet that it forwards.

use std::io;

use super::dump::if_supported;
use crate::{Protocol, Request, Socket};

const XFRM_MSG_GETSPDINFO: u16 = 0x25;
const XFRM_MSG_GETDEFAULT: u16 = 0x28;
const XFRMA_SPD_INFO: u16 = 1;
const XFRM_USERPOLICY_BLOCK: u8 = 1;
const XFRMNLGRP_POLICY: u32 = 4;

pub struct Ipsec {
    pub changes: Socket,
    requests: Socket,
}

impl Ipsec {
    /// `None` if this kernel has no IPsec.
    pub fn open() -> io::Result<Option<Self>> {
        let Some(requests) = if_supported(Socket::open(Protocol::Xfrm))? else { return Ok(None) };
        Ok(Some(Self { changes: Socket::subscribe(Protocol::Xfrm, &[XFRMNLGRP_POLICY], 1 << 16)?, requests }))
    }

    pub fn obstacle(&mut self) -> io::Result<Option<String>> {
        let mut has_policy = false;
        self.requests.get(Request::new(XFRM_MSG_GETSPDINFO, 0, &[0; 4]), |message| {
            // The counts for in, out and forward. Those of sockets' own policies follow.
            has_policy = message.attributes(4).get(XFRMA_SPD_INFO).is_some_and(|counts| counts.bytes() != [0; 12]);
        })?;
        // A kernel that refuses this has no default policies.
        let _ = self.requests.get(Request::new(XFRM_MSG_GETDEFAULT, 0, &[0; 4]), |message| {
            has_policy |= (0..3).any(|direction| message.u8_at(direction) == XFRM_USERPOLICY_BLOCK);
        });
        Ok(has_policy.then(|| "there are IPsec policies (`ip xfrm policy`), which flowcache cannot apply".into()))
    }
}
