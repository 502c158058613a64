use std::sync::Arc;
use std::time::Duration;

use super::{AnyRule, Author, Edit, Refusal, Rule, Slots};
use crate::facts::{Change, Record};

/// A named field and its rule. Clones are cheap.
#[derive(Debug)]
pub struct Field<R> {
    name: Arc<str>,
    rule: Arc<R>,
}

impl<R: Rule> Field<R> {
    /// The field called `name`.
    pub fn new(name: &str, rule: R) -> Self {
        Self { name: name.into(), rule: Arc::new(rule) }
    }

    /// The field's value in `record` at the mesh time `now`.
    pub fn read(&self, record: &Record, now: Duration) -> Option<R::Value> {
        self.rule.read(&Slots { record: Some(record), field: &self.name, now })
    }

    /// An update of this field.
    pub fn update(&self, update: R::Update) -> Update {
        let rule = self.rule.clone();
        Update::new(self.name.clone(), move |edit| rule.update(edit, update))
    }

    /// The update that deletes this field's value.
    pub fn deletion(&self) -> Update {
        self.rule.clone().deletion(&self.name)
    }

    pub(crate) fn erased(&self) -> (String, Arc<dyn AnyRule>) {
        (self.name.to_string(), self.rule.clone())
    }
}

impl<R> Clone for Field<R> {
    fn clone(&self) -> Self {
        Self { name: self.name.clone(), rule: self.rule.clone() }
    }
}

/// An update of one field, of whatever rule.
#[must_use = "an update does nothing until it is written"]
pub struct Update {
    field: Arc<str>,
    edit: Editor,
}

type Editor = Box<dyn FnOnce(&mut Edit<'_>) -> Result<(), Refusal> + Send>;

impl Update {
    /// The name of the field.
    pub fn field(&self) -> &str {
        &self.field
    }

    /// Adds to `change` the writes with which `author` makes this update to `record`.
    pub fn add_to(
        self,
        change: Change,
        record: Option<&Record>,
        author: &Author,
    ) -> Result<Change, Refusal> {
        let mut edit = Edit::new(record, &self.field, author);
        (self.edit)(&mut edit)?;
        Ok(edit.add_to(change))
    }

    pub(super) fn new(
        field: Arc<str>,
        edit: impl FnOnce(&mut Edit<'_>) -> Result<(), Refusal> + Send + 'static,
    ) -> Self {
        Self { field, edit: Box::new(edit) }
    }
}
