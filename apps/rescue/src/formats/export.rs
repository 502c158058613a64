use std::time::SystemTime;

use super::{Feature, Format, cot, csv, geojson, gpx, kml};
use crate::{Notation, Rescue};

impl Rescue {
    /// Every survivor, zone and marker as a file. CSV holds the survivors alone, and with a
    /// `notation` it gains a column of positions spelled that way.
    pub fn export(&self, format: Format, notation: Option<Notation>) -> String {
        let survivors = self.survivors_after(None).map(|survivor| Feature::from(&survivor));
        let now = SystemTime::UNIX_EPOCH + self.context().clock().now();
        let markers = self.markers(None, usize::MAX).items.into_iter().map(Feature::from);
        let zones = self.zones(None, usize::MAX).items.into_iter().map(Feature::from);
        format.write(survivors.chain(markers).chain(zones), notation, now)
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
