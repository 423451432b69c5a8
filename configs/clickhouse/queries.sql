-- First questions, about the last day. On a cluster, read flowcache.flows_all.

-- Is every sensor reporting, and how much has it seen? A long flow has several records.
SELECT sensor, max(time) AS latest, countIf(reason != 'active') AS flows,
    sum(pkts_toserver + pkts_toclient) AS packets, sum(bytes_toserver + bytes_toclient) AS bytes
FROM flowcache.flows WHERE time > now() - 86400
GROUP BY sensor ORDER BY sensor;

-- Who moves the most data?
SELECT src_ip, sum(bytes_toserver) AS sent, sum(bytes_toclient) AS received, uniq(dest_ip) AS peers
FROM flowcache.flows WHERE time > now() - 86400
GROUP BY src_ip ORDER BY sent + received DESC LIMIT 20;

-- Which applications, hour by hour?
SELECT toStartOfHour(time) AS hour, app, sum(bytes_toserver + bytes_toclient) AS bytes
FROM flowcache.flows WHERE time > now() - 86400
GROUP BY hour, app ORDER BY hour, bytes DESC LIMIT 5 BY hour;

-- Which servers were contacted, and how well did they answer?
SELECT server_name, uniq(src_ip) AS clients, sum(bytes_toserver + bytes_toclient) AS bytes,
    max(server_rtt_us) AS slowest_us, sum(retransmissions) AS retransmitted
FROM flowcache.flows WHERE time > now() - 86400 AND server_name != ''
GROUP BY server_name ORDER BY bytes DESC LIMIT 20;

-- What do the rules drop?
SELECT rule, rule_comment, count() AS records, sum(pkts_dropped) AS packets, topK(3)(dest_port) AS ports
FROM flowcache.flows WHERE time > now() - 86400 AND action IN ('drop', 'reject')
GROUP BY rule, rule_comment ORDER BY packets DESC LIMIT 20;

-- Who knocks at the most doors without getting in?
SELECT src_ip, uniq(dest_ip, dest_port) AS doors, uniq(dest_ip) AS hosts
FROM flowcache.flows WHERE time > now() - 86400 AND bitAnd(tcp_flags_ts, 2) != 0 AND bitAnd(tcp_flags_tc, 2) = 0
GROUP BY src_ip ORDER BY doors DESC LIMIT 20;

-- What has one host been doing?
SELECT time, proto, src_ip, src_port, dest_ip, dest_port, app, bytes_toserver, bytes_toclient, action
FROM flowcache.flows WHERE time > now() - 86400 AND (src_ip = '10.0.0.5' OR dest_ip = '10.0.0.5')
ORDER BY time DESC LIMIT 100;
