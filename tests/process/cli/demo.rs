use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::json;

use crate::harness::*;

/// Ends the demo when a test fails.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn the_demo_tells_its_story_serves_and_leaves_nothing_behind() {
    let temporary = tempfile::tempdir().unwrap();
    let mut demo = command();
    demo.args(["demo", "building-floor"]).env("TMPDIR", temporary.path()).stdout(Stdio::piped());
    let mut demo = Running(demo.spawn().unwrap());
    let mut story = String::new();
    let mut lines = BufReader::new(demo.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    let url = lines.find_map(|line| {
        story += &format!("{line}\n");
        line.split_once("Open http://").map(|(_, url)| url.to_owned())
    });
    for told in ["SAMPLE DATA", "is the new leader", "granted, final", "not granted", "are equal"] {
        assert!(story.contains(told), "{told:?} is not in:\n{story}");
    }

    let (address, token) = url.as_ref().unwrap().split_once("/#token=").unwrap();
    let api = Api::new(address.parse().unwrap(), Some(token.to_owned()));
    assert_eq!(api.items("/v1/survivors").len(), 5);
    assert_eq!(api.get("/v1/survivors/sample-1").expect(200)["triage"], "immediate");
    let nodes = api.put("/v1/demo/nodes/n5", json!({"running": false})).expect(200);
    assert_eq!(nodes["nodes"][4]["running"], false);
    api.put("/v1/demo/split", json!({"side": [api.status()["node"]]})).expect(200);
    until("the node is cut off", || api.status()["quorum"] == false);

    kill(Pid::from_raw(demo.0.id() as i32), Signal::SIGINT).unwrap();
    assert!(eventually("the demo ends", || demo.0.try_wait().unwrap().ok_or(())).success());
    assert_eq!(std::fs::read_dir(temporary.path()).unwrap().count(), 0);
}
