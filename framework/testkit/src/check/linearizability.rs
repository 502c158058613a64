//! Wing and Gong's search for an order, with Lowe's memory of where it has been.
//!
//! porcupine-rs does the same, but would bring criterion into every binary that offers the
//! simulator. The tests compare the two.

use std::collections::HashSet;

use super::{Answer, Ask, Operation};

/// The search gives up after visiting so many positions.
const POSITIONS_MAX: usize = 2_000_000;

/// Counts the answers that say something, or else names one that no order explains.
pub(super) fn check(operations: &[Operation]) -> Result<usize, String> {
    let (mut answered, mut open) = (Vec::new(), Vec::new());
    for operation in operations {
        match &operation.ended {
            Some((_, Answer::Nothing)) => {}
            Some((ended, answer)) => answered.push(Answered { operation, ended: *ended, answer }),
            None => open.push(operation),
        }
    }
    let search = Search { answered, open };
    let mut seen = HashSet::new();
    let mut stack = vec![Position::default()];
    let mut furthest = Position::default();
    while let Some(position) = stack.pop() {
        if position.first == search.answered.len() {
            return Ok(search.answered.len());
        }
        if seen.len() >= POSITIONS_MAX {
            return Err(format!("still undecided after {POSITIONS_MAX} steps"));
        }
        stack.extend(search.moves(&position).into_iter().filter(|next| seen.insert(next.clone())));
        if position.progress() > furthest.progress() {
            furthest = position;
        }
    }
    let stuck = search.candidates(&furthest).0.into_iter().map(|index| &search.answered[index]);
    let stuck = stuck.min_by_key(|call| call.ended).expect("an answer is left");
    let Operation { node, ask, .. } = stuck.operation;
    Err(format!(
        "no order explains that {node} answered {ask:?} with {:?}, after {} other answers",
        stuck.answer,
        furthest.progress(),
    ))
}

struct Search<'a> {
    answered: Vec<Answered<'a>>,
    /// Calls that may take effect at any time after they began, or never.
    open: Vec<&'a Operation>,
}

struct Answered<'a> {
    operation: &'a Operation,
    ended: u64,
    answer: &'a Answer,
}

/// Which calls have been put in order, and where that leaves the resource.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Position<'a> {
    /// All answered calls before this one are in order.
    first: usize,
    /// So are these later ones, and these open ones. Both are sorted.
    later: Vec<usize>,
    open: Vec<usize>,
    state: State<'a>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct State<'a> {
    holder: Option<&'a str>,
    /// The highest token that is known.
    token: u64,
    /// Whether the holder's own token is unknown, because its grant was never heard.
    unheard: bool,
}

impl<'a> Search<'a> {
    /// The answered calls that can come next, and the moment by which one of them must.
    fn candidates(&self, position: &Position<'a>) -> (Vec<usize>, u64) {
        let (mut candidates, mut deadline) = (Vec::new(), u64::MAX);
        for (index, call) in self.answered.iter().enumerate().skip(position.first) {
            if call.operation.began > deadline {
                break;
            }
            if position.later.binary_search(&index).is_err() {
                deadline = deadline.min(call.ended);
                candidates.push(index);
            }
        }
        (candidates, deadline)
    }

    /// Where one more call leads, with the most promising last.
    fn moves(&self, position: &Position<'a>) -> Vec<Position<'a>> {
        let (candidates, deadline) = self.candidates(position);
        let mut moves = Vec::new();
        for (index, call) in self.open.iter().enumerate() {
            if call.began < deadline
                && let Err(place) = position.open.binary_search(&index)
                && let Some(state) = position.state.after_unanswered(&call.ask)
            {
                let mut next = Position { state, ..position.clone() };
                next.open.insert(place, index);
                moves.push(next);
            }
        }
        for index in candidates.into_iter().rev() {
            let Answered { operation, answer, .. } = self.answered[index];
            match position.state.after(&operation.ask, answer) {
                // An answer that changes nothing loses nothing by being placed as early as it can.
                Some(state) if state == position.state && operation.only_looks(answer) => {
                    return vec![position.with(index, state)];
                }
                Some(state) => moves.push(position.with(index, state)),
                None => {}
            }
        }
        moves
    }
}

impl Operation {
    fn only_looks(&self, answer: &Answer) -> bool {
        self.ask == Ask::Read || matches!(answer, Answer::Held(..))
    }
}

impl<'a> Position<'a> {
    fn progress(&self) -> usize {
        self.first + self.later.len()
    }

    fn with(&self, index: usize, state: State<'a>) -> Self {
        let mut next = Self { state, ..self.clone() };
        next.later.insert(next.later.partition_point(|other| *other < index), index);
        while next.later.first() == Some(&next.first) {
            next.later.remove(0);
            next.first += 1;
        }
        next
    }
}

impl<'a> State<'a> {
    fn after(self, ask: &'a Ask, answer: &Answer) -> Option<Self> {
        match (ask, answer) {
            (Ask::Claim(holder), Answer::Granted(token)) => {
                self.after_unanswered(ask).unwrap_or(self).showing(holder, Some(*token))
            }
            (Ask::Claim(asker), Answer::Held(holder, _)) if asker == holder => None,
            (Ask::Claim(_) | Ask::Read, Answer::Held(holder, token)) => {
                self.showing(holder, *token)
            }
            (Ask::Read, Answer::Free) => self.holder.is_none().then_some(self),
            (Ask::Release(_), Answer::Released) => self.after_unanswered(ask),
            (Ask::Release(token), Answer::Stale) => {
                (self.holder.is_none() || self.unheard || self.token != *token).then_some(self)
            }
            _ => None,
        }
    }

    /// The state after a call that succeeds, if it would change anything.
    fn after_unanswered(self, ask: &'a Ask) -> Option<Self> {
        match (ask, self.holder) {
            (Ask::Claim(holder), None) => {
                Some(Self { holder: Some(holder), unheard: true, ..self })
            }
            (Ask::Release(token), Some(holder)) => {
                Some(Self { holder: None, ..self.showing(holder, Some(*token))? })
            }
            _ => None,
        }
    }

    /// The state once it is known to show this claim, if it can.
    fn showing(self, holder: &str, token: Option<u64>) -> Option<Self> {
        match token {
            _ if self.holder != Some(holder) => None,
            Some(token) if self.unheard => {
                (token > self.token).then_some(Self { token, unheard: false, ..self })
            }
            Some(token) => (token == self.token).then_some(self),
            None => Some(self),
        }
    }
}
