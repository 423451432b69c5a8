-- Adds today's columns to a table that release 0.1.0's schema.sql made. flowcache may go on running.
--   clickhouse-client --multiquery < migrate.sql
--
-- On a cluster, run it on every shard, and only then again with flowcache.flows_all as the table.

ALTER TABLE flowcache.flows
    ADD COLUMN nat_src_ip String,
    ADD COLUMN nat_src_port UInt16,
    ADD COLUMN nat_dest_ip String,
    ADD COLUMN nat_dest_port UInt16,
    ADD COLUMN server_name String,
    ADD COLUMN tls_version String,
    ADD COLUMN alpn String,
    ADD COLUMN ja4 String,
    ADD COLUMN client_rtt_us UInt32,
    ADD COLUMN server_rtt_us UInt32,
    ADD COLUMN retransmissions UInt32,
    ADD COLUMN zero_windows UInt16;
