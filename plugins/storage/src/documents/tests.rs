use automerge::{ActorId, Automerge, ROOT, ReadDoc};
use muster::NodeId;
use muster::clock::Timestamp;
use muster::facts::{Dot, Record, Scratch, Writer};
use serde_json::{Value, json};

use super::{DocumentError, EDITS, Replica, SLOT};

/// Replicas that hear of each other's edits only when they merge.
struct Desk {
    replicas: Vec<Replica>,
    records: Vec<Record>,
}

impl Desk {
    fn new(replicas: usize) -> Self {
        Self { replicas: (0..replicas).map(|_| Replica::default()).collect(), records: Vec::new() }
    }

    fn try_edit(
        &mut self,
        at: usize,
        base: Option<Vec<String>>,
        edits: Value,
    ) -> Result<(), DocumentError> {
        let actor = ActorId::from(vec![self.records.len() as u8]);
        let edits = serde_json::from_value(edits).unwrap();
        if let Some((value, actor)) = self.replicas[at].draft(base, edits, actor)? {
            let record = self.record(value);
            assert_eq!(self.replicas[at].catch_up([record].into_iter()), None);
            self.replicas[at].keep_actor(actor);
        }
        Ok(())
    }

    fn record(&mut self, value: Vec<u8>) -> Record {
        let writer = Writer { node: NodeId(1), incarnation: 0 };
        let (mut scratch, dot) =
            (Scratch::default(), Dot { writer, counter: self.records.len() as u64 });
        scratch.write(&EDITS.change("d/x").set(SLOT, value), dot, Timestamp::default()).unwrap();
        self.records.extend(scratch.record());
        scratch.record().unwrap()
    }

    fn set(&mut self, at: usize, path: &str, value: Value) {
        self.try_edit(at, None, json!([{ "op": "set", "path": path, "value": value }])).unwrap();
    }

    /// Gives everyone everything, newest first, and returns the content on which they agree.
    fn merge(&mut self) -> Value {
        let records = self.records.iter().rev();
        let views = self.replicas.iter_mut().map(|replica| {
            records
                .clone()
                .for_each(|it| assert_eq!(replica.catch_up([it.clone()].into_iter()), None));
            replica.view()
        });
        let views: Vec<_> = views.collect();
        assert!(views.iter().all(|view| *view == views[0]), "{views:?}");
        views[0].content.clone()
    }
}

#[test]
fn objects_made_on_both_sides_keep_both_sides() {
    let mut desk = Desk::new(2);
    for _ in 0..2 {
        desk.set(0, "/unrelated", json!(1));
        desk.set(
            0,
            "/site",
            json!({ "floor": { "east": 1, "crew": ["a"] }, "log": { "$text": "A." } }),
        );
        desk.set(
            1,
            "/site",
            json!({ "floor": { "west": 2, "crew": ["b"] }, "log": { "$text": "B." } }),
        );
        let site = &desk.merge()["site"];
        assert_eq!((&site["floor"]["east"], &site["floor"]["west"]), (&json!(1), &json!(2)));
        assert_eq!(site["floor"]["crew"].as_array().unwrap().len(), 2);
        assert!(["A.B.", "B.A."].contains(&site["log"].as_str().unwrap()), "{site}");
        // The second round makes them again in the place of a plain value.
        desk.set(1, "/site", json!(null));
        assert_eq!(desk.merge()["site"], json!(null));
    }
}

#[test]
fn objects_made_on_both_sides_within_a_list_item_keep_both_sides() {
    let mut desk = Desk::new(2);
    desk.set(0, "/tasks", json!([{ "name": "shore" }]));
    desk.merge();
    desk.set(0, "/tasks/0/parts/beams", json!(4));
    desk.set(1, "/tasks/0/parts/jacks", json!(2));
    assert_eq!(
        desk.merge(),
        json!({ "tasks": [{ "name": "shore", "parts": { "beams": 4, "jacks": 2 } }] })
    );
}

#[test]
fn text_merges_by_character_and_plain_strings_conflict() {
    let mut desk = Desk::new(2);
    desk.set(0, "", json!({ "log": { "$text": "🔥 east stair" }, "state": "open" }));
    desk.merge();
    desk.set(0, "", json!({ "log": "🔥 east stair blocked", "state": "closed" }));
    desk.set(1, "/state", json!("done"));
    let splice =
        json!([{ "op": "splice", "path": "/log", "at": 2, "delete": 4, "insert": "west" }]);
    desk.try_edit(1, None, splice).unwrap();
    let content = desk.merge();
    assert_eq!(content["log"], "🔥 west stair blocked");
    let [conflict] = &desk.replicas[0].view().conflicts[..] else { panic!("one conflict") };
    let mut states = [content["state"].as_str().unwrap(), conflict.hidden.as_str().unwrap()];
    states.sort_unstable();
    assert_eq!((&*conflict.path, states), ("/state", ["closed", "done"]));
    desk.set(0, "/state", content["state"].clone());
    assert_eq!(desk.replicas[0].view().conflicts, []);
}

#[test]
fn an_edit_of_an_old_version_undoes_nothing_newer() {
    let mut desk = Desk::new(1);
    desk.set(0, "", json!({ "list": [1, 2, 3] }));
    let seen = desk.replicas[0].view().heads;
    desk.set(0, "", json!({ "list": [1, 2, 3, 4], "newer": true }));
    let stale = json!([{ "op": "set", "path": "", "value": { "list": [1, 3] } }]);
    desk.try_edit(0, Some(seen), stale.clone()).unwrap();
    desk.set(0, "/last", json!(0.5));
    assert_eq!(desk.merge(), json!({ "list": [1, 3, 4], "newer": true, "last": 0.5 }));
    assert!(matches!(
        desk.try_edit(0, Some(vec!["0".repeat(64)]), stale),
        Err(DocumentError::UnknownHead(_))
    ));
}

#[test]
fn a_bad_edit_names_its_cause_and_changes_nothing() {
    let mut desk = Desk::new(1);
    let content = json!({ "list": [1], "plain": "a", "text": "b" });
    desk.set(0, "", json!({ "list": [1], "plain": "a", "text": { "$text": "b" } }));
    let deep = (0..40).fold(json!(1), |inner, _| json!([inner]));
    for (edit, cause) in [
        (json!({ "op": "set", "path": "list", "value": 1 }), "starts with /"),
        (json!({ "op": "set", "path": "", "value": [1] }), "JSON object"),
        (json!({ "op": "set", "path": "/list/1", "value": 1 }), "index below 1"),
        (json!({ "op": "set", "path": "/deep", "value": deep }), "at most 32 deep"),
        (json!({ "op": "insert", "path": "/text/0", "value": 1 }), "only a list"),
        (json!({ "op": "remove", "path": "/absent" }), "nothing to remove"),
        (json!({ "op": "splice", "path": "/plain", "insert": "x" }), "plain value"),
        (json!({ "op": "splice", "path": "/text", "at": 1, "delete": 1 }), "only 1 characters"),
    ] {
        let edits = json!([{ "op": "set", "path": "/first", "value": 1 }, edit]);
        let error = desk.try_edit(0, None, edits).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
        assert_eq!(desk.merge(), content);
    }
}

#[test]
fn an_unreadable_change_is_reported_and_the_rest_apply() {
    let mut desk = Desk::new(2);
    desk.set(0, "/a", json!(1));
    desk.record(vec![0, 1, 3, 1, 2, 3]);
    assert!(desk.replicas[1].catch_up(desk.records.iter().cloned()).is_some());
    assert_eq!(desk.replicas[1].view().content, json!({ "a": 1 }));
}

#[test]
fn automerge_loads_a_saved_document() {
    let mut desk = Desk::new(1);
    desk.set(0, "/log", json!({ "$text": "all clear" }));
    let loaded = Automerge::load(&desk.replicas[0].save()).unwrap();
    assert_eq!(loaded.text(loaded.get(ROOT, "log").unwrap().unwrap().1).unwrap(), "all clear");
}

/// Releases that made an object differently would hide each other's content.
#[test]
fn the_entry_that_makes_an_object_is_pinned() {
    let mut desk = Desk::new(1);
    desk.set(0, "/a", json!({ "b": [] }));
    let value = desk.records[0].latest(SLOT).unwrap().value();
    assert_eq!(
        (&value[..2], &blake3::hash(value).to_hex()[..16]),
        (&[0, 2][..], "9250e2d3dffa7354")
    );
}
