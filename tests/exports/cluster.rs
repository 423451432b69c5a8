//! ClickHouse servers in a temporary folder, with the schema that we ship.

use std::process::Command;

use crate::common::process::Background;
use crate::common::scratch::Scratch;
use crate::common::{has_programs, succeeded, wait_until};
use crate::listen;

pub const PASSWORD: &str = "pass:word é";

pub struct Server {
    process: Option<Background>,
    pub folder: Scratch,
    pub port: u16,
    pub secure_port: u16,
}

/// The statements of a file in configs/clickhouse.
pub fn statements(name: &str) -> Vec<String> {
    let text = std::fs::read_to_string(format!("{}/configs/clickhouse/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    text.split_terminator(";\n").map(String::from).collect()
}

/// The shards of a cluster named `flowcache`. Beside `default` they have the user `writer`, with a password.
pub fn start<const SHARDS: usize>() -> Option<[Server; SHARDS]> {
    has_programs(&["clickhouse-server", "openssl"]).then_some(())?;
    let ports = [(); SHARDS].map(|()| [(); 3].map(|()| listen())).map(|held| held.map(|(_, port)| port));
    let shard = |[_, _, native]: [u16; 3]| {
        format!("<shard><replica><host>127.0.0.1</host><port>{native}</port></replica></shard>")
    };
    let mut servers = ports.map(|own| Server::new(own, &ports.map(shard).concat()));
    servers.iter_mut().for_each(Server::launch);
    for server in &mut servers {
        server.await_ready();
        ["schema.sql", "distributed.sql"].into_iter().flat_map(statements).for_each(|sql| drop(server.query(&sql)));
    }
    Some(servers)
}

impl Server {
    fn new([port, secure_port, native]: [u16; 3], shards: &str) -> Self {
        let folder = Scratch::new();
        make_certificates(&folder);
        let user = |password| {
            format!(
                "<password>{password}</password><networks><ip>127.0.0.1</ip></networks><profile>default</profile><quota>default</quota>"
            )
        };
        let (root, default, writer) = (folder.path(""), user(""), user(PASSWORD));
        let config = format!(
            "<yandex><logger><level>warning</level><console>1</console></logger><listen_host>127.0.0.1</listen_host>
            <http_port>{port}</http_port><https_port>{secure_port}</https_port><tcp_port>{native}</tcp_port>
            <openSSL><server><certificateFile>{root}server.crt</certificateFile><privateKeyFile>{root}server.key</privateKeyFile>
            <verificationMode>none</verificationMode></server></openSSL>
            <path>{root}data/</path><mark_cache_size>10000000</mark_cache_size><timezone>UTC</timezone>
            <remote_servers><flowcache>{shards}</flowcache></remote_servers><users_config>{root}config.xml</users_config>
            <profiles><default/></profiles><quotas><default/></quotas>
            <users><default>{default}</default><writer>{writer}</writer></users></yandex>"
        );
        folder.write("config.xml", config);
        Self { process: None, folder, port, secure_port }
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    fn launch(&mut self) {
        let mut command = Command::new("clickhouse-server");
        command.arg(format!("--config-file={}", self.folder.path("config.xml"))).current_dir(self.folder.path(""));
        self.process = Some(Background::start(&mut command));
    }

    fn await_ready(&mut self) {
        wait_until("ClickHouse answers", || {
            self.process.as_mut().unwrap().assert_running();
            self.post("SELECT 1").is_ok()
        });
    }

    /// Kills it.
    pub fn stop(&mut self) {
        self.process = None;
    }

    pub fn restart(&mut self) {
        self.launch();
        self.await_ready();
    }

    fn post(&self, sql: &str) -> Result<(bool, String), ureq::Error> {
        let request = ureq::post(self.url()).config().proxy(None).http_status_as_error(false).build();
        let mut response = request.send(sql)?;
        Ok((response.status().is_success(), response.body_mut().read_to_string()?))
    }

    #[track_caller]
    pub fn query(&self, sql: &str) -> String {
        let (is_done, answer) = self.post(sql).unwrap();
        assert!(is_done, "{sql}: {answer}");
        answer
    }

    /// The rows and packets in a table, with no help from its engine in removing repeats.
    pub fn totals(&self, table: &str) -> [u64; 2] {
        let answer = self.query(&format!("SELECT count(), sum(pkts_toserver + pkts_toclient) FROM flowcache.{table}"));
        let mut numbers = answer.split_whitespace().map(|number| number.parse().unwrap());
        [(); 2].map(|()| numbers.next().unwrap_or(0))
    }
}

/// `ca.crt`, and the server's certificate under it.
fn make_certificates(folder: &Scratch) {
    for arguments in [
        "-subj /CN=ca -keyout ca.key -out ca.crt",
        "-subj /CN=server -keyout server.key -out server.crt -CA ca.crt -CAkey ca.key \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    ] {
        let mut openssl = Command::new("openssl");
        openssl.args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2".split(' '));
        succeeded(&openssl.args(arguments.split_whitespace()).current_dir(folder.path("")).output().unwrap());
    }
}
