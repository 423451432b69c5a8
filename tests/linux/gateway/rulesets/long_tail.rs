//! The rules that have nothing to do with routing, and must work beside it: sets that packets change, accounts, options,
//! interfaces and load balancers.

use super::super::network::{DMZ, HOSTS};
use super::{Purpose, Rule, Writer, rule};

impl Writer<'_> {
    /// Declares a set of addresses, under a name that no earlier ruleset had.
    fn set(&mut self) -> String {
        let (name, of) = (format!("s{}", self.random.u32(..)), self.family.either("ipv4_addr", "ipv6_addr"));
        self.declarations += &format!("set {name} {{ type {of}; flags dynamic; }}\n");
        name
    }

    pub(super) fn ingress(&mut self) -> Rule {
        match self.random.u8(..3) {
            0 => rule("ingress", &format!("{} IP dscp cs1", self.service()), "drop"),
            1 => rule("ingress", &self.service(), ""),
            _ => rule("ingress", &format!("IP daddr {}", self.network()), ""),
        }
    }

    pub(super) fn long_tail(&mut self) -> Rule {
        let service = self.service();
        match self.random.u8(..9) {
            0 | 1 => {
                let set = self.set();
                let change = format!("{} @{set} {{ IP saddr }}", self.pick(&["add", "update"]));
                let lapse = format!("meta length > 600 delete @{set} {{ IP daddr }}");
                self.ruleset.text +=
                    &format!("{service} {change}\n{lapse}\n").replace("IP", self.family.either("ip", "ip6"));
                rule("dynamic_set", &format!("IP {} @{set}", self.pick(&["saddr", "daddr"])), "")
            }
            2 => {
                let state = self.pick(&["limit rate over 1/day burst 7 packets", "quota over 3000 bytes"]);
                rule("meter", &format!("add @{} {{ IP saddr {state} }}", self.set()), "")
            }
            3 => rule("quota", &format!("{service} quota {} 20 kbytes", self.pick(&["over", "until"])), ""),
            4 if self.purpose != Purpose::Replacement => {
                rule("account", self.pick(&["ct packets > 3", "ct reply bytes > 200", "ct original avgpkt < 90"]), "")
            }
            5 => rule("option", self.pick(&["tcp option maxseg size > 1400", "tcp option maxseg missing"]), ""),
            6 => {
                rule("meta", self.pick(&["meta pkttype host", "iifgroup 0", "meta iiftype ether", "oifgroup != 0"]), "")
            }
            7 => rule("hash", "jhash IP saddr . IP daddr mod 3 seed 7 == 1", ""),
            _ => rule("numgen", &format!("{service} numgen inc mod 3 == 0"), ""),
        }
    }

    pub(super) fn balancer(&mut self, matches: &str) -> Rule {
        let choice = self.pick(&["numgen inc mod 2", "jhash IP saddr . th sport mod 2 seed 9"]);
        let [one, other] = [0, 1].map(|at| self.family.host(DMZ, HOSTS.start + at));
        rule("balancer", matches, &format!("dnat IP to {choice} map {{ 0 : {one}, 1 : {other} }}"))
    }
}
