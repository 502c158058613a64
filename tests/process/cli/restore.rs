use serde_json::json;

use crate::harness::Cluster;

#[test]
fn a_restored_node_does_not_spend_its_quota_again() {
    const SAWS: &str = "/v1/collections/stock/saws";
    let mut cluster = Cluster::init("single-room", 1, &[]);
    let file = cluster.dir().join("n1.backup");
    let (node, file) = (&mut cluster[0], file.to_str().unwrap());
    node.settings.push("collections.stock={priority='mission', fields={count='escrow'}}".into());
    node.start();
    node.patch(SAWS, json!({"count": {"add": 3}})).expect(200);
    node.muster(&["backup", file]).ok();
    node.patch(SAWS, json!({"count": {"spend": 2}})).expect(200);
    node.stop();
    node.muster(&["restore", file]).ok();
    node.start();
    node.patch(SAWS, json!({"count": {"spend": 2}})).expect(409);
    node.patch(SAWS, json!({"count": {"resume": {"forgotten": 2}}})).expect(200);
    node.patch(SAWS, json!({"count": {"spend": 1}})).expect(200);
}
