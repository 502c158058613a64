use crate::error::invalid;
use crate::text::{fold, quote};
use crate::{Geometry, Invalid, Kind, Marker, Survivor, Triage, Zone, ZoneStatus};

/// One thing in a file, in terms that every format shares.
#[derive(Debug, Clone, Default)]
pub(crate) struct Feature {
    pub(crate) geometry: Option<Geometry>,
    pub(crate) fields: Fields,
}

/// Named values, in the order of the file. An empty value is the same as none.
#[derive(Debug, Clone, Default)]
pub(crate) struct Fields(Vec<Field>);

#[derive(Debug, Clone)]
struct Field {
    key: String,
    name: String,
    value: String,
}

impl Fields {
    /// A name as it is compared: `Latitude (deg)` is `latitude`.
    pub(crate) fn key(name: &str) -> String {
        let (bare, unit) = name.split_once(['(', '[']).unwrap_or((name, ""));
        // `Longitude (°W)` has the opposite sign, so it must not pass for a longitude.
        let is_reversed = ["w", "s", "west", "south", "degw", "degs"].contains(&&*fold(unit));
        fold(if is_reversed { name } else { bare })
    }

    pub(crate) fn push(&mut self, name: &str, value: impl ToString) {
        let value = value.to_string().trim().to_owned();
        if !value.is_empty() {
            self.0.push(Field { key: Self::key(name), name: name.trim().to_owned(), value });
        }
    }

    /// Has the importer say that the positions' elevations and times are not kept.
    pub(super) fn note_heights(&mut self, has_any: bool) {
        self.push("elevations and times", if has_any { "yes" } else { "" });
    }

    pub(crate) fn get(&self, key: &str) -> Option<&str> {
        self.0.iter().find(|field| field.key == key).map(|field| field.value.as_str())
    }

    /// Removes the value under the first of `keys` that has one.
    pub(crate) fn take(&mut self, keys: &[&str]) -> Option<String> {
        self.take_if(keys, |value| Some(value.to_owned()))
    }

    /// Removes the first value under `keys` that `read` makes sense of.
    pub(crate) fn take_if<T>(
        &mut self,
        keys: &[&str],
        read: impl Fn(&str) -> Option<T>,
    ) -> Option<T> {
        let found = |key: &&str| {
            let index = self.0.iter().position(|field| field.key == *key)?;
            Some((index, read(&self.0[index].value)?))
        };
        let (index, value) = keys.iter().find_map(found)?;
        self.0.remove(index);
        Some(value)
    }

    /// Removes every value under `keys`, which must all be the same or name the same triage.
    pub(crate) fn take_one(&mut self, keys: &[&str]) -> Result<Option<String>, Invalid> {
        let mut found = self.0.extract_if(.., |field| keys.contains(&field.key.as_str()));
        let Some(first) = found.next() else { return Ok(None) };
        let meaning =
            |field: &Field| field.value.parse::<Triage>().map_err(|_| field.value.clone());
        match found.find(|other| meaning(other) != meaning(&first)) {
            Some(other) => Err(invalid!(
                "{} and {} both give the {}, and they differ: rename one",
                quote(&first.name),
                quote(&other.name),
                keys[0]
            )),
            None => Ok(Some(first.value)),
        }
    }

    /// Each name and value.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|field| (field.name.as_str(), field.value.as_str()))
    }
}

impl Feature {
    /// The geometry of a feature that is being written, which always has one.
    pub(super) fn shape(&self) -> &Geometry {
        self.geometry.as_ref().expect("survivors, zones and markers have a geometry")
    }

    pub(super) fn field(&self, key: &str) -> &str {
        self.fields.get(key).unwrap_or_default()
    }

    /// The fields for which a format has no element of its own.
    pub(super) fn details(&self) -> impl Iterator<Item = (&str, &str)> {
        self.fields.iter().filter(|(name, _)| !["name", "note"].contains(name))
    }

    /// The colour of a survivor's triage tag, as `0xRRGGBB`.
    pub(super) fn colour(&self) -> Option<u32> {
        Some(match self.fields.get("triage")?.parse().ok()? {
            Triage::Immediate => 0xff0000,
            Triage::Delayed => 0xffff00,
            Triage::Minor => 0x00c000,
            Triage::Unknown => 0xffffff,
            Triage::Expectant => 0x808080,
            Triage::Deceased => 0x000000,
        })
    }

    fn new(kind: Kind, id: &str, name: &str, note: &str, geometry: Geometry) -> Self {
        let mut fields = Fields::default();
        for (name, value) in [("kind", kind.name()), ("id", id), ("name", name), ("note", note)] {
            fields.push(name, value);
        }
        Self { geometry: Some(geometry), fields }
    }
}

impl From<&Survivor> for Feature {
    fn from(survivor: &Survivor) -> Self {
        let (name, place) =
            (format!("{} {}", survivor.triage, survivor.id), Geometry::Point(survivor.position));
        let mut feature = Self::new(Kind::Survivor, &survivor.id, &name, &survivor.note, place);
        let fields = &mut feature.fields;
        fields.push("triage", survivor.triage);
        fields.push("status", survivor.status);
        fields.push("source", survivor.source);
        survivor.confidence.inspect(|value| fields.push("confidence", f64::from(*value)));
        survivor.uncertainty.inspect(|value| fields.push("uncertainty_m", f64::from(*value)));
        fields.push("reported_by", &survivor.reported_by);
        fields.push("reported_at", humantime::format_rfc3339_seconds(survivor.reported_at));
        feature
    }
}

impl From<Zone> for Feature {
    fn from(zone: Zone) -> Self {
        let mut feature = Self::new(Kind::Zone, &zone.id, &zone.name, &zone.note, zone.geometry);
        feature.fields.push("priority", zone.priority.0);
        feature.fields.push("status", zone.status);
        feature.fields.push("coverage", f64::from(zone.coverage));
        if zone.status == ZoneStatus::Open {
            feature.fields.push("assigned", zone.assigned.join(" "));
        }
        feature
    }
}

impl From<Marker> for Feature {
    fn from(marker: Marker) -> Self {
        Self::new(Kind::Marker, &marker.id, &marker.name, &marker.note, marker.geometry)
    }
}
