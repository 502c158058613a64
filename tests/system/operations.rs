//! What we hand to other tools, judged by those tools.

use std::fs::{self, File};
use std::process::Command;

use crate::harness::{Cluster, Outcome, command, muster};
use crate::network::Network;

#[test]
fn promtool_accepts_the_metrics() {
    let cluster = Cluster::start("building-floor", 3);
    let metrics = cluster[0].get("/metrics").text;
    assert!(metrics.contains("muster_members{state=\"alive\"} 3"), "{metrics}");
    let file = cluster.dir().join("metrics");
    fs::write(&file, metrics).unwrap();
    let mut promtool = Command::new("promtool");
    Outcome::of(promtool.args(["check", "metrics"]).stdin(File::open(file).unwrap())).ok();
}

#[test]
fn bash_completes_a_command() {
    let script = muster(&["completions", "bash"]).ok();
    let complete =
        "COMP_WORDS=(muster doc); COMP_CWORD=1; _muster muster doc muster; echo $COMPREPLY";
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, format!("{script}\n{complete}")).unwrap();
    assert_eq!(Outcome::of(Command::new("bash").arg(file.path())).ok(), "doctor\n");
}

#[test]
fn systemd_accepts_the_unit() {
    let unit = include_str!("../../apps/cli/muster.service");
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("muster.service");
    let program = command().get_program().to_str().unwrap().to_owned();
    fs::write(&file, unit.replace("/usr/local/bin/muster", &program)).unwrap();
    let verdict = Outcome::of(Command::new("systemd-analyze").arg("verify").arg(file));
    assert!(!verdict.stderr.contains("muster.service"), "{verdict:?}");
    verdict.ok();
}

#[test]
fn an_api_that_is_open_to_the_network_without_tls_raises_a_warning() {
    let network = Network::new(1);
    let mut cluster = network.init("single-room", &[]);
    cluster[0].settings.push("api.listen=0.0.0.0:7400".into());
    cluster.start_all();
    assert!(cluster[0].muster(&["status"]).ok().contains("(api-unencrypted)"));
}
