-- The table for `--clickhouse`. Run this on a single server, or on every shard of a cluster:
--   clickhouse-client --multiquery < schema.sql
--
-- docs/reference/exports.md explains the columns. What a flow does not have is 0 or empty.
-- On a recent release you may wrap the text columns in LowCardinality(), and add a TTL.

CREATE DATABASE IF NOT EXISTS flowcache;

CREATE TABLE IF NOT EXISTS flowcache.flows
(
    time DateTime,
    start_us UInt64,
    end_us UInt64,
    sensor String,
    batch UInt64,
    batch_row UInt32,
    flow_id UInt64,
    vlan UInt16,
    inner_vlan UInt16,
    tunnel String,
    tunnel_id UInt32,
    ip_v UInt8,
    proto String,
    src_ip String,
    src_port UInt16,
    dest_ip String,
    dest_port UInt16,
    icmp_type UInt8,
    icmp_code UInt8,
    pkts_toserver UInt64,
    pkts_toclient UInt64,
    bytes_toserver UInt64,
    bytes_toclient UInt64,
    state String,
    reason String,
    tcp_flags_ts UInt8,
    tcp_flags_tc UInt8,
    tcp_state String,
    app_proto String,
    app String,
    app_source String,
    action String,
    dry_run UInt8,
    pkts_dropped UInt32,
    rule String,
    rule_comment String,
    community_id String,
    nat_src_ip String,
    nat_src_port UInt16,
    nat_dest_ip String,
    nat_dest_port UInt16,
    server_name String,
    tls_version String,
    alpn String,
    ja4 String,
    client_rtt_us UInt32,
    server_rtt_us UInt32,
    retransmissions UInt32,
    zero_windows UInt16
)
-- Keep batch and batch_row in the key: they tell a repeated row from another flow's.
ENGINE = ReplacingMergeTree
PARTITION BY toYYYYMM(time)
ORDER BY (time, batch, batch_row);
