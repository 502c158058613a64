//! Edits, and the paths that they name.

use automerge::transaction::Transactable;
use automerge::{ObjId, ObjType, Prop, ROOT, ReadDoc};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::DocumentError;
use super::draft::{DEPTH_MAX, Draft, Fault, Place};

/// One change to a document. A path is a JSON Pointer, such as `/tasks/0/done`.
///
/// In a value, `{"$text": "..."}` makes text that merges character by character. Any other string
/// is replaced whole, so that "open" and "closed" never merge into a word that nobody wrote.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(tag = "op", rename_all = "lowercase", deny_unknown_fields)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Edit {
    /// Gives `path` this value, changing only what differs. It makes any missing objects above.
    Set { path: String, value: Value },
    /// Removes the key or the list item at `path`.
    Remove { path: String },
    /// Puts an item into a list, before the index that ends `path`. A last part `-` appends, and
    /// makes the list if it is missing.
    Insert { path: String, value: Value },
    /// In the text at `path`, made if it is missing, deletes `delete` characters (Unicode code
    /// points) from `at` and inserts `insert` there. Without `at` it appends.
    Splice {
        path: String,
        at: Option<usize>,
        #[serde(default)]
        delete: usize,
        #[serde(default)]
        insert: String,
    },
}

impl Edit {
    pub(super) fn apply(self, draft: &mut Draft<'_>) -> Result<(), DocumentError> {
        let (Self::Set { path, .. }
        | Self::Remove { path }
        | Self::Insert { path, .. }
        | Self::Splice { path, .. }) = &self;
        self.make(path, draft)
            .map_err(|Fault(cause)| DocumentError::Edit { path: path.clone(), cause })
    }

    fn make(&self, path: &str, draft: &mut Draft<'_>) -> Result<(), Fault> {
        let parts = parse(path)?;
        let Some((last, above)) = parts.split_last() else {
            return match self {
                Self::Set { value, .. } => draft.fill(&Place::root(), value),
                _ => Err("the whole document can only be set".into()),
            };
        };
        let kind = if matches!(self, Self::Insert { .. }) { ObjType::List } else { ObjType::Map };
        let parent = descend(draft, above, kind, !matches!(self, Self::Remove { .. }))?;
        match self {
            Self::Set { value, .. } => draft.set(&parent, prop(draft, &parent.id, last)?, value),
            Self::Remove { .. } => {
                let prop = prop(draft, &parent.id, last)?;
                draft
                    .document
                    .get(&parent.id, prop.clone())?
                    .ok_or("there is nothing to remove")?;
                Ok(draft.document.delete(&parent.id, prop)?)
            }
            Self::Insert { value, .. } => {
                if draft.document.object_type(&parent.id)? != ObjType::List {
                    return Err("only a list takes insertions".into());
                }
                let length = draft.document.length(&parent.id);
                let index = if last == "-" { length } else { index(last, length + 1)? };
                draft.insert(&parent, index, value)
            }
            Self::Splice { at, delete, insert, .. } => {
                let text = step(draft, &parent, last, ObjType::Text, true)?.id;
                if draft.document.object_type(&text)? != ObjType::Text {
                    return Err("it is not text".into());
                }
                let length = draft.document.length(&text);
                let at = at.unwrap_or(length);
                if at.saturating_add(*delete) > length {
                    return Err(Fault(format!("the text has only {length} characters")));
                }
                Ok(draft.document.splice_text(&text, at, *delete as isize, insert)?)
            }
        }
    }
}

/// The map or list at `parts`. If `make`, missing ones are made, the last as a `kind`.
fn descend(
    draft: &mut Draft<'_>,
    parts: &[String],
    kind: ObjType,
    make: bool,
) -> Result<Place, Fault> {
    parts.iter().enumerate().try_fold(Place::root(), |parent, (depth, part)| {
        step(draft, &parent, part, if depth + 1 == parts.len() { kind } else { ObjType::Map }, make)
    })
}

fn step(
    draft: &mut Draft<'_>,
    parent: &Place,
    part: &str,
    kind: ObjType,
    make: bool,
) -> Result<Place, Fault> {
    let prop = prop(draft, &parent.id, part)?;
    match draft.document.get(&parent.id, prop.clone())? {
        Some((value, id)) if value.is_object() => parent.child(id),
        Some(_) => Err(Fault(format!(
            "{part:?} is a plain value; set it to an object, a list or {{\"$text\": ...}} first"
        ))),
        None if make => draft.make(parent, prop, kind),
        None => Err(Fault(format!("there is no {part:?}"))),
    }
}

fn prop(draft: &Draft<'_>, parent: &ObjId, part: &str) -> Result<Prop, Fault> {
    match if *parent == ROOT { ObjType::Map } else { draft.document.object_type(parent)? } {
        ObjType::Map | ObjType::Table => Ok(part.into()),
        ObjType::List => Ok(index(part, draft.document.length(parent))?.into()),
        ObjType::Text => Err("text has no parts; use splice".into()),
    }
}

fn index(part: &str, end: usize) -> Result<usize, Fault> {
    let index = part.parse().ok().filter(|index| *index < end);
    index.ok_or_else(|| Fault(format!("{part:?} is not an index below {end}")))
}

fn parse(path: &str) -> Result<Vec<String>, Fault> {
    let mut parts = path.split('/').take(DEPTH_MAX + 2);
    if parts.next() != Some("") {
        return Err("a path starts with /".into());
    }
    let parts: Vec<_> = parts.map(|part| part.replace("~1", "/").replace("~0", "~")).collect();
    if parts.len() > DEPTH_MAX { Err(Fault::too_deep()) } else { Ok(parts) }
}
