//! The `muster sim` command.

use serde_json::Value;

use crate::harness::muster;

const SHORT: &str = "# Zoë's story\nprofile building-floor\nnodes 3\nwrite n1 door “open”\nexpect value door open within 5s\n";

fn report(arguments: &[&str]) -> Value {
    muster(&[&["sim", "--json"], arguments].concat()).json()
}

fn saved(folder: &tempfile::TempDir, bytes: impl AsRef<[u8]>) -> String {
    let path = folder.path().join("my story.txt");
    std::fs::write(&path, bytes).unwrap();
    path.display().to_string()
}

#[test]
fn a_seed_replays_in_another_process_and_another_seed_differs() {
    let [first, again, other] =
        ["7", "7", "8"].map(|seed| report(&["building-floor", "--seed", seed]));
    assert_eq!((&first["ok"], &first["seed"]), (&true.into(), &7.into()), "{first:#}");
    assert!(first["virtual_seconds"].as_f64().unwrap() > 30.0);
    assert_ne!(first["trace_digest"], other["trace_digest"]);
    assert_eq!(first["replay_exact"], muster_testkit::REPLAY_IS_EXACT);
    if muster_testkit::REPLAY_IS_EXACT {
        assert_eq!(first, again);
    }
}

#[test]
fn chaos_replays_whatever_ran_before_it_on_the_thread() {
    let [one_thread, two] =
        ["1", "2"].map(|jobs| report(&["chaos", "--seed", "1-4", "--jobs", jobs]));
    assert_eq!((&one_thread["ok"], &one_thread["seeds"]), (&true.into(), &4.into()));
    assert!(!muster_testkit::REPLAY_IS_EXACT || one_thread == two, "{one_thread} {two}");
}

#[test]
fn a_story_reads_the_same_however_it_was_saved() {
    let folder = tempfile::tempdir().unwrap();
    let windows = format!("\u{FEFF}{}", SHORT.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [SHORT.as_bytes(), windows.as_bytes(), &utf16] {
        assert_eq!(report(&[&saved(&folder, bytes)])["checks"][0]["line"], 5);
    }
    let western = saved(&folder, b"# Zo\xEB\nprofile single-room\nnodes 1");
    muster(&["sim", &western]).fails(1, &["line 1", "--encoding"]);
    assert_eq!(report(&[&western, "--encoding", "cp1252"])["ok"], true);
}

#[test]
fn a_failure_prints_the_command_that_replays_it() {
    let folder = tempfile::tempdir().unwrap();
    let story = saved(&folder, SHORT.replace("door open", "door shut"));
    muster(&["sim", &story, "--seed", "3"]).fails(1, &[&format!("muster sim '{story}' --seed 3")]);
}

#[test]
fn wrong_names_and_lines_are_explained() {
    let folder = tempfile::tempdir().unwrap();
    muster(&["sim", "bulding-floor"]).fails(1, &["did you mean building-floor"]);
    muster(&["sim", "chaos", "--seed", "9-1"]).fails(2, &["upwards"]);
    muster(&["sim", &saved(&folder, "")]).fails(1, &["nodes 3"]);
    let story = saved(&folder, format!("{SHORT}report n1 s1 purple\nhael"));
    muster(&["sim", &story]).fails(1, &["2 mistakes", "line 6", "purple", "line 7", "heal"]);
}

/// In the first, a ring's host refuses the last verdict. In the other, a release is provisional.
#[test]
fn chaos_passes_where_a_round_is_lost_or_a_release_is_provisional() {
    for seed in ["1829", "2888"] {
        assert!(muster(&["sim", "chaos", "--seed", seed]).ok().contains("passed: seed"));
    }
}
