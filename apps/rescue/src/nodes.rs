//! Where the nodes themselves are.

use std::time::SystemTime;

use muster::facts::Record;
use muster::plugin::Registration;
use muster::profile::Section;
use muster::trust::{Observation, Verdict};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::kind::POSITIONS;
use crate::page::scan;
use crate::slots::{Edit, Slot, Value, written_at};
use crate::{Error, Kind, Page, Position, Rescue, Written};

const POSITION: Slot<Position> = Slot::new("p");

/// Where a node last was.
#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct NodePosition {
    /// The node's name.
    pub name: String,
    /// Where it was.
    #[serde(flatten)]
    pub position: Position,
    /// When it got there.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub since: SystemTime,
}

impl Rescue {
    /// Says where this node is, so that it is given the zones near it.
    pub async fn set_position(&self, position: Position) -> Result<Written, Error> {
        self.place_node(self.context().credentials().certificate().name(), position).await
    }

    /// Says where a node is, for one that cannot know it.
    pub async fn place_node(&self, name: &str, position: Position) -> Result<Written, Error> {
        self.context().roster().find(name).ok_or_else(|| Error::not_found(Kind::Node, name))?;
        self.edit(&POSITIONS, name, |record| {
            let edit = Edit::new(POSITIONS.change(name), record);
            Ok(vec![edit.update(&POSITION, Some(&position)).finish()])
        })
        .await
    }

    /// Where one node is.
    pub fn node_position(&self, name: &str) -> Option<NodePosition> {
        read(self.facts().record(&POSITIONS, name)?)
    }

    /// The nodes whose position is known.
    pub fn node_positions(&self, after: Option<&str>, limit: usize) -> Page<NodePosition> {
        let rest = scan(self.facts(), POSITIONS, after).filter_map(read);
        Page::of(rest, limit, self.facts().count(&POSITIONS), |node| node.name.clone())
    }
}

/// The rescue application.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct RescueConfig {
    /// The farthest that a direct link can reach, in metres. With it, a neighbour that places itself
    /// farther from this node is denied, and loses trust. Too short a range accuses honest nodes.
    #[schemars(range(min = 1))]
    radio_range_m: Option<u32>,
}

impl Section for RescueConfig {}

muster::register!(Registration::section::<RescueConfig>("rescue"));

/// Judges the positions that neighbours give for themselves, if the profile asks for it.
pub(crate) fn witness(rescue: &Rescue) {
    let Some(range) = rescue.node().profile().section::<RescueConfig>().radio_range_m else {
        return;
    };
    let witness = rescue.clone();
    rescue.node().trust().validate(POSITIONS, move |observation: &Observation| {
        let roster = witness.context().roster();
        let claimed = read(observation.claim.clone())
            .filter(|it| it.name == roster.name(observation.writer))?;
        let here = witness.node_position(&roster.name(witness.context().id()))?;
        let is_in_range = here.position.metres_to(claimed.position) <= f64::from(range);
        Some(if is_in_range { Verdict::Confirmed } else { Verdict::Denied })
    });
}

fn read(record: Record) -> Option<NodePosition> {
    let version = record.latest(POSITION.0)?;
    let (position, since) = (Position::decode(version.value())?, written_at(&version));
    Some(NodePosition { name: record.key().to_owned(), position, since })
}
