use std::fs;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair};
use tokio_rustls::rustls::pki_types::PrivatePkcs8KeyDer;
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned, crypto};

use super::*;

const SPARE_PORT: u16 = 2;
const PING: &str =
    r#"<event version="2.0" uid="p" type="t-x-c-t"><point lat="0" lon="0"/></event>"#;

/// Starts a node with the endpoint on one of its spare ports, and one survivor.
fn start(cluster: &mut Cluster) -> SocketAddr {
    let address = SocketAddr::new(cluster[0].address.ip(), cluster[0].address.port() + SPARE_PORT);
    cluster[0].settings.push(format!("tak.listen={address}"));
    cluster.start_all();
    cluster[0]
        .post("/v1/survivors", json!({"id": "a", "lat": 1, "lon": 2, "triage": "immediate"}))
        .expect(201);
    address
}

fn connect(address: SocketAddr) -> TcpStream {
    let stream = eventually("the endpoint listens", || TcpStream::connect(address));
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    stream
}

fn next_event(stream: &mut impl Read) -> io::Result<String> {
    let (mut event, mut byte) = (Vec::new(), [0]);
    while !event.ends_with(b"</event>") {
        stream.read_exact(&mut byte)?;
        event.extend(byte);
    }
    Ok(String::from_utf8(event).unwrap())
}

#[test]
fn a_client_follows_the_map_and_reports_casualties_without_echoes() {
    let mut cluster = Cluster::init("single-room", 1, &[]);
    let mut stream = connect(start(&mut cluster));
    let (node, sender) = (&cluster[0], stream.try_clone().unwrap());
    let send = |text: &str| (&sender).write_all(text.as_bytes()).unwrap();
    let mut expect = |words: &str| {
        let event = next_event(&mut stream).unwrap();
        assert!(event.contains(words), "{words} is not in {event}");
        event
    };
    let sent = expect(r#"urgent="1""#);
    node.patch("/v1/survivors/a", json!({"triage": "delayed"})).expect(200);
    let latest = expect(r#"priority="1""#);

    let casualty = r#"<event uid="c" type="b-r-f-h-c"><point lat="3" lon="4"/>
        <detail><_medevac_ routine="1"/><remarks>leg</remarks></detail></event>"#;
    send(&[&sent, &latest, casualty, casualty, "<event><broken></event>", PING].concat());
    expect("t-x-c-t-r");
    await_warning(node, "well-formed");
    assert_eq!(column(node, "/v1/survivors", "triage"), json!(["delayed", "minor"]));
    assert_eq!(node.items("/v1/survivors/a/history").len(), 2);
    node.put("/v1/positions/n1", json!({"lat": 1, "lon": 2})).expect(200);
    expect("muster.node.n1");

    send(&latest.replace(r#"priority="1""#, r#"urgent="1""#));
    until("the edit counts", || node.get("/v1/survivors/a").json["triage"] == "immediate");
    let area = json!({"type": "Polygon", "coordinates": [[[2, 1], [3, 1], [3, 2]]]});
    node.post("/v1/zones", json!({"geometry": area})).expect(201);
    node.patch("/v1/survivors/c", json!({"status": "rescued"})).expect(200);
    // Nodes are sent again each minute.
    let mut rest =
        std::iter::repeat_with(|| expect("")).filter(|event| !event.contains("muster.node"));
    assert!(rest.next().unwrap().contains(r#"<link point="1,3"/>"#));
    assert!(rest.next().unwrap().contains(r#"<link uid="c""#));
}

#[test]
fn a_fresh_marker_on_a_new_connection_raises_a_triage_again() {
    let mut cluster = Cluster::init("single-room", 1, &[]);
    let (address, node) = (start(&mut cluster), &cluster[0]);
    node.patch("/v1/survivors/a", json!({"triage": "minor"})).expect(200);
    for (year, triage) in [(2001, "minor"), (2999, "immediate")] {
        let mut stream = connect(address);
        let marker = format!(
            r#"<event uid="a" type="b-r-f-h-c" time="{year}-01-01T00:00:00.000Z">
            <point lat="1" lon="2"/><detail><_medevac_ urgent="1"/></detail></event>{PING}"#
        );
        stream.write_all(marker.as_bytes()).unwrap();
        while !next_event(&mut stream).unwrap().contains("t-x-c-t-r") {}
        assert_eq!(node.get("/v1/survivors/a").json["triage"], triage);
    }
}

#[test]
fn beyond_loopback_the_profile_needs_tls() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("open.toml");
    fs::write(&file, "extends = 'single-room'\n[tak]\nlisten = '0.0.0.0:8089'").unwrap();
    let outcome = muster(&["check", file.to_str().unwrap()]);
    assert!(
        outcome.code == 1 && (outcome.stdout + &outcome.stderr).contains("tak.client_authority")
    );
}

#[test]
fn with_tls_only_holders_of_a_certificate_are_served() {
    let key = || KeyPair::generate().unwrap();
    let named = || CertificateParams::new(["localhost".to_owned()]).unwrap();
    let (authority_key, server_key, client_key, mut params) = (key(), key(), key(), named());
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = params.self_signed(&authority_key).unwrap();
    let issue = |key| named().signed_by(key, &authority, &authority_key).unwrap();
    let mut cluster = Cluster::init("single-room", 1, &[]);
    let files = [issue(&server_key).pem(), server_key.serialize_pem(), authority.pem()];
    for (name, pem) in ["certificate", "key", "client_authority"].into_iter().zip(files) {
        fs::write(cluster[0].dir.join(format!("{name}.pem")), pem).unwrap();
        cluster[0].settings.push(format!("tak.{name}={name}.pem"));
    }
    let address = start(&mut cluster);

    let first_event = |certificate: Option<rcgen::Certificate>| {
        let mut roots = RootCertStore::empty();
        roots.add(authority.der().clone()).unwrap();
        #[allow(deprecated, reason = "the endpoint uses the same provider")]
        let config = ClientConfig::builder_with_provider(crypto::ring::default_provider().into());
        let config =
            config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let key = PrivatePkcs8KeyDer::from(client_key.serialize_der()).into();
        let config = match certificate {
            Some(certificate) => {
                config.with_client_auth_cert(vec![certificate.into()], key).unwrap()
            }
            None => config.with_no_client_auth(),
        };
        let tls = ClientConnection::new(Arc::new(config), "localhost".try_into().unwrap()).unwrap();
        next_event(&mut StreamOwned::new(tls, connect(address)))
    };
    assert!(first_event(Some(issue(&client_key))).unwrap().contains(r#"uid="a""#));
    assert!(first_event(Some(named().self_signed(&client_key).unwrap())).is_err());
    assert!(first_event(None).is_err());
    await_warning(&cluster[0], "the TAK client at 127.0.0.1");
}
