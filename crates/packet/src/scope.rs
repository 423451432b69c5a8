//! What sets apart flows with the same addresses and ports: the VLANs and tunnels that carry them.

/// The numbers stand in keys, and so in snapshots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum TunnelKind {
    Vxlan = 1,
    Geneve = 2,
    Gre = 3,
    Erspan = 4,
    Gtp = 5,
    #[strum(serialize = "ipip")]
    IpInIp = 6,
}

impl TunnelKind {
    pub const ALL: [Self; 6] = [Self::Vxlan, Self::Geneve, Self::Gre, Self::Erspan, Self::Gtp, Self::IpInIp];

    /// As `--decap` and flow records spell it.
    pub fn name(self) -> &'static str {
        self.into()
    }
}

/// The tunnel that a flow was found in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tunnel {
    pub kind: TunnelKind,
    /// The VNI, GRE key or ERSPAN session, if there is one. GTP-U has none that both directions share.
    pub id: Option<u32>,
}

/// As in `vxlan 42`, or `gtp`.
impl std::fmt::Display for Tunnel {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(self.kind.name())?;
        self.id.map_or(Ok(()), |id| write!(formatter, " {id}"))
    }
}

/// How much of a digest a key has room for beside a tunnel's identifier.
pub(super) const TUNNEL_DIGEST: u32 = (1 << 20) - 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Scope {
    /// Outermost first.
    pub vlans: [u16; 3],
    /// The innermost that has an identifier, or else the innermost.
    pub tunnel: Option<Tunnel>,
    /// Of the VLANs and identifiers that a key has no room for.
    pub digest: u32,
}

impl Scope {
    /// VLAN 0 carries only a priority, so it leaves the key as it is.
    pub(super) fn push_vlan(&mut self, id: u16) {
        let room = if self.tunnel.is_some() { 2 } else { 3 };
        match self.vlans[..room].iter_mut().find(|slot| **slot == 0) {
            Some(slot) => *slot = id,
            None if id != 0 => self.absorb(id.into()),
            None => {}
        }
    }

    pub(super) fn enter(&mut self, tunnel: Tunnel) {
        if let third @ 1.. = std::mem::take(&mut self.vlans[2]) {
            self.absorb(third.into());
        }
        match self.tunnel {
            Some(Tunnel { id: Some(_), .. }) if tunnel.id.is_none() => return,
            Some(Tunnel { id: Some(id), kind }) => self.absorb((kind as u64) << 32 | u64::from(id)),
            _ => {}
        }
        self.tunnel = Some(tunnel);
    }

    /// The top bit that every key keeps is set, so that no choice of values gives the digest of none.
    fn absorb(&mut self, value: u64) {
        let mixed = (u64::from(self.digest) << 35 ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        self.digest = (mixed >> 32) as u32 | TUNNEL_DIGEST.div_ceil(2);
    }
}
