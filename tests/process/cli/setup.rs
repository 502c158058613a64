//! `init`, `check`, `plugins`, `run` and `doctor`.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;

use muster::identity::{Credentials, Role, Tier};

use crate::harness::*;

#[test]
fn init_keeps_keys_private_and_overwrites_nothing() {
    let cluster = Cluster::init("building-floor", 3, &[]);
    for secret in ["issuer.key", "n1/node.key", "n3/api.token"] {
        let mode = fs::metadata(cluster.dir().join(secret)).unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0, "{secret}");
    }
    assert_eq!(cluster[0].profile()["transport"]["libp2p"]["mdns"], false.into());
    let key = || fs::read(cluster.dir().join("issuer.key")).unwrap();
    let (before, dir) = (key(), cluster.dir().to_str().unwrap());
    muster(&["init", dir, "--profile", "single-room", "--nodes", "1"]).fails(1, &["exists"]);
    assert_eq!(key(), before);
}

#[test]
fn init_gives_each_host_its_address_and_the_others() {
    for profile in ["building-floor", "radio-team"] {
        let cluster = Cluster::init(profile, 3, &["--hosts", "127.0.0.2,127.0.0.3,::1"]);
        let profile = cluster[1].profile();
        let libp2p = &profile["transport"]["libp2p"];
        assert_eq!(profile["api"]["listen"], "127.0.0.1:7400".into());
        assert!(libp2p["listen"].to_string().contains("127.0.0.3:7401"), "{libp2p}");
        assert_eq!(libp2p["seeds"], vec!["127.0.0.2:7401", "[::1]:7401"].into());
    }
}

#[test]
fn init_writes_regions_roles_and_tiers_into_the_certificates() {
    let more = ["--regions", "2", "--drones", "n5", "--tier", "n1=command"];
    let cluster = Cluster::init("urban-search", 5, &more);
    let credentials = |node: &Node| Credentials::load(&node.dir).unwrap();
    let subjects: Vec<_> =
        cluster.nodes.iter().map(|it| credentials(it).certificate().subject().clone()).collect();
    assert_eq!(
        Vec::from_iter(subjects.iter().map(|it| &it.region)),
        ["r1", "r1", "r1", "r2", "r2"]
    );
    assert_eq!((subjects[0].tier, subjects[0].role), (Tier::Command, Role::Resident));
    assert_eq!((subjects[4].tier, subjects[4].role), (Tier::Node, Role::Passing));
}

#[test]
fn wrong_usage_exits_with_2_and_makes_nothing() {
    let parent = tempfile::tempdir().unwrap();
    let dir = parent.path().join("site");
    let init = ["init", dir.to_str().unwrap(), "--profile", "building-floor", "--nodes"];
    for (more, cause) in [
        (&["0"][..], "--nodes"),
        (&["3", "--hosts", "127.0.0.2"], "1 addresses for 3 nodes"),
        (&["2", "--hosts", "127.0.0.2,127.0.0.2"], "twice"),
        (&["3", "--regions", "4"], "regions"),
        (&["3", "--drones", "n4"], "no node n4"),
        (&["3", "--tier", "n1=king"], "command"),
    ] {
        muster(&[&init, more].concat()).fails(2, &[cause]);
    }
    assert!(!dir.exists());
}

#[test]
fn check_reports_every_problem_with_its_place_and_remedy() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let toml =
        "extends = 'building-floor'\n[api]\nlisen = 'x'\ndrill = 1\n[consensus]\nplugin = 'rafft'";
    fs::write(&file, toml).unwrap();
    let path = file.path().to_str().unwrap();
    let place = format!("{path}:3: api.lisen");
    muster(&["check", path])
        .fails(1, &["3 problems", &place, "\"listen\"?", "api.drill", "\"raft\"?"]);
}

#[test]
fn settings_are_layered() {
    let cluster = Cluster::init("building-floor", 3, &[]);
    let check = |more: &[&str]| {
        let mut check = command();
        check.env("MUSTER_NODE", &cluster[0].dir).env("MUSTER__CONSENSUS__PLUGIN", "ring");
        Outcome::of(check.arg("check").args(more)).ok()
    };
    assert!(check(&[]).contains("consensus ring"));
    assert!(check(&["--set", "consensus.plugin=raft"]).contains("consensus raft"));
}

#[test]
fn every_built_in_plugin_is_linked_and_every_built_in_profile_passes() {
    let listing = muster(&["plugins", "--json"]).json();
    let names =
        listing["plugins"].as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap());
    assert_eq!(
        names.collect::<Vec<_>>().join(" "),
        "libp2p lora beacon swim raft ring solo memory redb"
    );
    for profile in ["single-room", "building-floor", "disaster-site", "urban-search", "radio-team"]
    {
        muster(&["check", profile]).ok();
    }
}

#[test]
fn a_folder_works_wherever_it_is_moved_and_runs_once() {
    let cluster = Cluster::init("single-room", 1, &[]);
    let elsewhere = tempfile::tempdir().unwrap();
    let moved = elsewhere.path().join("my node");
    fs::rename(&cluster[0].dir, &moved).unwrap();
    drop(cluster);
    let mut node = Node::at(&moved);
    node.muster(&["status"]).fails(1, &["not running", "muster run"]);
    node.start();
    assert_eq!(node.muster(&["status", "--json"]).json()["node"], "n1");
    assert!(node.muster(&["status"]).ok().contains("this node"));
    assert!(node.muster(&["doctor"]).ok().contains("is running"));
    muster(&["run", node.path()]).fails(1, &["already running"]);
    node.stop();
    assert!(!node.log().contains(node.token.as_ref().unwrap()), "the log holds no secret");
}

#[test]
fn a_taken_port_is_named() {
    let cluster = Cluster::init("single-room", 1, &[]);
    let _taken = TcpListener::bind(cluster[0].address).unwrap();
    muster(&["run", cluster[0].path()]).fails(1, &["api.listen", "in use"]);
    let doctor = cluster[0].muster(&["doctor"]);
    assert!(doctor.stdout.contains("(api.listen)"), "{doctor:?}");
    doctor.fails(1, &["1 of"]);
}
