//! Writes JSON into a document, touching only what differs.
//!
//! When two actors each make an object under one key, Automerge shows one and hides the other
//! with all that is in it. So an object under a key is made by a change of its own, whose every
//! byte follows from the parent, the key and the kind. Nodes that make it while apart make the
//! same change, and what they put into the object merges.

use automerge::transaction::Transactable;
use automerge::{
    ActorId, AutoCommit, AutomergeError, ObjId, ObjType, Prop, ROOT, ReadDoc, ScalarValue,
};
use serde_json::Value;

use super::view;

/// The deepest nesting of objects.
pub(super) const DEPTH_MAX: usize = 32;
/// The most objects under keys that one write makes. Each costs a change.
const OBJECTS_MAX: usize = 1000;
const TEXT: &str = "$text";

/// Why an edit cannot be made.
pub(super) struct Fault(pub(super) String);

/// A copy of a document that is being edited.
pub(super) struct Draft<'a> {
    pub(super) document: &'a mut AutoCommit,
    objects_made: usize,
}

/// An object in a draft.
pub(super) struct Place {
    pub(super) id: ObjId,
    depth: usize,
    /// Whether it is within a list item that is being made, which no other node can be editing.
    private: bool,
}

impl Place {
    pub(super) fn root() -> Self {
        Self { id: ROOT, depth: 0, private: false }
    }

    pub(super) fn child(&self, id: ObjId) -> Result<Self, Fault> {
        let child = Self { id, depth: self.depth + 1, private: self.private };
        if child.depth > DEPTH_MAX { Err(Fault::too_deep()) } else { Ok(child) }
    }
}

impl<'a> Draft<'a> {
    pub(super) fn new(document: &'a mut AutoCommit) -> Self {
        Self { document, objects_made: 0 }
    }

    /// Gives a key, or an index that exists, this value.
    pub(super) fn set(&mut self, parent: &Place, prop: Prop, value: &Value) -> Result<(), Fault> {
        let present = self.document.get(&parent.id, prop.clone())?;
        let present = present.and_then(|(value, id)| Some((value.to_objtype()?, id)));
        let child = match (present, kind(value)) {
            (Some((ObjType::Text, id)), _) if value.is_string() => parent.child(id)?,
            (Some((present, id)), Some(kind)) if present == kind => parent.child(id)?,
            (_, Some(kind)) => self.make(parent, prop, kind)?,
            (_, None) => return Ok(self.document.put(&parent.id, prop, scalar(value))?),
        };
        self.fill(&child, value)
    }

    pub(super) fn insert(
        &mut self,
        list: &Place,
        index: usize,
        value: &Value,
    ) -> Result<(), Fault> {
        let Some(kind) = kind(value) else {
            return Ok(self.document.insert(&list.id, index, scalar(value))?);
        };
        let child = list.child(self.document.insert_object(&list.id, index, kind)?)?;
        self.fill(&Place { private: true, ..child }, value)
    }

    /// Gives an object the content of `value`, which is of its kind unless the object is the root.
    pub(super) fn fill(&mut self, place: &Place, value: &Value) -> Result<(), Fault> {
        match (value, text(value).or(value.as_str())) {
            (_, Some(text)) if place.id != ROOT => {
                Ok(self.document.update_text(&place.id, text)?)
            }
            (Value::Array(items), _) if place.id != ROOT => self.fill_list(place, items),
            (Value::Object(map), None) => {
                let gone: Vec<_> =
                    self.document.keys(&place.id).filter(|key| !map.contains_key(key)).collect();
                gone.into_iter().try_for_each(|key| self.document.delete(&place.id, key))?;
                map.iter().try_for_each(|(key, value)| self.set(place, key.into(), value))
            }
            _ => Err("a document is a JSON object".into()),
        }
    }

    /// Puts an empty object in place of whatever is there.
    pub(super) fn make(
        &mut self,
        parent: &Place,
        prop: Prop,
        kind: ObjType,
    ) -> Result<Place, Fault> {
        let (Prop::Map(key), false) = (&prop, parent.private) else {
            let child = parent.child(self.document.put_object(&parent.id, prop, kind)?)?;
            return Ok(Place { private: true, ..child });
        };
        self.objects_made += 1;
        if self.objects_made > OBJECTS_MAX {
            return Err(Fault(format!("one write may make at most {OBJECTS_MAX} objects")));
        }
        if self.document.get(&parent.id, key)?.is_some() {
            self.document.delete(&parent.id, key)?;
        }
        self.document.commit();
        // The change that made the parent is all that two nodes are sure to share.
        let origin = match self.document.hash_for_opid(&parent.id).filter(|_| parent.id != ROOT) {
            Some(hash) => self.document.fork_at(&[hash])?,
            None => AutoCommit::new(),
        };
        // An object that was deleted stays so, and the next to take its place is made alike.
        let mut generation = 0_u64;
        loop {
            let name = format!("{} {kind} {generation} {key}", parent.id);
            let actor = ActorId::from(
                &blake3::derive_key("muster document object v1", name.as_bytes())[..12],
            );
            let mut maker = origin.clone().with_actor(actor);
            maker.put_object(&parent.id, key, kind)?;
            let change = maker.get_last_local_change().ok_or("no change was made")?;
            if self.document.get_change_meta_by_hash(&change.hash()).is_none() {
                self.document.apply_changes([change])?;
                return parent
                    .child(self.document.get(&parent.id, key)?.ok_or("no object was made")?.1);
            }
            generation += 1;
        }
    }

    /// Leaves alone the items that match at both ends, so that others' edits to them stand.
    fn fill_list(&mut self, list: &Place, new: &[Value]) -> Result<(), Fault> {
        let old = view::content(self.document, &list.id);
        let old = old.as_array().map_or(&[][..], Vec::as_slice);
        let start = old.iter().zip(new).take_while(|(old, new)| old == new).count();
        let (old, new) = (&old[start..], &new[start..]);
        let end =
            old.iter().rev().zip(new.iter().rev()).take_while(|(old, new)| old == new).count();
        let (replaced, new) = (old.len() - end, &new[..new.len() - end]);
        for (offset, value) in new.iter().enumerate() {
            match offset < replaced {
                true => self.set(list, (start + offset).into(), value)?,
                false => self.insert(list, start + offset, value)?,
            }
        }
        Ok((new.len()..replaced)
            .try_for_each(|_| self.document.delete(&list.id, start + new.len()))?)
    }
}

impl Fault {
    pub(super) fn too_deep() -> Self {
        Self(format!("a document may be nested at most {DEPTH_MAX} deep"))
    }
}

impl From<&str> for Fault {
    fn from(cause: &str) -> Self {
        Self(cause.into())
    }
}

impl From<AutomergeError> for Fault {
    fn from(error: AutomergeError) -> Self {
        Self(error.to_string())
    }
}

fn text(value: &Value) -> Option<&str> {
    value.as_object().filter(|map| map.len() == 1)?.get(TEXT)?.as_str()
}

fn kind(value: &Value) -> Option<ObjType> {
    match value {
        _ if text(value).is_some() => Some(ObjType::Text),
        Value::Object(_) => Some(ObjType::Map),
        Value::Array(_) => Some(ObjType::List),
        _ => None,
    }
}

fn scalar(value: &Value) -> ScalarValue {
    match value {
        Value::Bool(flag) => (*flag).into(),
        Value::String(string) => string.as_str().into(),
        Value::Number(number) => (number.as_i64().map(ScalarValue::Int))
            .or_else(|| number.as_u64().map(ScalarValue::Uint))
            .or_else(|| number.as_f64().map(ScalarValue::F64))
            .unwrap_or(ScalarValue::Null),
        _ => ScalarValue::Null,
    }
}
