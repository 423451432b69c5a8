-- Adds today's columns to a table that release 0.1.0's schema.sql made. flowcache may go on running.
--   clickhouse-client --multiquery < migrate.sql
--
-- On a cluster, run it on every shard, and only then again with flowcache.flows_all as the table.

ALTER TABLE flowcache.flows
    ADD COLUMN nat_src_ip String,
    ADD COLUMN nat_src_port UInt16,
    ADD COLUMN nat_dest_ip String,
    ADD COLUMN nat_dest_port UInt16;
