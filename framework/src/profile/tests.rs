use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::Deserialize;

use super::*;
use crate::Priority;
use crate::plugin::*;

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default)]
struct App {
    port: u16,
    on: bool,
    label: String,
    share: Option<f64>,
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    wait: Duration,
    peers: Vec<String>,
    queues: BTreeMap<String, Queue>,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
struct Queue {
    priority: Priority,
}

impl Section for App {}

#[derive(Deserialize, JsonSchema)]
struct Wire {}

#[async_trait]
impl TransportPlugin for Wire {
    fn link(&self) -> Link {
        Link::new(100, 1000)
    }

    async fn build(&self, _: TransportSetup) -> Result<Arc<dyn Transport>, BuildError> {
        Err("only a config".into())
    }
}

#[derive(Deserialize, JsonSchema)]
struct Vote {
    voters: Option<usize>,
}

#[async_trait]
impl ConsensusPlugin for Vote {
    fn check(&self, review: &mut Review) {
        if self.voters > review.nodes() {
            review.problem("voters", "more voters than nodes", "lower it");
        }
    }

    async fn build(&self, _: ConsensusSetup) -> Result<Arc<dyn Consensus>, BuildError> {
        Err("only a config".into())
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Turns {}

#[async_trait]
impl ConsensusPlugin for Turns {
    async fn build(&self, _: ConsensusSetup) -> Result<Arc<dyn Consensus>, BuildError> {
        Err("only a config".into())
    }
}

static REGISTRATIONS: [Registration; 4] = [
    Registration::section::<App>("app"),
    Registration::consensus::<Vote>("vote"),
    Registration::consensus::<Turns>("turns"),
    Registration::transport::<Wire>("wire"),
];

const BASE: &str = "[transport.wire]\n[consensus]\nplugin = 'vote'\nvoters = 3\n[app]\nport = 1";

fn over_base(toml: &str) -> Loader {
    let toml = format!("extends = 'base'\n{toml}");
    Loader::default().built_in("base", BASE).nodes(3).text("own.toml", &toml)
}

fn load(loader: &Loader) -> Result<Profile, Problems> {
    loader.load_from(&Registry::new(&REGISTRATIONS).unwrap())
}

fn problems(loader: &Loader) -> Vec<String> {
    let line = |p: &Problem| format!("{} | {} | {} | {}", p.origin, p.key, p.what, p.remedy);
    load(loader).unwrap_err().iter().map(line).collect()
}

#[test]
fn later_layers_win() {
    let variables = [("MUSTER__APP__ON", "true"), ("MUSTER__APP__PORT", "3"), ("MUSTER_NODE", "x")];
    let loader = over_base("[app]\nport = 2\nwait = '2s'\nshare = 1")
        .environment(variables.map(|(name, value)| (name.into(), value.into())))
        .set("app.port=4")
        .set("app.label=1.50")
        .set("app.peers=['a', 'b']");
    let app: App = load(&loader).unwrap().section();
    assert_eq!((app.port, app.on, app.wait.as_secs(), app.share), (4, true, 2, Some(1.0)));
    assert_eq!((app.label.as_str(), app.peers.len()), ("1.50", 2));
}

#[test]
fn all_problems_come_at_once_with_key_origin_and_remedy() {
    let toml = "[app]\nPort = 2\non = 7\nport = 1.6\nwait = '5 parsecs'\n\
                queues.a.priority = 'safty'\n[transport.wier]\n[consensus]\nvoters = 9\n[ap]";
    let found = problems(&over_base(toml).set("app.share=nan"));
    let expected = [
        "own.toml:11 | ap | unknown table \"ap\" | did you mean \"app\"?",
        "own.toml:8 | transport.wier | unknown transport plugin \"wier\" | did you mean \"wire\"?",
        "own.toml:3 | app.Port | unknown key \"Port\" | did you mean \"port\"?",
        "own.toml:4 | app.on | expected true or false, found 7",
        "own.toml:5 | app.port | expected whole number, found 1.6",
        "own.toml:7 | app.queues.a.priority | unknown value \"safty\" | did you mean \"safety\"?",
        "--set app.share=nan | app.share | NaN is out of range",
        "own.toml:6 | app.wait | invalid value",
        "own.toml:10 | consensus.voters | more voters than nodes | lower it",
    ];
    assert_eq!(found.len(), expected.len(), "{found:#?}");
    for start in expected {
        assert!(found.iter().any(|line| line.starts_with(start)), "{start} in {found:#?}");
    }
}

#[test]
fn nothing_is_coerced() {
    for line in ["port = '80'", "port = -3", "port = 70000", "label = 7", "on = 1", "peers = 'a'"] {
        assert_eq!(problems(&over_base(&format!("[app]\n{line}"))).len(), 1, "{line}");
    }
}

#[test]
fn one_line_swaps_a_plugin() {
    let inherited = load(&over_base("consensus.plugin = 'turns'")).unwrap();
    assert_eq!(inherited.consensus().unwrap().0, "turns");
    assert!(inherited.notes().is_empty());
    let same_file = load(&over_base("[consensus]\nplugin = 'turns'\nvoters = 3")).unwrap();
    assert_eq!(same_file.notes(), ["consensus.voters is ignored: it is for vote, not turns"]);
    let back = load(&over_base("consensus.plugin = 'turns'").set("consensus.plugin=vote")).unwrap();
    assert_eq!(back.setting("consensus.voters"), Some(3));
}

#[test]
fn an_inherited_transport_can_be_dropped() {
    assert_eq!(load(&over_base("")).unwrap().transports().len(), 1);
    assert!(load(&over_base("transport.wire.enabled = false")).unwrap().transports().is_empty());
}

#[test]
fn a_complete_profile_names_every_plugin() {
    let found = load(&over_base("transport.wire.enabled = false").complete()).unwrap_err();
    let keys: Vec<_> = found.iter().map(|problem| problem.key.as_str()).collect();
    assert_eq!(keys, ["membership.plugin", "store.plugin", "transport"]);
}

#[test]
fn unreadable_layers_are_named() {
    let found = problems(&over_base("").text("b.toml", "a = “b”\nc = 1\nd = e").set("x"));
    let origins: Vec<_> = found.iter().filter_map(|line| line.split(" | ").next()).collect();
    assert_eq!(origins, ["b.toml:1", "b.toml:3", "--set x"]);
    assert!(problems(&over_base("").set("extends=bsae"))[0].ends_with("did you mean \"base\"?"));
    let circle = over_base("").built_in("base", "extends = 'base'");
    assert!(problems(&circle)[0].contains("extends itself"));
}

#[test]
fn a_code_page_matters_only_outside_comments() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, b"# Z\xFCrich\r\napp.port = 9\r\n").unwrap();
    assert_eq!(load(&over_base("").file(file.path())).unwrap().section::<App>().port, 9);
    std::fs::write(&file, b"app.label = 'Z\xFCrich'").unwrap();
    assert!(problems(&over_base("").file(file.path()))[0].contains("line 1 is not UTF-8"));
}

#[test]
fn a_name_is_registered_once() {
    assert!(Registry::new(REGISTRATIONS.iter().chain(&REGISTRATIONS[..1])).is_err());
}

#[test]
fn options_are_listed_from_the_type() {
    let profile = load(&over_base("app.queues.a.priority = 'audit'")).unwrap();
    assert_eq!(profile.section::<App>().queues["a"].priority, Priority::Audit);
    let settings = REGISTRATIONS[0].schema().settings();
    let setting = |key| settings.iter().find(|setting| setting.key == key).unwrap();
    assert_eq!(setting("wait").default, Some("0s".into()));
    assert_eq!(setting("peers").takes, "list (text)");
    assert!(setting("queues.NAME.priority").required);
}
