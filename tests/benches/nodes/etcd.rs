//! etcd, told only where its members are.

use std::net::SocketAddr;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::contender::{Contender, Store};
use crate::h2load::{Target, VALUE_BYTES};
use crate::harness::{Api, eventually};
use crate::network::Network;
use crate::process::{Daemon, Process};

const CLIENT_ADDRESS: &str = "127.0.0.1:2379";
const KEY: &[u8] = b"key";
const KEY_BASE64: &str = "a2V5";

pub(crate) struct Etcd {
    members: Vec<Daemon>,
    /// Their JSON gateways, for all but the load.
    apis: Vec<Api>,
    _folder: TempDir,
}

impl Etcd {
    pub(crate) fn start(network: &Network) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let peer = |host| format!("http://{}:2380", Network::address(host));
        let all: Vec<_> =
            (0..network.hosts.len()).map(|it| format!("e{it}={}", peer(it))).collect();
        let (mut members, mut apis) = (Vec::new(), Vec::new());
        for (index, host) in network.hosts.iter().enumerate() {
            let mut etcd = host.command("etcd");
            etcd.current_dir(&folder).args([
                format!("--name=e{index}"),
                format!("--initial-cluster={}", all.join(",")),
                format!("--listen-peer-urls={}", peer(index)),
                format!("--initial-advertise-peer-urls={}", peer(index)),
                format!("--listen-client-urls=http://{CLIENT_ADDRESS}"),
                format!("--advertise-client-urls=http://{CLIENT_ADDRESS}"),
            ]);
            members.push(Daemon::start(&mut etcd, &folder.path().join(format!("e{index}.log"))));
            let mut api = Api::new(CLIENT_ADDRESS.parse::<SocketAddr>().unwrap(), None);
            api.namespace = Some(host.clone());
            apis.push(api);
        }
        let etcd = Self { members, apis, _folder: folder };
        etcd.leader();
        etcd
    }
}

impl Contender for Etcd {
    fn processes(&self) -> Vec<Process> {
        self.members.iter().map(Daemon::process).collect()
    }
}

impl Store for Etcd {
    fn leader(&self) -> usize {
        eventually("etcd has one leader", || {
            let status = |api: &Api| api.post("/v3/maintenance/status", json!({})).json;
            let all: Vec<_> = self.apis.iter().map(status).collect();
            let leads = |one: &Value| {
                let id = &one["header"]["member_id"];
                id.is_string() && all.iter().all(|other| other["leader"] == *id)
            };
            all.iter().position(leads).ok_or(all.clone())
        })
    }

    /// h2load repeats one body, so every write has the same key. etcd keeps each as a revision.
    fn target(&self, host: usize) -> Target {
        let field = |tag: u8, bytes: &[u8]| [&[tag << 3 | 2, bytes.len() as u8], bytes].concat();
        let put = [field(1, KEY), field(2, &[b'x'; VALUE_BYTES])].concat();
        Target {
            host: self.apis[host].namespace.clone().unwrap(),
            url: format!("http://{CLIENT_ADDRESS}/etcdserverpb.KV/Put"),
            options: ["--header=content-type: application/grpc", "--header=te: trailers"]
                .map(String::from)
                .into(),
            body: [&[0][..], &(put.len() as u32).to_be_bytes(), &put].concat(),
            status: 200,
        }
    }

    fn commit(&self, host: usize) -> bool {
        let put = json!({"key": KEY_BASE64, "value": "eHh4".repeat(VALUE_BYTES / 3)});
        self.apis[host].post("/v3/kv/put", put).status == 200
    }

    fn writes(&self, host: usize) -> usize {
        let range = self.apis[host].post("/v3/kv/range", json!({"key": KEY_BASE64})).expect(200);
        range["kvs"][0]["version"].as_str().map_or(0, |version| version.parse().unwrap())
    }
}
