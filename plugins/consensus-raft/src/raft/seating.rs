//! Who should vote. No I/O.

use std::collections::BTreeSet;

use super::types::{Life, Membership};

/// One of the group's nodes, in its latest life, as the leader sees it.
#[derive(Debug, Clone)]
pub(super) struct Candidate {
    pub(super) life: Life,
    pub(super) region: String,
    pub(super) health: Health,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Health {
    Leading,
    /// It answers and has caught up.
    Ready,
    /// It may keep a vote, but not gain one.
    Lagging,
    /// It has been silent too long.
    Lost,
    /// Its certificate bars it from voting.
    Passing,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Change {
    AddLearners(BTreeSet<Life>),
    SetVoters(BTreeSet<Life>),
    RemoveLearners(BTreeSet<Life>),
}

/// The next step from `membership` towards `seats` healthy voters, with all others learning.
pub(super) fn plan(membership: &Membership, group: &[Candidate], seats: usize) -> Option<Change> {
    let voters = match &membership.get_joint_config()[..] {
        [] => return None,
        [voters] => voters,
        [.., unfinished] => return Some(Change::SetVoters(unfinished.clone())),
    };
    let members: BTreeSet<_> = membership.nodes().map(|(life, _)| *life).collect();
    let wanted: BTreeSet<_> = group.iter().map(|candidate| candidate.life).collect();
    if !wanted.is_subset(&members) {
        return Some(Change::AddLearners(&wanted - &members));
    }
    let chosen = choose(voters, group, seats);
    if chosen != *voters && !chosen.is_empty() {
        return Some(Change::SetVoters(chosen));
    }
    let former = &(&members - &wanted) - voters;
    (!former.is_empty()).then_some(Change::RemoveLearners(former))
}

/// Keeps the healthy `voters`, and fills the other seats evenly from the regions.
pub(super) fn choose(voters: &BTreeSet<Life>, group: &[Candidate], seats: usize) -> BTreeSet<Life> {
    let (mut seated, mut bench): (Vec<_>, Vec<_>) =
        group.iter().partition(|candidate| voters.contains(&candidate.life));
    seated.retain(|voter| !matches!(voter.health, Health::Lost | Health::Passing));
    bench.retain(|learner| learner.health == Health::Ready);

    loop {
        let share = |of: &Candidate| seated.iter().filter(|v| v.region == of.region).count();
        let entrant = (0..bench.len()).min_by_key(|&at| share(bench[at]));
        let movable = (0..seated.len()).filter(|&at| seated[at].health != Health::Leading);
        let leaver = movable.max_by_key(|&at| share(seated[at]));
        let uneven = |(entrant, leaver)| share(bench[entrant]) + 1 < share(seated[leaver]);
        match (entrant, leaver) {
            (Some(entrant), _) if seated.len() < seats => seated.push(bench.remove(entrant)),
            (_, Some(at)) if seated.len() > seats || entrant.zip(leaver).is_some_and(uneven) => {
                seated.remove(at);
            }
            _ => break,
        }
    }

    // With nobody to take its place, a lost voter keeps its seat: its node may yet return.
    let mut chosen: BTreeSet<_> = seated.iter().map(|voter| voter.life).collect();
    let may_return = |voter: &&Life| {
        group.iter().any(|c| c.life.node == voter.node && c.health != Health::Passing)
            && seated.iter().all(|seated| seated.life.node != voter.node)
    };
    chosen.extend(voters.iter().filter(may_return).take(seats.saturating_sub(seated.len())));
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Chooses among nodes 1, 2, ..., each written as its region's letter and its health: `*`
    /// leading, `+` ready, `-` lagging, `x` lost, `p` passing.
    fn chosen(voters: &[u64], nodes: &str, seats: usize) -> Vec<u16> {
        let voters = voters.iter().copied().map(Life::from).collect();
        choose(&voters, &group(nodes), seats).iter().map(|life| life.node.0).collect()
    }

    fn group(nodes: &str) -> Vec<Candidate> {
        let candidate = |(word, number): (&str, u64)| Candidate {
            life: number.into(),
            region: word[..1].into(),
            health: match &word[1..] {
                "*" => Health::Leading,
                "+" => Health::Ready,
                "-" => Health::Lagging,
                "x" => Health::Lost,
                _ => Health::Passing,
            },
        };
        nodes.split(' ').zip(1..).map(candidate).collect()
    }

    #[test]
    fn founders_are_spread_over_regions_and_never_passing() {
        assert_eq!(chosen(&[], "ap a+ a+ a+ a+", 3), [2, 3, 4]);
        assert_eq!(chosen(&[], "a+ a+ b+ b+ c+ c+", 3), [1, 3, 5]);
        assert_eq!(chosen(&[], "a+ ap", 5), [1]);
    }

    #[test]
    fn a_lost_voter_gives_way_only_to_a_ready_learner() {
        assert_eq!(chosen(&[1, 2, 3], "a* a- ax a- ap a+", 3), [1, 2, 6]);
        assert_eq!(chosen(&[1, 2, 3], "a* a+ ax a- ax", 3), [1, 2, 3]);
    }

    #[test]
    fn a_seat_stays_in_its_region_or_returns_to_it() {
        assert_eq!(chosen(&[1, 3, 5], "a* a+ b+ b+ cx c+", 3), [1, 3, 6]);
        assert_eq!(chosen(&[1, 3, 5], "a* a+ b+ b+ cx cx", 3), [1, 2, 3]);
        assert_eq!(chosen(&[1, 2, 3], "a+ a* b+ b+ c+ c+", 3), [2, 3, 5]);
    }

    #[test]
    fn voters_leave_with_their_seats_or_with_the_group() {
        assert_eq!(chosen(&[1, 2, 3], "a+ a+ a*", 2), [1, 3]);
        assert_eq!(chosen(&[1, 2, 3], "a* a+", 3), [1, 2]);
    }

    #[test]
    fn a_new_life_learns_then_votes_and_the_old_one_goes() {
        let mut group = group("a* a+ a+");
        let [one, two, old] = [1, 2, 3].map(Life::from);
        let new = Life { generation: 1, ..old };
        group[2].life = new;
        let step = |voters: [Life; 3], learners: &[Life]| {
            plan(&Membership::new_with_defaults(vec![voters.into()], learners.to_vec()), &group, 5)
        };
        assert_eq!(step([one, two, old], &[]), Some(Change::AddLearners([new].into())));
        assert_eq!(step([one, two, old], &[new]), Some(Change::SetVoters([one, two, new].into())));
        assert_eq!(step([one, two, new], &[old]), Some(Change::RemoveLearners([old].into())));
        assert_eq!(step([one, two, new], &[]), None);
    }
}
