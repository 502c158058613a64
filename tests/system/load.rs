//! Clients that report and claim on every node, for the simulator's checks to judge.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use muster_testkit::check::{Answer, Ask, History, Verdict, digests_agree};
use serde_json::{Value, json};

use crate::harness::{Api, Cluster, Reply, eventually, until};

const RESOURCES: [&str; 2] = ["crane", "generator"];
/// Ends a client even if the test never does.
const ROUNDS_MAX: usize = 2000;
const ROUND_PAUSE: Duration = Duration::from_millis(100);
/// How many more reports and final answers count as progress.
const PROGRESS: usize = 10;

#[derive(Default)]
pub(crate) struct Load {
    history: History,
    reports: AtomicUsize,
    decisions: AtomicUsize,
    over: AtomicBool,
}

impl Load {
    /// Runs `faults` under load. They must leave all nodes running and connected.
    pub(crate) fn during(cluster: &mut Cluster, faults: impl FnOnce(&mut Cluster, &Self)) {
        struct Ending<'a>(&'a AtomicBool);
        impl Drop for Ending<'_> {
            fn drop(&mut self) {
                self.0.store(true, Relaxed);
            }
        }
        let load = &Self::default();
        thread::scope(|scope| {
            let _ending = Ending(&load.over);
            for node in &cluster.nodes {
                // Reports have a client of their own, so that a waiting claim holds none up.
                for client in [Self::report, Self::contend] {
                    let (name, api) = (node.name.clone(), node.api.clone());
                    scope.spawn(move || {
                        for round in (0..ROUNDS_MAX).take_while(|_| !load.over.load(Relaxed)) {
                            client(load, &name, &api, round);
                            thread::sleep(ROUND_PAUSE);
                        }
                    });
                }
            }
            load.await_progress();
            faults(cluster, load);
            load.await_progress();
        });
        load.judge(cluster);
    }

    /// Waits until more reports have been taken and more claims answered.
    #[track_caller]
    pub(crate) fn await_progress(&self) {
        for (what, count) in [("reports", &self.reports), ("decisions", &self.decisions)] {
            let goal = count.load(Relaxed) + PROGRESS;
            until(&format!("{what} go on"), || count.load(Relaxed) >= goal);
        }
    }

    fn report(&self, node: &str, api: &Api, round: usize) {
        let (id, ack) =
            (format!("{node}-{round}"), ["local", "replicated", "committed"][round % 3]);
        let write = self.history.begin_write();
        let body = json!({"id": id, "lat": 46.5, "lon": 8.0, "triage": "minor", "note": id});
        let mut reply = api.post(&format!("/v1/survivors?ack={ack}"), body);
        if matches!(reply.status, 201 | 202) {
            let reached = serde_json::from_value(reply.json["ack"].take()).unwrap();
            write.acknowledged(node, &id, &id, reached);
            self.reports.fetch_add(1, Relaxed);
        }
    }

    /// Reads a claim, then frees the resource if it is held and takes it if it is free.
    fn contend(&self, node: &str, api: &Api, round: usize) {
        let resource = RESOURCES[round % RESOURCES.len()];
        let path = format!("/v1/claims/{resource}");
        let ask = |ask: Ask, call: &dyn Fn() -> Reply| {
            let pending = self.history.begin(node, resource, ask.clone());
            let answer = answer(&ask, &call())?;
            self.decisions.fetch_add(usize::from(answer != Answer::Nothing), Relaxed);
            pending.answered(answer.clone());
            Some(answer)
        };
        match ask(Ask::Read, &|| api.get(&path)) {
            Some(Answer::Held(_, Some(token))) => {
                ask(Ask::Release(token), &|| api.delete(&format!("{path}?token={token}")))
            }
            Some(Answer::Free) => {
                let holder = format!("{node}-{round}");
                ask(Ask::Claim(holder.clone()), &|| api.post(&path, json!({"holder": holder})))
            }
            _ => None,
        };
    }

    fn judge(&self, cluster: &Cluster) {
        let passed = |check: &str, verdict: Verdict| match verdict {
            Ok(summary) => println!("{check}: {summary}"),
            Err(evidence) => panic!("{check}: {evidence}"),
        };
        let digests =
            || cluster.running().map(|it| (it.name.clone(), it.status()["digests"].take()));
        passed("digests converge", Ok(eventually("equal digests", || digests_agree(digests()))));
        passed("claims are linearizable", self.history.claims_are_linearizable());
        for node in cluster.running() {
            let text = |value: &Value| value.as_str().unwrap().to_owned();
            let notes: BTreeMap<_, _> = node
                .items("/v1/survivors")
                .iter()
                .map(|it| (text(&it["id"]), text(&it["note"])))
                .collect();
            let held = |id: &str| notes.get(id).cloned().into_iter().collect();
            passed("no write is lost", self.history.no_write_lost(&node.name, held));
            let token = |resource: &str| {
                node.get(&format!("/v1/claims/{resource}?local=true")).json["token"].as_u64()
            };
            eventually("final claims stand", || {
                self.history.no_final_claim_overturned(&node.name, token)
            });
        }
    }
}

/// What a reply means, unless it leaves the outcome unknown.
fn answer(ask: &Ask, reply: &Reply) -> Option<Answer> {
    let holder = || reply.json["holder"].as_str().unwrap().to_owned();
    let token = reply.json["token"].as_u64();
    Some(match (ask, reply.status, reply.code()) {
        (Ask::Claim(_), 200, _) => Answer::Granted(token.unwrap()),
        (Ask::Release(_), 200, _) => Answer::Released,
        (Ask::Read, 200, _) | (_, 409, "held") => Answer::Held(holder(), token),
        (Ask::Read, 404, _) => Answer::Free,
        (_, 409, "stale-token") => Answer::Stale,
        (Ask::Read, 0 | 503, _) | (_, 503, "no-quorum") => Answer::Nothing,
        (_, 0 | 503, _) => return None,
        _ => panic!("{ask:?} got {reply:?}"),
    })
}
