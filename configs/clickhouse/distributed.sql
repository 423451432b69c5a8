-- One table over all the shards of a cluster. Run it on each server after schema.sql, and set
-- table = "flowcache.flows_all" under [output.clickhouse].
--
-- The first argument is the cluster's name under <remote_servers> in the servers' configuration.
-- Sharding by flow_id keeps a flow's records together, and sends a repeated row to where the first went.

CREATE TABLE IF NOT EXISTS flowcache.flows_all AS flowcache.flows
ENGINE = Distributed(flowcache, flowcache, flows, flow_id);
