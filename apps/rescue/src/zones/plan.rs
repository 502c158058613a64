//! Who should search which zone: a pure function of the zones and the nodes.
//!
//! A zone stays where it is unless its node has gone, an operator wants it elsewhere, or its node
//! has two more zones than another. Then the least loaded nodes take the most urgent zones, the
//! nearest first.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::ZonePriority;
use crate::Position;

/// An open zone.
#[derive(Debug, Clone)]
pub(super) struct Task {
    pub(super) centre: Position,
    pub(super) priority: ZonePriority,
    /// Whether searching has begun, so that moving it for balance would repeat work.
    pub(super) begun: bool,
    pub(super) requested: Vec<String>,
    pub(super) holders: Vec<String>,
}

/// A node that is present.
#[derive(Debug, Clone)]
pub(super) struct Searcher {
    pub(super) region: String,
    pub(super) position: Option<Position>,
    /// Whether it can be given zones unasked. A suspect or passing node only keeps what it has.
    pub(super) available: bool,
}

/// The nodes that are present, by name.
pub(super) type Searchers = BTreeMap<String, Searcher>;

/// The holders that each task should have. It has none only when no node can take it.
pub(super) fn plan(tasks: &[Task], searchers: &Searchers) -> Vec<Vec<String>> {
    let mut holders: Vec<_> = tasks.iter().map(|task| kept(task, searchers)).collect();
    let available = searchers.iter().filter(|(_, searcher)| searcher.available);
    let mut loads: Vec<_> =
        available.map(|(name, one)| Load::new(name, one, tasks, &holders)).collect();
    hand_out(tasks, &mut holders, &mut loads);
    while let Some((task, from, to)) = next_move(tasks, &loads) {
        loads[from].tasks.retain(|held| *held != task);
        loads[to].tasks.push(task);
        holders[task] = vec![loads[to].name.to_owned()];
    }
    holders
}

/// The region to which a task should go, if not to stay with its `owner`: that of the operator's
/// choice, or for a task with no owner that of the nearest node, or the one with the fewest `loads`.
pub(super) fn region(
    task: &Task,
    owner: Option<&str>,
    searchers: &Searchers,
    loads: &BTreeMap<String, usize>,
) -> Option<String> {
    let requested = task.requested.iter().find_map(|name| searchers.get(name));
    let nearest = || {
        let available = searchers.values().filter(|one| one.available && owner.is_none());
        available.min_by_key(|one| (distance(one.position, task), loads.get(&one.region)))
    };
    requested
        .or_else(nearest)
        .map(|one| one.region.clone())
        .filter(|region| Some(&**region) != owner)
}

/// In whole metres. A node whose position is unknown is farther than any other.
fn distance(position: Option<Position>, task: &Task) -> u32 {
    position.map_or(u32::MAX, |position| position.metres_to(task.centre) as u32)
}

/// Those that the operator chose, or else the one that has the task, as far as they are present.
fn kept(task: &Task, searchers: &Searchers) -> Vec<String> {
    let is_present = |name: &&String| searchers.contains_key(*name);
    let requested: Vec<_> = task.requested.iter().filter(is_present).cloned().collect();
    match requested.is_empty() {
        true => task.holders.iter().filter(is_present).take(1).cloned().collect(),
        false => requested,
    }
}

/// An available node and the tasks that it has.
struct Load<'a> {
    name: &'a str,
    position: Option<Position>,
    tasks: Vec<usize>,
}

impl<'a> Load<'a> {
    fn new(name: &'a String, searcher: &Searcher, tasks: &[Task], holders: &[Vec<String>]) -> Self {
        let tasks = (0..tasks.len()).filter(|task| holders[*task].contains(name)).collect();
        Self { name, position: searcher.position, tasks }
    }

    fn distance(&self, task: &Task) -> u32 {
        distance(self.position, task)
    }

    fn urgency(&self, tasks: &[Task]) -> usize {
        self.tasks.iter().map(|task| usize::from(tasks[*task].priority.0)).sum()
    }
}

/// Gives out the tasks that nobody has.
fn hand_out(tasks: &[Task], holders: &mut [Vec<String>], loads: &mut [Load<'_>]) {
    let free: Vec<_> = (0..tasks.len()).filter(|task| holders[*task].is_empty()).collect();
    let wishes = |load: &Load<'_>| {
        let rank =
            |task: &usize| (Reverse(tasks[*task].priority), load.distance(&tasks[*task]), *task);
        let mut wishes: Vec<_> = free.iter().map(rank).collect();
        wishes.sort_unstable_by_key(|wish| Reverse(*wish));
        wishes
    };
    let mut wishes: Vec<_> = loads.iter().map(wishes).collect();
    loop {
        let bids =
            loads.iter().zip(&mut wishes).enumerate().filter_map(|(node, (load, wishes))| {
                while wishes.pop_if(|(.., task)| !holders[*task].is_empty()).is_some() {}
                let (priority, distance, task) = *wishes.last()?;
                Some((load.tasks.len(), priority, distance, load.urgency(tasks), node, task))
            });
        let Some((.., node, task)) = bids.min() else { return };
        loads[node].tasks.push(task);
        holders[task].push(loads[node].name.to_owned());
    }
}

/// A task that should go from one node to another, which has at least two fewer.
fn next_move(tasks: &[Task], loads: &[Load<'_>]) -> Option<(usize, usize, usize)> {
    let count = |node: usize| loads[node].tasks.len();
    let movable = |node: usize| {
        let is_free =
            move |task: &Task| !task.begun && !task.requested.iter().any(|n| n == loads[node].name);
        loads[node].tasks.iter().copied().filter(move |task| is_free(&tasks[*task]))
    };
    let donors = (0..loads.len()).filter(|node| movable(*node).next().is_some());
    let from = donors.max_by_key(|node| (count(*node), loads[*node].urgency(tasks)))?;
    let fewest = (0..loads.len()).map(count).min().filter(|fewest| fewest + 2 <= count(from))?;
    // The donor is presumably at work on its most urgent zone, so that one goes last.
    let first =
        loads[from].tasks.iter().max_by_key(|task| (tasks[**task].begun, tasks[**task].priority));
    let takers = (0..loads.len()).filter(|node| count(*node) == fewest);
    let moves = takers.flat_map(|to| movable(from).map(move |task| (task, from, to)));
    moves.min_by_key(|(task, _, to)| {
        let is_on_top = first.is_some_and(|first| {
            !tasks[*first].begun && tasks[*first].priority == tasks[*task].priority
        });
        let detour = i64::from(loads[*to].distance(&tasks[*task]))
            - i64::from(loads[from].distance(&tasks[*task]));
        (is_on_top, Reverse(tasks[*task].priority), detour)
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{at, seeded};

    fn task(lon: f64, priority: u8, holder: &str) -> Task {
        let holders = holder.split_terminator(',').map(Into::into).collect();
        let priority = ZonePriority(priority);
        Task { centre: at(0.0, lon), priority, begun: false, requested: Vec::new(), holders }
    }

    /// Nodes `a`, `b` and so on, at these longitudes.
    fn nodes(longitudes: &[f64]) -> Searchers {
        let searcher = |lon: &f64| Searcher {
            region: "r1".into(),
            position: Some(at(0.0, *lon)),
            available: true,
        };
        ('a'..).map(String::from).zip(longitudes.iter().map(searcher)).collect()
    }

    fn planned(tasks: &[Task], searchers: &Searchers) -> Vec<String> {
        plan(tasks, searchers).iter().map(|holders| holders.join(",")).collect()
    }

    #[test]
    fn nodes_take_the_zones_near_them() {
        let tasks = [0.1, 0.2, 0.8, 0.9].map(|lon| task(lon, 2, ""));
        assert_eq!(planned(&tasks, &nodes(&[0.0, 1.0])), ["a", "a", "b", "b"]);
    }

    #[test]
    fn urgent_zones_do_not_queue_behind_each_other() {
        let tasks = [task(0.1, 3, ""), task(0.2, 3, ""), task(0.3, 1, ""), task(0.9, 1, "")];
        assert_eq!(planned(&tasks, &nodes(&[0.0, 1.0])), ["a", "b", "a", "b"]);
    }

    #[test]
    fn only_a_dead_nodes_zones_move() {
        let tasks = [task(0.9, 2, "a"), task(0.1, 2, "b"), task(0.8, 2, "gone")];
        assert_eq!(planned(&tasks, &nodes(&[0.0, 1.0])), ["a", "b", "b"]);
    }

    #[test]
    fn an_idle_node_takes_a_zone_that_is_waiting() {
        let mut tasks = [task(0.9, 3, "a"), task(0.1, 1, "a")];
        assert_eq!(planned(&tasks, &nodes(&[0.0, 1.0])), ["a", "b"]);
        tasks[1].begun = true;
        assert_eq!(planned(&tasks, &nodes(&[0.0, 1.0])), ["b", "a"]);
        tasks[0].begun = true;
        assert_eq!(planned(&tasks, &nodes(&[0.0, 1.0])), ["a", "a"]);
    }

    #[test]
    fn a_suspect_keeps_its_zone_and_gets_no_other() {
        let mut searchers = nodes(&[0.0, 1.0]);
        searchers.get_mut("a").unwrap().available = false;
        let tasks = [task(0.0, 2, "a"), task(0.0, 2, ""), task(0.0, 2, ""), task(0.0, 2, "")];
        assert_eq!(planned(&tasks, &searchers), ["a", "b", "b", "b"]);
    }

    #[test]
    fn an_operators_choice_holds_while_those_nodes_are_present() {
        let request = |names: &[&str]| Task {
            requested: names.iter().map(|name| name.to_string()).collect(),
            ..task(0.0, 2, "a")
        };
        let tasks = [request(&["b"]), request(&["b"]), request(&["b", "c"]), request(&["gone"])];
        assert_eq!(planned(&tasks, &nodes(&[0.0, 1.0, 2.0])), ["b", "b", "b,c", "a"]);
    }

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn a_plan_is_balanced_minimal_and_stable(
            zones in prop::collection::vec((0.0..1.0, 0..4_u8, "[a-f]?"), 0..30),
            longitudes in prop::collection::vec(0.0..1.0, 1..6),
        ) {
            let searchers = nodes(&longitudes);
            let mut tasks: Vec<_> = zones.iter().map(|(lon, rank, by)| task(*lon, *rank, by)).collect();
            let after = plan(&tasks, &searchers);
            let counts = |all: Vec<&Vec<String>>| -> Vec<usize> {
                searchers.keys().map(|name| all.iter().filter(|by| by.contains(name)).count()).collect()
            };
            let (had, has) = (counts(tasks.iter().map(|t| &t.holders).collect()), counts(after.iter().collect()));
            prop_assert_eq!(has.iter().sum::<usize>(), tasks.len());
            prop_assert!(has.iter().max().unwrap() - has.iter().min().unwrap() <= 1);
            let stayed = tasks.iter().zip(&after).filter(|(task, after)| task.holders == **after).count();
            prop_assert_eq!(stayed, had.iter().zip(&has).map(|(had, has)| *had.min(has)).sum::<usize>());
            tasks.iter_mut().zip(&after).for_each(|(task, after)| task.holders = after.clone());
            prop_assert_eq!(plan(&tasks, &searchers), after);
        }
    }
}
