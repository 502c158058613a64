//! How commands reach a running node.

use std::fmt::Display;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, anyhow};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use ureq::http::{Method, Request};

use crate::api::{ApiConfig, PAGE_ITEMS_MAX};
use crate::folder::NodeFolder;
use crate::output;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A node bounds its own waits, which are minutes long over radio. This catches a hung one.
const REPLY_TIMEOUT: Duration = Duration::from_secs(600);
const REPLY_BYTES_MAX: u64 = 1 << 30;

/// The arguments of every command that talks to a node.
#[derive(clap::Args)]
pub(crate) struct Target {
    /// The folder of the running node
    #[arg(long, env = "MUSTER_NODE", value_name = "NODE_DIR")]
    node: PathBuf,
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

impl Target {
    pub(crate) fn folder(&self) -> anyhow::Result<NodeFolder> {
        NodeFolder::open(&self.node)
    }

    pub(crate) fn client(&self) -> anyhow::Result<Client> {
        Client::new(&self.folder()?)
    }

    /// Prints `reply` under `--json`, and otherwise what `readable` makes of it.
    pub(crate) fn print<T: Serialize, D: Display>(
        &self,
        reply: &T,
        readable: impl FnOnce(&T) -> D,
    ) -> anyhow::Result<()> {
        Ok(if self.json { output::json(reply) } else { output::line(readable(reply)) }?)
    }
}

/// Calls a node's API. A reply that is not a success becomes a [`Refusal`].
pub(crate) struct Client {
    agent: ureq::Agent,
    address: SocketAddr,
    token: String,
    folder: PathBuf,
    timeout: Duration,
}

impl Client {
    pub(crate) fn new(folder: &NodeFolder) -> anyhow::Result<Self> {
        let address = match folder.running_at() {
            Some(address) => address,
            None => folder.profile(&[])?.section::<ApiConfig>().listen,
        };
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            // The token is for this node alone.
            .proxy(None)
            .max_redirects(0)
            .timeout_connect(Some(CONNECT_TIMEOUT));
        Ok(Self {
            agent: config.build().into(),
            address: reachable(address),
            token: folder.token()?,
            folder: folder.path().to_owned(),
            timeout: REPLY_TIMEOUT,
        })
    }

    /// Gives up sooner, for calls that a healthy node answers at once.
    pub(crate) fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, path: &str) -> anyhow::Result<T> {
        parse(&self.raw(Method::GET, path, &[])?)
    }

    /// Every item of a list, page after page.
    pub(crate) fn list<T: DeserializeOwned>(&self, path: &str) -> anyhow::Result<Vec<T>> {
        #[derive(serde::Deserialize)]
        struct Page<T> {
            items: Vec<T>,
            next: Option<String>,
        }
        let joint = if path.contains('?') { '&' } else { '?' };
        let (mut items, mut after) = (Vec::new(), String::new());
        loop {
            let page: Page<T> = self.get(&format!("{path}{joint}limit={PAGE_ITEMS_MAX}{after}"))?;
            items.extend(page.items);
            let Some(next) = page.next else { return Ok(items) };
            after = format!("&after={}", escape(&next));
        }
    }

    /// Sends JSON, and reads JSON.
    pub(crate) fn send<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: &impl Serialize,
    ) -> anyhow::Result<T> {
        parse(&self.raw(method, path, &serde_json::to_vec(body)?)?)
    }

    pub(crate) fn raw(&self, method: Method, path: &str, body: &[u8]) -> anyhow::Result<Vec<u8>> {
        let writes = method != Method::GET;
        let request = Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.address))
            .header("authorization", format!("Bearer {}", self.token))
            .body(body)?;
        let request = self.agent.configure_request(request).timeout_global(Some(self.timeout));
        let failed = |error| self.failure(error, writes);
        let mut reply = self.agent.run(request.build()).map_err(failed)?;
        let bytes = reply.body_mut().with_config().limit(REPLY_BYTES_MAX).read_to_vec();
        let bytes = bytes.map_err(failed)?;
        if reply.status().is_success() {
            return Ok(bytes);
        }
        let body = serde_json::from_slice(&bytes).unwrap_or_default();
        Err(Refusal { status: reply.status().as_u16(), body }.into())
    }

    fn failure(&self, error: ureq::Error, writes: bool) -> anyhow::Error {
        let address = self.address;
        match error {
            ureq::Error::Io(error) if error.kind() == io::ErrorKind::ConnectionRefused => anyhow!(
                "the node is not running at {address}; start it with `muster run {}`",
                self.folder.display()
            ),
            error if writes => anyhow!(
                "the node at {address} did not answer ({error}); it may have acted all the same"
            ),
            error => anyhow!("the node at {address} did not answer ({error})"),
        }
    }
}

/// A node's answer that is not a success.
#[derive(Debug, thiserror::Error)]
#[error("{}", self.message())]
pub(crate) struct Refusal {
    pub(crate) status: u16,
    pub(crate) body: Value,
}

impl Refusal {
    fn message(&self) -> String {
        let error = &self.body["error"];
        match (error["message"].as_str(), error["code"].as_str()) {
            (Some(message), Some(code)) => {
                let lines: Vec<_> = message.lines().map(output::plain).collect();
                format!("{} ({code})", lines.join("\n"))
            }
            _ => format!("what answered with status {} is not a Muster node", self.status),
        }
    }
}

/// Makes any text one segment of a path, or one value in a query.
pub(crate) fn escape(text: &str) -> String {
    let spell = |byte: u8| match byte {
        b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'-' | b'_' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    text.bytes().map(spell).collect()
}

/// The address at which this machine reaches a listener.
pub(crate) fn reachable(mut listener: SocketAddr) -> SocketAddr {
    if listener.ip().is_unspecified() {
        let v4 = listener.is_ipv4();
        listener.set_ip(if v4 { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    listener
}

fn parse<T: DeserializeOwned>(bytes: &[u8]) -> anyhow::Result<T> {
    serde_json::from_slice(bytes).context("the node's answer is not what this version expects")
}
