//! Which field of the summary is which metric. Names and labels are a promise to dashboards.
//!
//! A field is a path through the summary's JSON. `{cause}` takes every key of an object, as the
//! label `cause`. `[app=label]` takes every element of a list, with its field `label` as the label
//! `app`. `error?` is whether that field is there. A name that ends in `_total` is a counter, and
//! any other a gauge.

/// The field, the name after `flowcache_`, and the help text.
pub type Family = (&'static str, &'static str, &'static str);

#[rustfmt::skip]
pub const FAMILIES: &[Family] = &[
    ("packets", "packets_total", "Frames received."),
    ("ip_packets", "ip_packets_total", "Frames whose IP addresses could be read."),
    ("bytes", "bytes_total", "Wire length of the frames received."),
    ("accepted", "accepted_packets_total", "Packets accepted."),
    ("drops/{cause}", "dropped_packets_total", "Packets dropped."),
    ("fast_path", "fast_path_packets_total", "Packets that took the fast path."),
    ("slow_path/{reason}", "slow_path_packets_total", "Packets that took the slow path."),
    ("malformed/{cause}", "malformed_packets_total", "Packets with a damaged header."),
    ("duplicates", "duplicate_packets_total", "Frames that --dedup left out."),
    ("flows", "flows_total", "Flows created."),
    ("seconds", "uptime_seconds", "Time since the first poll."),
    ("workers", "workers", "Poll loops."),
    ("records_lost", "records_lost_total", "Flow records and log lines that could not be queued or written."),
    ("payloads_lost", "payloads_lost_total", "Payloads that came too fast to be read for server names."),

    ("table/max_flows", "worker_max_flows", "Size of each worker's flow table."),
    ("table/flows_at_end", "open_flows", "Flows in the tables."),
    ("table/evicted", "evicted_flows_total", "Flows ended early to make room."),
    ("table/packets_without_flow", "packets_without_flow_total", "Packets that found no room for their flow."),
    ("table/split_by_vlan", "split_by_vlan_ratio", "Estimated share of conversations whose two directions have different VLAN tags."),

    ("cache/entries", "worker_cache_entries", "Size of each worker's flow cache."),
    ("cache/probe_hits", "cache_probe_hits_total", "Lookups that the flow cache answered."),
    ("cache/hits", "cache_hits_total", "Lookups that the flow cache would answer if packets came one at a time."),
    ("cache/misses", "cache_misses_total", "Lookups that it would not."),
    ("cache/stood_down", "cache_stood_down_total", "Lookups for which the predictor did not run."),

    ("classifier/flows", "classifier_flows_total", "Flows that had payload, and so wanted a label."),
    ("classifier/inferences", "classifier_inferences_total", "Inferences made by the model."),
    ("classifier/shed", "classifier_shed_flows_total", "Flows left without a label."),
    ("classifier/estimated_error/rate", "classifier_error_ratio", "Estimated share of labels that the model would not give."),
    ("classifier/estimated_error/low", "classifier_error_low_ratio", "Lower bound of that share."),
    ("classifier/estimated_error/high", "classifier_error_high_ratio", "Upper bound of that share."),
    ("classifier/estimated_error/audits", "classifier_audits", "Cached labels checked against the model for that estimate."),
    ("apps/[app=label]/flows", "app_flows_total", "Flows by application, counted with their records."),
    ("apps/[app=label]/packets", "app_packets_total", "Packets by application, counted with their flows' records."),
    ("apps/[app=label]/bytes", "app_bytes_total", "Bytes by application, counted with their flows' records."),

    ("firewall/rules/[file,line,table,chain,comment]/packets", "rule_packets_total", "Packets that matched a rule or met a policy."),
    ("firewall/rules/[file,line,table,chain,comment]/bytes", "rule_bytes_total", "Bytes that matched a rule or met a policy."),
    ("firewall/counters/[file,line,name]/packets", "rule_statement_packets_total", "Packets seen by a counter statement."),
    ("firewall/counters/[file,line,name]/bytes", "rule_statement_bytes_total", "Bytes seen by a counter statement."),
    ("firewall/would_drop/{cause}", "would_drop_packets_total", "Packets that a dry run would have dropped."),
    ("firewall/replies", "reject_replies_total", "Resets and ICMP errors made for packets that were not forwarded."),
    ("gateway/to_linux", "to_linux_packets_total", "Packets that a gateway gave to Linux."),
    ("gateway/to_linux_by_rule", "to_linux_by_rule_packets_total", "Those of them that met a rule which only Linux can run."),
    ("gateway/to_linux_by_connection", "to_linux_by_connection_packets_total", "Those of them whose connection Linux has."),
    ("gateway/from_linux", "from_linux_packets_total", "Packets that Linux sent through a gateway's ports."),
    ("gateway/between_workers", "between_workers_packets_total", "Packets passed on to the worker that has their connection."),
    ("gateway/unresolved", "unresolved_packets_total", "Packets lost because their next hop did not answer."),
    ("gateway/unsent", "unsent_packets_total", "Packets lost because their fragments found no room."),
    ("gateway/connections_translated", "translated_connections_total", "Connections that NAT has changed."),
    ("gateway/connections_left_to_linux", "left_to_linux_connections_total", "Open connections that Linux had to take over."),
    ("left_to_linux/everything", "linux_forwards_everything", "Whether an obstacle makes Linux forward in the gateway's place."),
    ("left_to_linux/connections_given", "linux_given_connections_total", "Open connections that Linux took."),
    ("left_to_linux/connections_refused", "linux_refused_connections_total", "Open connections that Linux did not take."),
    ("firewall/reloads", "reloads_total", "Reloads of the rules."),
    ("firewall/reloads_failed", "reloads_failed_total", "Reloads that left the old rules in place."),
    ("firewall/logs_suppressed", "logs_suppressed_total", "Log lines over the rate limit."),

    ("exports/[kind,target]/written", "export_written_records_total", "Flow records delivered."),
    ("exports/[kind,target]/lost", "export_lost_records_total", "Flow records that will never be delivered."),
    ("exports/[kind,target]/error?", "export_failing", "Whether the export is failing."),
    ("exports/[kind,target]/waiting", "export_waiting_records", "Flow records waiting in memory."),
    ("exports/[kind,target]/spooled", "export_spooled_records", "Flow records waiting on disk."),

    ("snapshot/saves", "snapshot_saves_total", "Snapshots written."),
    ("snapshot/saves_failed", "snapshot_saves_failed_total", "Snapshots that could not be written."),
    ("snapshot/error?", "snapshot_failing", "Whether the snapshot was refused or the latest save failed."),
    ("snapshot/flows_saved", "snapshot_saved_flows", "Flows in the latest snapshot."),
    ("snapshot/flows_restored", "snapshot_restored_flows", "Flows restored at the start."),
    ("snapshot/flows_expired", "snapshot_expired_flows", "Flows that had timed out by the start."),
    ("snapshot/flows_without_room", "snapshot_unplaced_flows", "Flows that found the table full at the start."),
    ("snapshot/set_elements_restored", "snapshot_restored_set_elements", "Set elements restored at the start."),
    ("snapshot/weights_restored", "snapshot_restored_weights", "Predictor weights restored at the start."),
    ("snapshot/class_cache_restored", "snapshot_restored_class_cache", "Parts of the class cache restored at the start."),

    ("nic_dropped", "nic_dropped_packets_total", "Packets that never reached a worker."),
    ("mbufs_missing", "missing_mbufs", "Buffers missing from the pool."),
    ("ports/[port=name]/link_up", "port_link_up", "Whether the port has a link."),
    ("ports/[port=name]/link_held", "port_link_held", "Whether the link is held down because the other port lost its own."),
    ("ports/[port=name]/link_losses", "port_link_losses_total", "Times that the link went down."),
    ("ports/[port=name]/stalled", "port_stalled", "Whether the port has a link and frames to send, and sends none."),
    ("ports/[port=name]/received", "port_received_packets_total", "Packets received, by the NIC's count."),
    ("ports/[port=name]/sent", "port_sent_packets_total", "Packets sent, by the NIC's count."),
    ("ports/[port=name]/missed", "port_missed_packets_total", "Packets that found the receive queue full."),
    ("ports/[port=name]/receive_errors", "port_receive_errors_total", "Damaged frames, by the NIC's count."),
    ("ports/[port=name]/transmit_errors", "port_transmit_errors_total", "Frames that the NIC failed to send."),
    ("ports/[port=name]/no_mbufs", "port_no_mbufs_total", "Times that the pool had no buffer for the NIC."),
    ("ports/[port=name]/tap/to_linux", "tap_written_packets_total", "Frames written to the port's tap."),
    ("ports/[port=name]/tap/from_linux", "tap_read_packets_total", "Frames read from the port's tap."),
    ("ports/[port=name]/tap/overflow", "tap_overflow_packets_total", "Frames for Linux that found no room."),
    ("ports/[port=name]/tap/errors", "tap_errors_total", "Frames that the tap refused, or that found no buffer."),
];

/// Fields that are labels, follow from other metrics, or are served as histograms. The seed keys
/// the hashes, so it must stay secret.
pub const LEFT_OUT: &[&str] = &[
    "seed",
    "derived",
    "dropped",
    "mpps",
    "top",
    "latency_ns",
    "latency_by_path_ns",
    "time_to_label_ns",
    "firewall/rules",
    "firewall/counters",
];
