//! Collections on whole nodes.

use muster::Priority;
use muster::collections::{CollectionError, Declaration, Records, Updated, mark_restored};
use muster::merge::*;
use muster::plugin::Batch;
use muster_testkit::Cluster;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::support::*;

/// The longest of concurrent texts, cut to `limit` characters.
#[derive(Serialize, Deserialize)]
struct Longest {
    limit: usize,
}

impl Rule for Longest {
    const NAME: &'static str = "longest";
    type Update = String;
    type Value = String;

    fn read(&self, slots: &Slots<'_>) -> Option<String> {
        slots.values::<String>().into_iter().map(|written| written.value).max_by_key(String::len)
    }

    fn update(&self, edit: &mut Edit<'_>, text: String) -> Result<(), Refusal> {
        edit.set(&text.chars().take(self.limit).collect::<String>())
    }
}

muster::register!(RuleRegistration::new::<Longest>());

const STOCK: [&str; 6] = [
    "collections.stock.priority=mission",
    "collections.stock.fields.count=escrow",
    "collections.stock.fields.seen=grow-counter",
    "collections.stock.fields.most=max",
    "collections.stock.fields.note.rule=longest",
    "collections.stock.fields.note.limit=5",
];

async fn update(cluster: &Cluster, number: usize, updates: Value) -> Result<(), CollectionError> {
    let stock = Records::declared(&cluster.node(number)).remove(0);
    stock.update_json("saws", serde_json::from_value(updates).unwrap()).await.map(drop)
}

fn fields(cluster: &Cluster, number: usize) -> Value {
    json!(Records::declared(&cluster.node(number))[0].get("saws").map(|row| row.to_json()))
}

fn disputes(cluster: &Cluster, number: usize) -> Vec<String> {
    let warnings = cluster.node(number).status().warnings.into_iter();
    warnings.filter(|it| it.code == "declarations-differ").map(|it| it.message).collect()
}

#[test]
fn typed_handles_merge_notify_and_delete() {
    simulate(1, async |sim| {
        let (safe, visits) =
            (Field::new("safe", AllAgree::default()), Field::new("visits", GrowCounter::default()));
        let declaration = Declaration::new("Rooms", Priority::Mission).field(&safe).field(&visits);
        let cluster = floor(&sim, 3).await;
        let [here, there] =
            [1, 2].map(|number| declaration.clone().open(&cluster.node(number)).unwrap());
        let mut changes = there.subscribe();

        let racing = (0..20).map(|_| here.update("b", [visits.update(Add { add: 1 })]));
        futures::future::try_join_all(racing).await.unwrap();
        assert_eq!(changes.next().await, Some(Updated::Key("b".into())));
        cluster.converge(secs(5)).await;

        sim.network().split(&[&[1]]);
        there.update("b", [safe.update(false), visits.update(Add { add: 5 })]).await.unwrap();
        sim.sleep(secs(1)).await;
        here.update("b", [safe.update(true)]).await.unwrap();
        sim.network().heal();
        cluster.converge(secs(10)).await;
        let room = here.get("b").unwrap();
        assert_eq!((room.get(&safe), room.get(&visits), here.count()), (Some(false), Some(25), 1));

        assert!(here.update("b", [safe.update(true), safe.update(false)]).await.is_err());
        here.delete("b").await.unwrap();
        cluster.converge(secs(5)).await;
        assert_eq!(
            (there.get("b").is_none(), there.count(), disputes(&cluster, 3).len()),
            (true, 0, 0)
        );
    });
}

#[test]
fn a_profile_declares_built_in_and_registered_rules() {
    simulate(2, async |sim| {
        let cluster = floor_with(&sim, 3, &STOCK).start().await;
        sim.network().split(&[&[1]]);
        update(&cluster, 1, json!({ "note": "sharpened", "most": 7 })).await.unwrap();
        update(&cluster, 2, json!({ "note": "new", "most": 6.5 })).await.unwrap();
        let refused = update(&cluster, 2, json!({ "most": 99, "count": { "spend": 1 } })).await;
        assert!(refused.unwrap_err().to_string().contains("the quota of n2 is 0"));
        sim.network().heal();
        cluster.converge(secs(10)).await;
        assert_eq!(fields(&cluster, 3), json!({ "most": 7, "note": "sharp" }));
    });
}

#[test]
fn a_profile_check_names_every_bad_declaration() {
    let toml = r#"
        extends = "building-floor"
        [collections.Stock]
        priority = "mission"
        fields = { a = "escro", b = "top-k", c = { rule = "top-k", k = 0 }, "d/e" = "max", f = 3 }"#;
    let problems = muster_cli::loader().text("own.toml", toml).load().err().unwrap().to_string();
    for words in [
        "small letter",
        "mean \"escrow\"",
        "missing field `k`",
        "from 1 to",
        "\"d/e\"",
        "names no rule",
    ] {
        assert!(problems.contains(words), "{problems}");
    }
}

#[test]
fn nodes_whose_declarations_differ_say_so_until_they_agree() {
    simulate(3, async |sim| {
        let other = building_floor(&[&STOCK[..], &["collections.stock.fields.most=min"]].concat());
        let cluster =
            floor_with(&sim, 3, &STOCK).profile_of(2, other).profile_of(3, building_floor(&[]));
        let cluster = cluster.start().await;
        sim.until("all warn", secs(10), || (1..=3).all(|n| disputes(&cluster, n).len() == 1)).await;
        let warning = &disputes(&cluster, 1)[0];
        assert!(warning.starts_with("n2 declares") && warning.contains("most = min"), "{warning}");
        assert!(disputes(&cluster, 3)[0].contains("does not declare it"));
        for number in [2, 3] {
            cluster.add(cluster.host(number), building_floor(&STOCK));
            cluster.restart(number).await;
        }
        sim.until("none warns", secs(20), || (1..=3).all(|n| disputes(&cluster, n).is_empty()))
            .await;
    });
}

#[test]
fn a_restored_node_loses_no_count_and_sells_nothing_twice() {
    simulate(4, async |sim| {
        let cluster = floor_with(&sim, 3, &STOCK).start().await;
        update(&cluster, 1, json!({ "count": { "add": 10 }, "seen": { "add": 1 } })).await.unwrap();
        let (host, backup) = (cluster.host(1), cluster.host(1).disk().image());
        update(&cluster, 1, json!({ "count": { "spend": 8 }, "seen": { "add": 1 } }))
            .await
            .unwrap();
        cluster.converge(secs(10)).await;

        host.power_off();
        host.disk().restore(&backup);
        let mut mark = Batch::new();
        mark_restored(&mut mark, 77);
        host.disk().open().commit(mark).await.unwrap();
        sim.network().split(&[&[1]]);
        cluster.restart(1).await;
        update(&cluster, 1, json!({ "seen": { "add": 1 } })).await.unwrap();
        let refused = update(&cluster, 1, json!({ "count": { "spend": 8 } })).await;
        assert!(refused.unwrap_err().to_string().contains("may have forgotten"));

        sim.network().heal();
        cluster.converge(secs(20)).await;
        update(&cluster, 1, json!({ "count": { "resume": {} } })).await.unwrap();
        cluster.restart(1).await;
        update(&cluster, 1, json!({ "count": { "spend": 3 } })).await.unwrap_err();
        update(&cluster, 1, json!({ "count": { "spend": 2 } })).await.unwrap();
        let count = json!({ "total": 0, "spent": 10, "quotas": { "n1": 0 } });
        assert_eq!(fields(&cluster, 1), json!({ "count": count, "seen": 3 }));
    });
}
