//! The priority queues in front of one neighbour, or of a whole broadcast link.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::Parcel;
use crate::Lane;
use crate::net::turn::Turn;
use crate::net::wire::{Body, Kind, LANES, Millis, Piece, lane_index};
use crate::net::{MESSAGE_BYTES_MAX, NetError};
use crate::plugin::{Link, SendError};

/// The least that each lane gets of the data sent while it waits, in percent. Whatever is left
/// goes to the most urgent.
const SHARES: [usize; LANES.len()] = [0, 50, 25, 15, 10];
/// A lane takes no more once it holds this much.
const LANE_BYTES_MAX: usize = MESSAGE_BYTES_MAX;
const BROADCAST_LANE_BYTES_MAX: usize = 128 << 10;
/// What a parcel counts for besides its bytes, which bounds the number of small ones.
const PARCEL_BYTES: usize = 128;
/// A frame should hold the link, and so delay an urgent one, for no longer than this.
const FRAME_TIME: Duration = Duration::from_millis(40);
/// Below this size, headers cost more than short frames gain.
const FRAME_BYTES_MIN: usize = 1200;
/// The bandwidth estimate fades once it covers this much.
const METER_SPAN: (usize, Duration) = (64 << 10, Duration::from_secs(1));

pub(super) struct Outlet {
    link: Link,
    lanes: [Queue; LANES.len()],
    /// The frame that the transport has now.
    sending: Option<Sending>,
    /// Whether the last data frame was a less urgent lane's share.
    shared_last: bool,
    /// Recent bytes, and how long the transport took to accept them.
    meter: (usize, Duration),
}

/// What one frame carries.
pub(super) struct Load {
    pub lane: Lane,
    pub body: Vec<u8>,
    /// Whether it is a grant, which goes unsealed and therefore alone.
    pub is_grant: bool,
}

#[derive(Default)]
struct Queue {
    parcels: VecDeque<Parcel>,
    bytes: usize,
    /// What the lane is owed for having been passed over, in hundredths of a byte.
    credit: usize,
    blocked_until: Option<Instant>,
}

struct Sending {
    lane: usize,
    parcels: Vec<Parcel>,
    bytes: usize,
    since: Instant,
}

impl Outlet {
    pub(super) fn new(link: Link) -> Self {
        let meter = (0, Duration::ZERO);
        Self { link, lanes: Default::default(), sending: None, shared_last: false, meter }
    }

    pub(super) fn push(&mut self, parcel: Parcel) -> Result<(), NetError> {
        let limit = if self.link.broadcast { BROADCAST_LANE_BYTES_MAX } else { LANE_BYTES_MAX };
        let queue = &mut self.lanes[lane_index(parcel.packet.lane)];
        if queue.bytes >= limit {
            queue.parcels.retain(|parcel| !parcel.is_withdrawn());
            queue.bytes = queue.parcels.iter().map(weight).sum();
        }
        if queue.bytes >= limit {
            return Err(NetError::Overloaded);
        }
        queue.bytes += weight(&parcel);
        queue.parcels.push_back(parcel);
        Ok(())
    }

    /// The next frame's packets, which leave `overhead` bytes of it free. There is none until the
    /// last has [finished](Outlet::finish).
    pub(super) fn take(&mut self, overhead: usize, turn: &mut Turn) -> Option<Load> {
        let room = self.frame_bytes().saturating_sub(overhead);
        while self.sending.is_none() {
            let lane = self.choose(room, turn)?;
            let parcels = self.lanes[lane].fill(room, !self.link.broadcast, turn);
            let Some(last) = parcels.len().checked_sub(1) else { continue };
            let mut body = Vec::new();
            for (index, parcel) in parcels.iter().enumerate() {
                parcel.record(|departures| departures.first = departures.first.or(Some(turn.now)));
                parcel.packet.encode(index == last, &mut body);
            }
            self.charge(lane, body.len(), room);
            let bytes = body.len() + overhead;
            let is_grant = parcels[0].packet.grant().is_some();
            self.sending = Some(Sending { lane, parcels, bytes, since: turn.now });
            return Some(Load { lane: LANES[lane], body, is_grant });
        }
        None
    }

    /// Takes note of what the transport did with the frame.
    pub(super) fn finish(&mut self, outcome: &Result<(), SendError>, turn: &mut Turn) {
        let Some(Sending { lane, parcels, bytes, since }) = self.sending.take() else { return };
        if let Err(SendError::RetryAfter(wait)) = outcome {
            let wait = (*wait).clamp(Duration::from_millis(1), Duration::from_secs(3600));
            self.lanes[lane].blocked_until = Some(turn.after(wait));
            for parcel in parcels.into_iter().rev() {
                parcel.record(|left| left.first = left.last.and(left.first));
                self.lanes[lane].push_front(parcel);
            }
            return;
        }
        for parcel in parcels {
            parcel.record(|departures| departures.last = Some(turn.now));
        }
        if self.meter.0 > METER_SPAN.0 || self.meter.1 > METER_SPAN.1 {
            self.meter = (self.meter.0 / 2, self.meter.1 / 2);
        }
        if outcome.is_ok() {
            self.meter = (self.meter.0 + bytes, self.meter.1 + turn.since(since));
        }
    }

    /// Forgets all that waits.
    pub(super) fn clear(&mut self) {
        self.lanes = Default::default();
    }

    /// The bytes of `lane` that the transport is not yet done with, counting at least one for
    /// each packet.
    pub(super) fn backlog(&self, lane: Lane) -> usize {
        let queue = &self.lanes[lane_index(lane)];
        let sending = self.sending.as_ref().filter(|sending| LANES[sending.lane] == lane);
        queue.bytes - queue.parcels.len() * (PARCEL_BYTES - 1) + sending.map_or(0, |s| s.bytes)
    }

    pub(super) fn is_idle(&self) -> bool {
        LANES.iter().all(|lane| self.backlog(*lane) == 0)
    }

    /// The pace at which the transport has lately taken frames, at most the declared one.
    pub(super) fn bits_per_second(&self) -> u64 {
        let measured = (self.meter.0 * 8) as f64 / self.meter.1.as_secs_f64();
        measured.min(self.link.bits_per_second as f64).max(1.0) as u64
    }

    /// How long a full frame takes at the measured pace.
    pub(super) fn frame_time(&self) -> Duration {
        Link { bits_per_second: self.bits_per_second(), ..self.link }.transit(self.frame_bytes())
    }

    /// Frames start small and grow as the link proves fast, whatever it declared.
    fn frame_bytes(&self) -> usize {
        let timely = (self.bits_per_second() as f64 / 8.0 * FRAME_TIME.as_secs_f64()) as usize;
        timely.min(self.meter.0).max(FRAME_BYTES_MIN).min(self.link.frame_bytes_max)
    }

    /// Control goes first. Then the most urgent data does, but every other frame may go to a
    /// lane that is owed one.
    fn choose(&mut self, room: usize, turn: &mut Turn) -> Option<usize> {
        let lanes = &self.lanes;
        let mut waiting = (0..LANES.len()).filter(|&lane| {
            let Queue { parcels, blocked_until, .. } = &lanes[lane];
            !parcels.is_empty() && blocked_until.is_none_or(|until| turn.due(until))
        });
        let first = waiting.next()?;
        if LANES[first] == Lane::Control {
            return Some(first);
        }
        let owed = waiting.filter(|&lane| !self.shared_last && lanes[lane].credit >= room * 100);
        let owed = owed.max_by_key(|&lane| lanes[lane].credit);
        self.shared_last = owed.is_some();
        Some(owed.unwrap_or(first))
    }

    fn charge(&mut self, served: usize, bytes: usize, room: usize) {
        if LANES[served] == Lane::Control {
            return;
        }
        for (lane, queue) in self.lanes.iter_mut().enumerate() {
            let earned =
                if queue.parcels.is_empty() { 0 } else { queue.credit + bytes * SHARES[lane] };
            let spent = if lane == served { bytes * 100 } else { 0 };
            queue.credit = earned.saturating_sub(spent).min(4 * room * 100);
        }
    }
}

impl Queue {
    /// Takes as much as fits `room`. Unless `cut_freely`, a message that fits a frame of its own
    /// is left whole, because a second fragment doubles its chance of being lost.
    fn fill(&mut self, room: usize, cut_freely: bool, turn: &Turn) -> Vec<Parcel> {
        let (mut taken, mut free) = (Vec::new(), room);
        while let Some(mut parcel) = self.parcels.pop_front() {
            self.bytes -= weight(&parcel);
            if parcel.is_withdrawn() {
                continue;
            }
            if parcel.packet.grant().is_some() {
                if taken.is_empty() {
                    taken.push(parcel)
                } else {
                    self.push_front(parcel)
                }
                break;
            }
            stamp_age(&mut parcel, turn);
            let size = parcel.packet.size(true);
            if size <= free {
                free = free.saturating_sub(parcel.packet.size(false));
                taken.push(parcel);
                continue;
            }
            // An empty slice shows the header, all but the longer length that bytes bring.
            let head = free.saturating_sub(parcel.packet.slice(0..0).size(false) + 2);
            let cut =
                head > 0 && (taken.is_empty() || head > free / 2 && (cut_freely || size > room));
            if cut {
                taken.push(parcel.split_to(head.min(parcel.packet.data.len() - 1)));
            } else if taken.is_empty() {
                turn.count("packets_too_large_for_link");
                continue;
            }
            self.push_front(parcel);
            break;
        }
        taken
    }

    fn push_front(&mut self, parcel: Parcel) {
        self.bytes += weight(&parcel);
        self.parcels.push_front(parcel);
    }
}

fn weight(parcel: &Parcel) -> usize {
    parcel.packet.data.len() + PARCEL_BYTES
}

/// A repeated request's age includes its wait in the queue.
fn stamp_age(parcel: &mut Parcel, turn: &Turn) {
    let first = parcel.record(|departures| departures.first).flatten();
    if let Body::Piece(Piece { kind: Kind::Request { age, .. }, .. }) = &mut parcel.packet.body
        && let Some(first) = first.filter(|_| *age > Millis(0))
    {
        *age = (*age).max(turn.since(first).into());
    }
}
