use std::path::Path;

use muster_testkit::story::Story;

use super::{play, vocabulary};

#[test]
fn each_mistake_is_named_with_its_line() {
    let cases = [
        ("nodes 0", "from 1 to 1024"),
        ("set consensus.plugin=rfat", "raft"),
        ("profile bulding-floor", "building-floor"),
        ("for leader set a=b", "by number or region"),
        ("crahs n1", "did you mean `crash NODES`"),
        ("crash n4", "n4 is not a run within n1-n3"),
        ("crash n1, n2", "without spaces"),
        ("crash n1 n2", "\"n2\" is not expected"),
        ("wait 5", "\"5\" is not a time"),
        ("wait 9999years", "is not a time"),
        ("conditions loss 120%", "from 0% to 100%"),
        ("write n1 key \"open", "not closed"),
        ("expect convergd within 5s", "did you mean `converged`"),
        ("expect converged within", "a time is missing"),
        ("every 1ms for 10days heal", "at most"),
        ("let all n1", "taken"),
        ("at 5s heal\nat 2s heal", "already at 5s"),
        ("heal\nregions 2", "before the first event, on line 4"),
    ];
    for (lines, cause) in cases {
        let text = format!("profile building-floor\r\n\r\nnodes 3 # three\r\n{lines}");
        let mistakes = Story::parse(&text, Path::new(""), &vocabulary()).err().expect(lines);
        assert_eq!(mistakes.len(), 1, "{lines}: {mistakes:?}");
        assert_eq!(mistakes[0].line, 3 + lines.lines().count(), "{lines}: {mistakes:?}");
        assert!(mistakes[0].message.contains(cause), "{lines}: {mistakes:?}");
    }
}

#[test]
fn every_kind_of_event_has_its_effect() {
    let report = play(
        &vocabulary(),
        r#"
        topology line
        Expect Leader within 10s
        write n1 door “wide open” ack committed
        expect value door "wide open" within 1s
        isolate n2
        write n3 window shut
        wait 3s
        expect value window none on n1
        contact n2 all 3s
        expect value window shut
        heal
        topology all
        backup n3
        disk n3 full
        try write n3 roof gone
        expect value roof none
        disk n3 free
        stop n3
        expect members n3 left within 5s
        restore n3
        clock n3 1970
        start n3
        expect progress within 30s
        claim follower crane a gives final
        release leader crane
        expect holder crane none within 1s
        backlog n1 audit 10KB
        expect delivered audit within 5s
        "#,
    );
    assert!(report.ok, "{report}");
    assert!(report.links["libp2p"].traffic.bytes > 20_000, "{report}");
}

#[test]
fn a_line_that_fails_is_reported_once_and_the_story_goes_on() {
    let events = "crash n2\nevery 1s for 3s write n2 k v\nexpect value k v within 5s\nexpect quorum within 9s";
    let report = play(&vocabulary(), events);
    let lines: Vec<_> = report.checks.iter().filter_map(|it| Some((it.line?, it.ok))).collect();
    assert_eq!(lines, [(4, false), (5, false), (6, true)], "{report}");
    assert!(!report.ok && report.checks[0].detail.starts_with("n2 is down"), "{report}");
}
