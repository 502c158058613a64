//! The story that a seed writes for the built-in plugins and the rescue application.

use muster_testkit::story::Chaos;
use rand::RngExt;

pub(super) fn write(seed: u64) -> String {
    let mut chaos = Chaos::new(seed);
    chaos.line(format!("# The chaos of seed {seed}."));
    let (size, kind) = (chaos.rng().random_range(3..=5), chaos.rng().random_range(0..20));
    match kind {
        0..13 => {
            chaos.line("profile building-floor");
            chaos.nodes(1, size);
        }
        13..18 => {
            chaos.line("profile building-floor");
            chaos.line("set consensus.plugin=ring");
            chaos.nodes(1, size);
        }
        _ => {
            chaos.line("profile urban-search");
            chaos.nodes(3, 3);
            chaos.load("transfer any pier r1");
            chaos.load("transfer any pier r2");
            chaos.load("lot any pier value 9 cost 1");
        }
    }
    if chaos.rng().random_bool(0.4) {
        chaos.accept_provisional();
    }
    chaos.load("report any s{i} delayed");
    if chaos.rng().random_bool(0.3) {
        chaos.load("zone any z{i}");
    }
    chaos.write()
}
