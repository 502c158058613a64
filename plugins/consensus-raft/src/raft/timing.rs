//! Timers and message sizes, from the links.

use std::time::Duration;

use muster::plugin::Link;
use muster::profile::Review;
use openraft::{SnapshotPolicy, StepDownPolicy};

use super::RaftConfig;

/// Derived heartbeats are no faster, so that a busy machine's stalls do not cause elections.
const HEARTBEAT_USUAL: Duration = Duration::from_millis(100);
const HEARTBEAT_MIN: Duration = Duration::from_millis(10);
/// At this heartbeat, fail-over already outlasts the time that a request waits.
const HEARTBEAT_MAX: Duration = Duration::from_secs(1);
/// A heartbeat or its reply, with the messenger's headers.
const HEARTBEAT_BYTES: usize = 64;
/// The share of a link's capacity that heartbeats may take.
const HEARTBEAT_SHARE: f64 = 0.25;
const MESSAGE_BYTES_MIN: usize = 1 << 10;
const MESSAGE_BYTES_MAX: usize = 256 << 10;
const MESSAGE_ENTRIES_MAX: u64 = 128;
/// openraft allocates its channels as they fill; at this length their senders wait.
const CHANNEL_MESSAGES_MAX: u64 = 4096;

#[derive(Debug, Clone, Copy)]
pub(super) struct Timing {
    pub(super) heartbeat: Duration,
    /// How much to put in one message: what the link carries in one heartbeat.
    pub(super) message_bytes: usize,
}

impl Timing {
    pub(super) fn new(config: &RaftConfig, nodes: usize, links: &[Link]) -> Self {
        let best = best_link(links, config.voters.min(nodes));
        let derived = best.map_or(HEARTBEAT_USUAL, |(_, least)| least.max(HEARTBEAT_USUAL));
        let heartbeat = config.heartbeat.unwrap_or(derived).max(HEARTBEAT_MIN);
        let bytes_per_second = best.map_or(f64::MAX, |(link, _)| link.bits_per_second as f64 / 8.0);
        let bytes = (bytes_per_second * heartbeat.as_secs_f64()) as usize;
        Self { heartbeat, message_bytes: bytes.clamp(MESSAGE_BYTES_MIN, MESSAGE_BYTES_MAX) }
    }

    /// How long after hearing the leader a voter refuses to vote for another.
    pub(super) fn lease(self) -> Duration {
        self.heartbeat * 5
    }

    /// How long after the lease the voter of this `rank` stands. Taking turns avoids split votes.
    pub(super) fn candidacy(self, rank: usize) -> Duration {
        self.heartbeat / 4 + self.heartbeat / 2 * rank as u32
    }

    /// How long an election may take, with a second round, before commands stop waiting for it.
    pub(super) fn patience(self) -> Duration {
        self.lease() * 2
    }

    /// How long a peer may take to receive, store and acknowledge `bytes`.
    pub(super) fn delivery(self, bytes: usize) -> Duration {
        self.lease() * 3 + self.heartbeat * 4 * (bytes / self.message_bytes) as u32
    }

    /// The time between heartbeats to one learner, such that all together cost half a voter.
    pub(super) fn learner_heartbeat(self, learners: usize) -> Duration {
        self.lease().max(self.heartbeat * 2 * learners as u32)
    }

    pub(super) fn openraft(self, log_entries_kept: u64) -> openraft::Config {
        let millis = |duration: Duration| duration.as_millis() as u64;
        let lease = millis(self.lease());
        let compact_every = log_entries_kept.div_ceil(4);
        openraft::Config {
            cluster_name: "muster".into(),
            // The steward sends heartbeats and calls the first election. That leaves this
            // interval as a heartbeat's timeout, and openraft's election timer as the fallback.
            enable_heartbeat: false,
            heartbeat_interval: lease / 2,
            election_timeout_min: millis(self.heartbeat * 3),
            election_timeout_max: lease,
            enable_pre_vote: Some(true),
            quorum_loss_probe_interval: Some(2 * lease),
            removed_leader_step_down: StepDownPolicy::After(millis(self.heartbeat)),
            // A restarted leader must start a new term, which settles what was sent to the old.
            enable_leader_restore: Some(false),
            // The voter itself gives up a life whose log has shrunk; the leader need not panic.
            allow_log_reversion: Some(true),
            backoff: format!("{}ms ...{lease}ms", millis(self.heartbeat / 4)),
            max_payload_entries: MESSAGE_ENTRIES_MAX,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(compact_every),
            max_in_snapshot_log_to_keep: log_entries_kept,
            replication_lag_threshold: log_entries_kept + compact_every,
            purge_batch_size: 1,
            api_channel_size: Some(CHANNEL_MESSAGES_MAX),
            notification_channel_size: Some(CHANNEL_MESSAGES_MAX),
            // Proposals arrive in batches already, so nothing is gained by holding one back.
            api_batch_linger_ms: 0,
            broadcast_submitted_on_append: Some(true),
            ..openraft::Config::default()
        }
    }
}

/// Refuses a heartbeat that the links cannot carry.
pub(super) fn check(config: &RaftConfig, several_nodes: bool, review: &mut Review) {
    let voters = config.voters.min(review.nodes().unwrap_or(usize::MAX));
    let best = best_link(review.links(), voters).filter(|_| several_nodes);
    let least = best.map_or(HEARTBEAT_MIN, |(_, least)| least.max(HEARTBEAT_MIN));
    if let Some((link, least)) = best.filter(|_| least > HEARTBEAT_MAX) {
        let (messages, transit) = (messages_per_beat(voters), link.transit(HEARTBEAT_BYTES));
        let what = format!(
            "no link can carry raft: on the best, {HEARTBEAT_BYTES} bytes take {transit:.0?} and \
             each heartbeat of {voters} voters is {messages} such messages; within {:.0} % of a \
             duty cycle of {:.1} %, and with time for two round trips, heartbeats are at least \
             {least:.1?} apart, and the limit is {HEARTBEAT_MAX:?}",
            HEARTBEAT_SHARE * 100.0,
            link.duty_cycle * 100.0,
        );
        review.problem("plugin", what, "use plugin = \"ring\", or add a faster transport");
    } else if config.heartbeat.is_some_and(|set| !(least..=HEARTBEAT_MAX).contains(&set)) {
        let what = format!("on these links it must be from {least:.0?} to {HEARTBEAT_MAX:?}");
        review.problem("heartbeat", what, "remove it, and it is derived from the links");
    }
}

/// The link that allows the shortest time between heartbeats, and that time.
fn best_link(links: &[Link], voters: usize) -> Option<(Link, Duration)> {
    let least = |link: &Link| {
        let transit = link.transit(HEARTBEAT_BYTES);
        // A preamble occupies a shared channel; propagation does not occupy a wire.
        let busy = if link.broadcast { transit } else { transit - link.latency };
        let share = HEARTBEAT_SHARE * link.duty_cycle.max(1e-6);
        (busy * messages_per_beat(voters)).div_f64(share).max(transit * 4)
    };
    links.iter().map(|link| (*link, least(link))).min_by_key(|(_, least)| *least)
}

fn messages_per_beat(voters: usize) -> u32 {
    2 * (voters.max(2) as u32 - 1)
}
