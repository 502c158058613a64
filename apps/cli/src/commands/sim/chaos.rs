//! The story that a seed writes for the built-in plugins and the rescue application.

use muster_testkit::story::Chaos;
use rand::RngExt;

pub(super) fn write(seed: u64) -> String {
    let mut chaos = Chaos::new(seed);
    chaos.line(format!("# The chaos of seed {seed}."));
    chaos.line("profile building-floor");
    let size = chaos.rng().random_range(3..=5);
    chaos.nodes(1, size);
    chaos.load("report any s{i} delayed");
    chaos.write()
}
