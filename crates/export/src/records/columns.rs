//! The columns of CSV files and ClickHouse tables, and how rows are fitted to one that an earlier release began.
//!
//! A row is always encoded whole. Cells are left out only as it leaves, so a row that has waited in a queue or in the
//! spool still fits whatever file or table is there by then.

/// Those of the first release, which every file and table has.
const FIRST: &str = "flow_id,vlan,inner_vlan,tunnel,tunnel_id,ip_v,proto,src_ip,src_port,dest_ip,dest_port,\
    icmp_type,icmp_code,pkts_toserver,pkts_toclient,bytes_toserver,bytes_toclient,state,reason,tcp_flags_ts,tcp_flags_tc,\
    tcp_state,app_proto,app,app_source,action,dry_run,pkts_dropped,rule,rule_comment,community_id";

/// Those that a file or table may lack. A new one goes last here, in `row.rs` and in `configs/clickhouse`.
const ADDED: &str = "nat_src_ip,nat_src_port,nat_dest_ip,nat_dest_port,server_name,tls_version,alpn,ja4,\
    client_rtt_us,server_rtt_us,retransmissions,zero_windows";

/// All names, after a format's own.
pub fn after(own: &str) -> String {
    format!("{own},{FIRST},{ADDED}")
}

/// Which cells of our rows a file or table takes.
pub struct Projection {
    is_kept: Vec<bool>,
    /// Names, with commas between them.
    pub kept: String,
    pub lacking: String,
}

impl Projection {
    /// Of the columns `ours`, it leaves out the added ones that are not among `theirs`.
    pub fn new(ours: &str, theirs: &[&str]) -> Self {
        let is_kept = |name: &&str| theirs.contains(name) || !ADDED.split(',').any(|added| added == *name);
        let (kept, lacking): (Vec<_>, Vec<_>) = ours.split(',').partition(is_kept);
        let is_kept = ours.split(',').map(|name| is_kept(&name)).collect();
        Self { is_kept, kept: kept.join(","), lacking: lacking.join(",") }
    }

    pub fn keeps_all(&self) -> bool {
        self.lacking.is_empty()
    }

    /// Adds the kept cells of `row` to `text`, as a line. Only rows with commas quote their cells.
    pub fn apply(&self, row: &[u8], separator: u8, text: &mut Vec<u8>) {
        let mut is_quoted = false;
        let cells = row.strip_suffix(b"\n").unwrap_or(row).split(|&byte| {
            is_quoted ^= byte == b'"' && separator == b',';
            byte == separator && !is_quoted
        });
        for (cell, _) in cells.zip(&self.is_kept).filter(|(_, is_kept)| **is_kept) {
            text.extend_from_slice(cell);
            text.push(separator);
        }
        text.pop();
        text.push(b'\n');
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_added_columns_are_left_out_and_quotes_hold_a_cell_together() {
        let projection = Projection::new("rule,app,nat_src_ip,nat_src_port,nat_dest_ip", &["nat_src_port", "own"]);
        assert_eq!([&projection.kept, &projection.lacking], ["rule,app,nat_src_port", "nat_src_ip,nat_dest_ip"]);
        let mut text = Vec::new();
        projection.apply(b"\"a,\"\",b\",,c,,e\n", b',', &mut text);
        projection.apply(b"\"a\tb\tc\td\te", b'\t', &mut text);
        assert_eq!(text, b"\"a,\"\",b\",,\n\"a\tb\td\n");
    }
}
