//! What all routes share.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use serde_json::{Value, json};
use tokio_rustls::rustls;

use crate::harness::*;

fn survivor(id: &str) -> Value {
    json!({"id": id, "lat": 46.5, "lon": 8.0, "triage": "minor"})
}

#[test]
fn every_route_but_the_health_check_needs_the_token() {
    let cluster = Cluster::start("single-room", 1);
    let node = &cluster[0];
    let document = node.get("/openapi.json").expect(200);
    let read_only = std::fs::read_to_string(node.dir.join("read-only.token")).unwrap();
    let [nobody, stranger, reader] = [None, Some("guess"), Some(read_only.trim())]
        .map(|token| Api::new(node.address, token.map(String::from)));
    let paths = document["paths"].as_object().unwrap();
    assert!(paths.contains_key("/v1/survivors/{id}"));
    for (path, methods) in paths.iter().filter(|(path, _)| *path != "/healthz") {
        for method in methods.as_object().unwrap().keys().map(|method| method.to_uppercase()) {
            let call = |api: &Api| api.request(&method, &path.replace(['{', '}'], ""), &[]);
            assert_eq!((call(&nobody).status, call(&stranger).status), (401, 401), "{path}");
            assert!(method == "GET" || call(&reader).code() == "read-only", "{method} {path}");
        }
    }
    nobody.get("/healthz").expect(200);
    reader.get("/v1/status").expect(200);
}

#[test]
fn bad_requests_get_an_error_that_names_the_cause() {
    let cluster = Cluster::start("single-room", 1);
    let good = survivor("a").to_string().into_bytes();
    for (method, path, body, status, cause) in [
        ("GET", "/v1/nothing", &[][..], 404, "/openapi.json"),
        ("DELETE", "/v1/status", &[], 405, "DELETE"),
        ("GET", "/v1/survivors?limit=10001", &[], 400, "1 to 10000"),
        ("POST", "/v1/survivors?akc=committed", &good, 400, "\"ack\"?"),
        ("POST", "/v1/survivors?ack=soon", &good, 400, "committed"),
        ("POST", "/v1/survivors", b"{\"lat\": ", 400, "line 1"),
        ("POST", "/v1/survivors", &vec![b' '; 3 << 20], 413, "larger"),
    ] {
        let error = cluster[0].request(method, path, body).expect(status);
        assert!(error["error"]["message"].as_str().unwrap().contains(cause), "{path}: {error}");
    }
    assert!(cluster[0].items("/v1/survivors").is_empty());
}

#[test]
fn events_resume_where_they_left_off() {
    let mut cluster = Cluster::start("single-room", 1);
    let node = &mut cluster[0];
    let is_survivor = |(_, name, _): &(String, String, Value)| name == "survivor";
    let mut live = node.events("/v1/events");
    assert_eq!(live.next().unwrap().1, "ready");
    node.post("/v1/survivors", survivor("first")).expect(201);
    let (last_id, _, first) = live.find(is_survivor).unwrap();
    assert_eq!((&first["id"], &first["triage"]), (&json!("first"), &json!("minor")));

    node.post("/v1/survivors", survivor("missed")).expect(201);
    let resume = format!("/v1/events?after={last_id}");
    assert_eq!(node.events(&resume).find(is_survivor).unwrap().2["id"], "missed");

    // The open stream must not hold up a clean stop.
    node.stop();
    node.start();
    assert_eq!(node.events(&resume).next().unwrap().1, "reset");
}

#[test]
fn the_api_is_served_over_tls_too() {
    let mut cluster = Cluster::init("single-room", 1, &[]);
    let node = &mut cluster[0];
    // An ephemeral port could go to another test's connection before the node binds it.
    let address = std::net::SocketAddr::new(node.address.ip(), node.address.port() + 2);
    node.settings.push(format!("api.tls={{listen='{address}', certificate='c.pem', key='k.pem'}}"));
    muster(&["run", node.path(), "--set", &node.settings[1]]).fails(1, &["c.pem"]);
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    std::fs::write(node.dir.join("c.pem"), made.cert.pem()).unwrap();
    std::fs::write(node.dir.join("k.pem"), made.key_pair.serialize_pem()).unwrap();
    node.start();

    let mut roots = rustls::RootCertStore::empty();
    roots.add(made.cert.der().clone()).unwrap();
    #[allow(deprecated, reason = "the build has one provider")]
    let config =
        rustls::ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    let client = rustls::ClientConnection::new(Arc::new(config), "localhost".try_into().unwrap());
    let mut stream =
        rustls::StreamOwned::new(client.unwrap(), TcpStream::connect(address).unwrap());
    let token = node.token.as_ref().unwrap();
    let head = format!("Host: localhost\r\nConnection: close\r\nAuthorization: Bearer {token}");
    write!(stream, "GET /v1/status HTTP/1.1\r\n{head}\r\n\r\n").unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    assert!(reply.starts_with("HTTP/1.1 200") && reply.contains("\"node\":\"n1\""), "{reply}");
}
