use std::time::SystemTime;

use super::{Feature, Format, cot, csv, geojson, gpx, kml};
use crate::{Notation, Rescue};

impl Rescue {
    /// Every survivor, zone and marker as a file. CSV holds the survivors alone, and with a
    /// `notation` it gains a column of positions spelled that way.
    pub fn export(&self, format: Format, notation: Option<Notation>) -> String {
        let survivors = self.survivors_after(None).map(|survivor| Feature::from(&survivor));
        format.write(survivors.chain(self.map_features()), notation, self.now())
    }

    /// The markers and zones.
    pub(crate) fn map_features(&self) -> impl Iterator<Item = Feature> + use<> {
        let markers = self.markers(None, usize::MAX).items.into_iter().map(Feature::from);
        let zones = self.zones(None, usize::MAX).items.into_iter().map(Feature::from);
        markers.chain(zones)
    }
}

impl Format {
    pub(super) fn write(
        self,
        features: impl Iterator<Item = Feature>,
        notation: Option<Notation>,
        now: SystemTime,
    ) -> String {
        match self {
            Self::Csv => csv::write(features, notation),
            Self::GeoJson => geojson::write(features),
            Self::Gpx => gpx::write(features),
            Self::Kml => kml::write(features),
            Self::Cot => cot::write(features, now),
        }
    }
}
