use std::collections::BTreeMap;

use muster::facts::key_from_bytes;

use super::decode::Decoded;
use super::item::{Item, Reading};
use super::{FEATURES_MAX, ImportError, ImportOptions, Notice, Problem};
use crate::error::invalid;
use crate::formats::{Feature, Fields};
use crate::text::quote;
use crate::{Format, Geometry, Invalid, Kind, NewMarker};

/// Reading stops at this many problems.
const PROBLEMS_MAX: usize = 50;
/// Past this many different notices, the rest are counted under one.
const NOTICES_MAX: usize = 100;
const NOTICE_LINES_MAX: usize = 10;
/// Notes can outgrow their file, as each shape of a feature gets a copy. They may take so many times
/// its size, within these bounds.
const TEXT_GROWTH_MAX: usize = 16;
const TEXT_BYTES: (usize, usize) = (4 << 20, 256 << 20);

/// All that a file holds, checked and with ids, before any of it is stored.
pub(crate) struct Batch<'a> {
    pub(crate) format: Format,
    /// Each item with its line.
    pub(crate) items: Vec<(usize, Item)>,
    pub(crate) notices: Vec<Notice>,
    problems: Vec<Problem>,
    /// The line on which each id stands.
    ids: BTreeMap<(Kind, String), usize>,
    /// How many items without an id have had the same content, by the first one's id.
    repeats: BTreeMap<String, usize>,
    /// Each field that was not kept, with the first line on which it stands.
    unkept: BTreeMap<String, usize>,
    label: Option<String>,
    /// How many more bytes of names and notes may be kept.
    room: usize,
    progress: &'a (dyn Fn(usize) + Sync),
}

impl<'a> Batch<'a> {
    /// Reads a file, and tells `progress` how many items it has so far.
    pub(crate) fn read(
        bytes: &[u8],
        options: &ImportOptions,
        progress: &'a (dyn Fn(usize) + Sync),
    ) -> Result<Self, ImportError> {
        let whole =
            |cause: Invalid| ImportError::Problems(vec![Problem { line: None, cause: cause.0 }]);
        let Decoded { text, guess } = Decoded::of(bytes, options.encoding).map_err(whole)?;
        let format = options.format.unwrap_or_else(|| Format::of(&text));
        let (items, notices, problems, ids, repeats, unkept, label) = Default::default();
        let room = (text.len() * TEXT_GROWTH_MAX).clamp(TEXT_BYTES.0, TEXT_BYTES.1);
        let mut batch =
            Self { format, items, notices, problems, ids, repeats, unkept, label, room, progress };
        if let Some((line, guess)) = guess {
            batch.notice(line, guess);
        }
        let fatal = format.read(&text, &mut batch).err();
        batch.problems.extend(fatal);
        if let Some(line) = batch.unkept.values().min().copied() {
            let names: Vec<_> = std::mem::take(&mut batch.unkept).into_keys().collect();
            batch.notice(line, format!("these were not kept: {}", names.join(", ")));
        }
        if batch.problems.is_empty() {
            Ok(batch)
        } else {
            Err(ImportError::Problems(batch.problems))
        }
    }

    /// Names the next features in problems, for a file that may be all on one line.
    pub(crate) fn label(&mut self, label: String) {
        self.label = Some(label);
    }

    /// Takes a feature, or what is wrong with it. An error means that reading should stop.
    pub(crate) fn add(
        &mut self,
        line: usize,
        feature: Result<Feature, Invalid>,
    ) -> Result<(), Problem> {
        if self.items.len() >= FEATURES_MAX {
            return Err(Problem::at(
                line,
                format!("a file may have at most {FEATURES_MAX} features"),
            ));
        }
        if let Err(cause) =
            feature.and_then(Reading::of).and_then(|reading| self.keep(line, reading))
        {
            let label = self.label.as_ref().map_or_else(String::new, |label| format!("{label}: "));
            self.problems.push(Problem::at(line, format!("{label}{cause}")));
        }
        (self.progress)(self.items.len());
        match self.problems.len() < PROBLEMS_MAX {
            true => Ok(()),
            false => Err(Problem::at(line, "the rest of the file was not checked")),
        }
    }

    /// Takes a feature that has any number of shapes, as one item for each.
    pub(crate) fn add_parts(
        &mut self,
        line: usize,
        shapes: Vec<Geometry>,
        fields: Fields,
    ) -> Result<(), Problem> {
        if shapes.len() <= 1 {
            return self.add(line, Ok(Feature { geometry: shapes.into_iter().next(), fields }));
        }
        self.notice(line, "a feature with several shapes became one item for each");
        for (index, shape) in shapes.into_iter().enumerate() {
            let mut fields = fields.clone();
            if let Some(id) = fields.take(super::names::ID) {
                fields.push("id", if index == 0 { id } else { derived_id(id.as_bytes(), index) });
            }
            self.add(line, Ok(Feature { geometry: Some(shape), fields }))?;
        }
        Ok(())
    }

    pub(crate) fn notice(&mut self, line: usize, message: impl Into<String>) {
        let find = |notices: &[Notice], message: &str| {
            notices.iter().position(|old| old.message == message)
        };
        let mut message = message.into();
        if self.notices.len() >= NOTICES_MAX && find(&self.notices, &message).is_none() {
            message = "there are more notices".into();
        }
        let index = find(&self.notices, &message).unwrap_or_else(|| {
            self.notices.push(Notice { message, count: 0, lines: Vec::new() });
            self.notices.len() - 1
        });
        let notice = &mut self.notices[index];
        notice.count += 1;
        if notice.lines.len() < NOTICE_LINES_MAX && notice.lines.last() != Some(&line) {
            notice.lines.push(line);
        }
    }

    fn keep(&mut self, line: usize, reading: Reading) -> Result<(), Invalid> {
        reading.notices.into_iter().for_each(|notice| self.notice(line, notice));
        for name in reading.unkept {
            let name = if self.unkept.len() < NOTICES_MAX { name } else { "others".into() };
            self.unkept.entry(name).or_insert(line);
        }
        let Some(item) = reading.item else { return Ok(()) };
        let Item::Marker(marker) = item else { return self.identify(line, item) };
        let parts = marker.geometry.clone().split();
        if parts.len() > 1 {
            self.notice(line, "a very long line became several markers");
        }
        for (index, geometry) in parts.into_iter().enumerate() {
            geometry.check()?;
            let id = marker
                .id
                .clone()
                .map(|id| if index == 0 { id } else { derived_id(id.as_bytes(), index) });
            let (name, note) = (marker.name.clone(), marker.note.clone());
            self.identify(line, Item::Marker(NewMarker { id, name, geometry, note }))?;
        }
        Ok(())
    }

    /// Gives an item with no id one that follows from its content, so that the same file gives the
    /// same ids on every node. Identical rows are counted: they are different people.
    fn identify(&mut self, line: usize, mut item: Item) -> Result<(), Invalid> {
        let room = self.room.checked_sub(item.text_bytes());
        self.room = room.ok_or_else(|| invalid!("its notes repeat too often to be stored"))?;
        let id = item.id().clone().unwrap_or_else(|| {
            let content = item.content();
            let repeats = self.repeats.entry(derived_id(&content, 0)).or_default();
            *repeats += 1;
            derived_id(&content, *repeats - 1)
        });
        if let Some(first) = self.ids.insert((item.kind(), id.clone()), line) {
            return Err(invalid!("the id {} is used on line {first} too", quote(&id)));
        }
        *item.id() = Some(id);
        self.items.push((line, item));
        Ok(())
    }
}

/// The compact id of the `index`th thing that `content` describes.
pub(crate) fn derived_id(content: &[u8], index: usize) -> String {
    let mut bytes = [0; 8];
    let mut hasher = blake3::Hasher::new_derive_key("muster rescue id v1");
    hasher.update(&(index as u64).to_be_bytes()).update(content).finalize_xof().fill(&mut bytes);
    key_from_bytes(bytes)
}
