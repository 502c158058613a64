use muster::Priority;
use muster::facts::Collection;

use crate::words::words;

pub(crate) const SURVIVORS: Collection = Collection::new("S", Priority::Safety).with_history();
/// What people have said about one survivor being another, under the duplicate's id.
pub(crate) const DUPLICATES: Collection = Collection::new("D", Priority::Safety).with_history();
pub(crate) const ZONES: Collection = Collection::new("Z", Priority::Mission).with_history();
pub(crate) const MARKERS: Collection = Collection::new("K", Priority::Operational).with_history();
pub(crate) const POSITIONS: Collection = Collection::new("P", Priority::Operational);
pub(crate) const MODELS: Collection =
    Collection::new("M", Priority::Operational).permanent().bulk();

words! {
    /// The sorts of thing that the application keeps.
    pub enum Kind ("a kind of thing") {
        /// Someone who was found.
        Survivor = 0, "survivor" | "survivors";
        /// An area to search.
        Zone = 1, "zone" | "zones";
        /// Any other point or line on the map.
        Marker = 2, "marker" | "markers";
        /// Where a node is.
        Node = 3, "node" | "nodes";
        /// A model delta.
        Model = 4, "model" | "models";
    }
}

impl Kind {
    /// What a [changed](muster::facts::Changed) record of this collection describes. The record's
    /// key is that thing's id.
    pub fn of(collection: &str) -> Option<Self> {
        let kinds = [
            (&SURVIVORS, Self::Survivor),
            (&DUPLICATES, Self::Survivor),
            (&ZONES, Self::Zone),
            (&MARKERS, Self::Marker),
            (&POSITIONS, Self::Node),
            (&MODELS, Self::Model),
        ];
        kinds.into_iter().find(|(known, _)| known.name() == collection).map(|(_, kind)| kind)
    }
}
