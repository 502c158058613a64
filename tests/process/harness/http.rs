use std::io::{BufRead, BufReader};
use std::net::SocketAddr;

use serde_json::Value;
use ureq::http::{Request, Response};

use super::{DEADLINE, Namespace};

/// A client of one node's API, which threads can share.
#[derive(Clone)]
pub(crate) struct Api {
    agent: ureq::Agent,
    pub(crate) address: SocketAddr,
    pub(crate) token: Option<String>,
    /// Where the node runs, if not in the test's own network.
    pub(crate) namespace: Option<Namespace>,
}

#[derive(Debug, Clone)]
pub(crate) struct Reply {
    /// The HTTP status, or 0 when no answer came.
    pub(crate) status: u16,
    /// Null where the body is not JSON.
    pub(crate) json: Value,
    pub(crate) text: String,
}

impl Reply {
    /// The body of a reply that must have this status.
    #[track_caller]
    pub(crate) fn expect(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        self.json
    }

    /// The code of an error.
    pub(crate) fn code(&self) -> &str {
        self.json["error"]["code"].as_str().unwrap_or_default()
    }
}

impl Api {
    pub(crate) fn new(address: SocketAddr, token: Option<String>) -> Self {
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .timeout_global(Some(DEADLINE));
        Self { agent: config.build().into(), address, token, namespace: None }
    }

    pub(crate) fn get(&self, path: &str) -> Reply {
        self.request("GET", path, &[])
    }

    pub(crate) fn post(&self, path: &str, body: Value) -> Reply {
        self.request("POST", path, body.to_string().as_bytes())
    }

    pub(crate) fn put(&self, path: &str, body: Value) -> Reply {
        self.request("PUT", path, body.to_string().as_bytes())
    }

    pub(crate) fn patch(&self, path: &str, body: Value) -> Reply {
        self.request("PATCH", path, body.to_string().as_bytes())
    }

    pub(crate) fn delete(&self, path: &str) -> Reply {
        self.request("DELETE", path, &[])
    }

    pub(crate) fn request(&self, method: &str, path: &str, body: &[u8]) -> Reply {
        let (status, bytes) = self.bytes(method, path, body);
        let json = serde_json::from_slice(&bytes).unwrap_or_default();
        Reply { status, json, text: String::from_utf8_lossy(&bytes).into_owned() }
    }

    /// The status and body, or 0 and the reason when no answer came.
    pub(crate) fn bytes(&self, method: &str, path: &str, body: &[u8]) -> (u16, Vec<u8>) {
        let reply = self.send(method, path, body).and_then(|mut reply| {
            let bytes = reply.body_mut().with_config().limit(u64::MAX).read_to_vec()?;
            Ok((reply.status().as_u16(), bytes))
        });
        reply.unwrap_or_else(|error| (0, error.to_string().into()))
    }

    #[track_caller]
    pub(crate) fn status(&self) -> Value {
        self.get("/v1/status").expect(200)
    }

    /// The items of a list that fits one page.
    #[track_caller]
    pub(crate) fn items(&self, path: &str) -> Vec<Value> {
        let joint = if path.contains('?') { '&' } else { '?' };
        let page = self.get(&format!("{path}{joint}limit=10000")).expect(200);
        assert!(page["next"].is_null(), "{path} has more pages");
        page["items"].as_array().expect("a list").clone()
    }

    /// The id, name and data of each server-sent event.
    pub(crate) fn events(
        &self,
        path: &str,
    ) -> impl Iterator<Item = (String, String, Value)> + use<> {
        let stream = self.send("GET", path, &[]).expect("the stream opens").into_body();
        let mut lines = BufReader::new(stream.into_reader()).lines().map_while(Result::ok);
        std::iter::from_fn(move || {
            let (mut id, mut name, mut data) = Default::default();
            loop {
                match lines.next()?.split_once(": ") {
                    Some(("id", text)) => id = text.to_owned(),
                    Some(("event", text)) => name = text.to_owned(),
                    Some(("data", text)) => data = serde_json::from_str(text).expect("JSON"),
                    _ if data != Value::Null => return Some((id, name, data)),
                    _ => {}
                }
            }
        })
    }

    fn send(
        &self,
        method: &str,
        path: &str,
        body: &[u8],
    ) -> Result<Response<ureq::Body>, ureq::Error> {
        let mut request =
            Request::builder().method(method).uri(format!("http://{}{path}", self.address));
        if let Some(token) = &self.token {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        let request = request.body(body)?;
        match &self.namespace {
            Some(namespace) => namespace.enter(|| self.agent.run(request)),
            None => self.agent.run(request),
        }
    }
}
