//! A document as JSON.

use automerge::{AutoCommit, ObjId, ObjType, Prop, ROOT, ReadDoc};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};

use super::draft::DEPTH_MAX;

/// A document at one moment.
#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Document {
    /// The content. Text shows as strings.
    pub content: Value,
    /// Names this version, as the base of a later edit.
    pub heads: Vec<String>,
    /// The places that were set to different values at once. Setting one again settles it.
    pub conflicts: Vec<Conflict>,
}

/// A value that is hidden by another, which was set without seeing it.
#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Conflict {
    /// The place, as a JSON Pointer.
    pub path: String,
    /// The value that the content does not show.
    pub hidden: Value,
}

impl Document {
    pub(super) fn of(document: &mut AutoCommit) -> Self {
        let heads = document.get_heads().iter().map(ToString::to_string).collect();
        let mut reader = Reader { document, conflicts: Vec::new() };
        Self { content: reader.object(&ROOT, "", 0), heads, conflicts: reader.conflicts }
    }
}

pub(super) fn content(document: &AutoCommit, object: &ObjId) -> Value {
    Reader { document, conflicts: Vec::new() }.object(object, "", 0)
}

struct Reader<'a> {
    document: &'a AutoCommit,
    conflicts: Vec<Conflict>,
}

impl Reader<'_> {
    fn object(&mut self, id: &ObjId, path: &str, depth: usize) -> Value {
        let document = self.document;
        match document.object_type(id) {
            // Only a peer that ignores the limit can have made it, and it could exhaust the stack.
            _ if depth > DEPTH_MAX => Value::Null,
            Ok(ObjType::Text) => document.text(id).unwrap_or_default().into(),
            Ok(ObjType::List) => (0..document.length(id))
                .map(|index| self.member(id, index.into(), &format!("{path}/{index}"), depth))
                .collect(),
            _ => (document.keys(id).map(|key| {
                let path = format!("{path}/{}", key.replace('~', "~0").replace('/', "~1"));
                let value = self.member(id, key.as_str().into(), &path, depth);
                (key, value)
            }))
            .collect(),
        }
    }

    fn member(&mut self, parent: &ObjId, prop: Prop, path: &str, depth: usize) -> Value {
        let values = self.document.get_all(parent, prop).unwrap_or_default();
        let mut values: Vec<_> = (values.into_iter())
            .map(|(value, id)| match value.as_scalar() {
                Some(scalar) => json!(scalar),
                None => self.object(&id, path, depth + 1),
            })
            .collect();
        let shown = values.pop().unwrap_or_default();
        let hidden = values.into_iter().filter(|value| *value != shown);
        self.conflicts.extend(hidden.map(|hidden| Conflict { path: path.into(), hidden }));
        shown
    }
}
