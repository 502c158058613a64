//! The rules of docs/architecture.md that can be read off the source.

use std::path::{Path, PathBuf};

/// A crate may depend only on those of an earlier layer, or on an earlier application.
const LAYERS: [&str; 5] = ["framework", "framework/testkit", "plugins/", "apps/rescue", "apps/cli"];
const PLUGIN_LIBRARIES: [&str; 4] = ["automerge", "libp2p", "openraft", "redb"];

/// The code that the simulator runs.
const SIMULATED: [&str; 4] = [
    "framework/src",
    "plugins/membership/src",
    "plugins/consensus-raft/src",
    "plugins/consensus-ring/src",
];
/// What breaks replay, and the part of a path in which it may be used for the rest.
const AMBIENT: [(&str, &str); 6] = [
    ("SystemTime::now", "framework/src/clock/"),
    ("std::time::Instant", "nowhere"),
    ("getrandom::", "framework/src/runtime/context.rs"),
    ("tokio::spawn", "/runtime"),
    ("futures::select", "nowhere"),
    ("HashMap", "nowhere"),
];

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn manifest(folder: &str) -> toml::Table {
    std::fs::read_to_string(root().join(folder).join("Cargo.toml")).unwrap().parse().unwrap()
}

fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

fn layer(folder: &str) -> usize {
    LAYERS.iter().rposition(|layer| folder.starts_with(layer)).unwrap()
}

#[test]
fn dependencies_point_one_way() {
    let workspace = manifest("");
    let known = workspace["workspace"]["dependencies"].as_table().unwrap();
    let folder_of = |name: &str| known.get(name)?.get("path")?.as_str();
    let folders: Vec<_> = known.keys().filter_map(|name| folder_of(name)).collect();
    assert!(folders.len() >= 10);
    for folder in folders {
        for name in manifest(folder)["dependencies"].as_table().unwrap().keys() {
            let backwards = folder_of(name).is_some_and(|other| layer(other) >= layer(folder));
            let leaks =
                !folder.starts_with("plugins/") && PLUGIN_LIBRARIES.contains(&name.as_str());
            assert!(!backwards && !leaks, "{folder} depends on {name}");
        }
    }
}

#[test]
fn simulated_code_takes_nothing_from_the_process() {
    let files: Vec<_> = SIMULATED.iter().flat_map(|folder| sources(&root().join(folder))).collect();
    assert!(files.len() >= 50);
    for file in files.iter().filter(|file| !file.to_string_lossy().contains("tests")) {
        let text = std::fs::read_to_string(file).unwrap();
        let product = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        for (name, allowed) in AMBIENT {
            assert!(
                !product.contains(name) || file.to_string_lossy().contains(allowed),
                "{} uses {name}",
                file.display()
            );
        }
    }
}

/// Such a borrow outlasts the arms, the call or the other branches, any of which may wait for a
/// lock that the watch's writer holds.
#[test]
fn no_watch_is_borrowed_across_a_match_a_call_or_a_select() {
    let holds = |line: &str| {
        let line = line.trim_start().replace("borrow_and_update()", "borrow()");
        line.starts_with("match ") && line.contains(".borrow()")
            || line.contains(".borrow().clone());") && !line.starts_with("let (")
            || line.contains(".wait_for(") && line.contains("=>") && !line.contains(".await")
    };
    assert!(holds("match self.messenger.neighbours().borrow().get(&peer) {"));
    assert!(holds("self.handle(&neighbours.borrow_and_update().clone());"));
    assert!(holds("_ = neighbours.wait_for(is_gone) => None,"));
    for file in SIMULATED.iter().flat_map(|folder| sources(&root().join(folder))) {
        let text = std::fs::read_to_string(&file).unwrap();
        assert_eq!(text.lines().find(|line| holds(line)), None, "in {}", file.display());
    }
}
