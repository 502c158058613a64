use std::collections::BTreeMap;

use super::{History, Verdict, linearizability};

/// What a client asks about a resource.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ask {
    /// That this holder gets it.
    Claim(String),
    /// That the claim with this token ends.
    Release(u64),
    /// Who has it.
    Read,
}

/// What a client is told about a resource.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Answer {
    /// The claim was granted as final, with this token.
    Granted(u64),
    /// This holder has it, finally, and with this token if the answer gives one.
    Held(String, Option<u64>),
    /// Nobody has it.
    Free,
    /// The claim has ended.
    Released,
    /// The token is not that of the current claim.
    Stale,
    /// Nothing final was done or said: the call was refused, or its answer was provisional.
    Nothing,
}

/// One call about a resource.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Operation {
    /// The node that was asked.
    pub node: String,
    /// The question.
    pub ask: Ask,
    /// The moment at which it was sent.
    pub began: u64,
    /// The moment at which the answer came, and the answer. Without one, the call may take effect
    /// at any time or never.
    pub ended: Option<(u64, Answer)>,
}

/// A call that has been sent. Drop it if its outcome stays unknown.
#[derive(Debug)]
pub struct PendingAsk {
    history: History,
    resource: String,
    index: usize,
}

impl PendingAsk {
    /// Records the answer.
    pub fn answered(self, answer: Answer) {
        let mut log = self.history.0.lock();
        let ended = Some((log.tick(), answer));
        log.operations.entry(self.resource).or_default()[self.index].ended = ended;
    }
}

impl History {
    /// Call this just before asking `node` about `resource`.
    pub fn begin(&self, node: &str, resource: &str, ask: Ask) -> PendingAsk {
        let mut log = self.0.lock();
        let operation = Operation { node: node.into(), ask, began: log.tick(), ended: None };
        let operations = log.operations.entry(resource.into()).or_default();
        operations.push(operation);
        PendingAsk { history: self.clone(), resource: resource.into(), index: operations.len() - 1 }
    }

    /// Every call so far, by resource, in the order of their beginnings.
    pub fn operations(&self) -> BTreeMap<String, Vec<Operation>> {
        self.0.lock().operations.clone()
    }

    /// Checks that one order of the calls, which respects who finished before whom, explains
    /// every final answer, with tokens that only grow.
    pub fn claims_are_linearizable(&self) -> Verdict {
        let mut answers = 0;
        for (resource, operations) in self.operations() {
            answers +=
                linearizability::check(&operations).map_err(|e| format!("{resource}: {e}"))?;
        }
        Ok(format!("{answers} final answers"))
    }

    /// Checks that `node` shows each final claim that nobody tried to release. `token` gives that
    /// of the final claim that the node shows for a resource.
    pub fn no_final_claim_overturned(
        &self,
        node: &str,
        token: impl Fn(&str) -> Option<u64>,
    ) -> Verdict {
        let mut standing = 0;
        for (resource, operations) in self.operations() {
            let released = |token| operations.iter().any(|call| call.ask == Ask::Release(token));
            for call in &operations {
                let Some((_, Answer::Granted(granted))) = call.ended else { continue };
                if released(granted) {
                    continue;
                }
                standing += 1;
                if token(&resource) != Some(granted) {
                    let by = &call.node;
                    return Err(format!(
                        "{node} lacks {by}'s grant of {resource}, token {granted}"
                    ));
                }
            }
        }
        Ok(format!("{standing} unreleased grants"))
    }
}
