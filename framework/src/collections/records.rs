use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value};
use tokio::sync::broadcast::{self, error::RecvError};

use super::{CollectionError, CollectionsConfig, Declaration, restored};
use crate::Node;
use crate::facts::{Changed, Collection, NAME_BYTES_MAX, Receipt, Record, WriteError};
use crate::merge::{Author, Field, Refusal, Rule, Update};
use crate::plugin::StoreError;

/// Records taken from the facts at a time, while listing.
const BATCH: usize = 256;

/// The records of one declared collection on one node. Clones share them.
#[derive(Clone)]
pub struct Records {
    node: Node,
    declaration: Arc<Declaration>,
    collection: Collection,
}

impl Records {
    /// The collections that the node's profile declares, in order of name.
    pub fn declared(node: &Node) -> Vec<Self> {
        let config = node.profile().section::<CollectionsConfig>();
        config.declarations().map(|declaration| Self::new(node, declaration)).collect()
    }

    /// The collection's declaration.
    pub fn declaration(&self) -> &Declaration {
        &self.declaration
    }

    /// The record under `key`, if any of its fields has a value.
    pub fn get(&self, key: &str) -> Option<Row> {
        self.row(self.node.facts().record(&self.collection, key)?)
    }

    /// The records in order of key, from just after `after`.
    pub fn list(&self, after: Option<&str>) -> impl Iterator<Item = Row> {
        let batch = |after: Option<&str>| self.node.facts().list(&self.collection, after, BATCH);
        let batches = std::iter::successors(Some(batch(after)), move |previous| {
            Some(batch(Some(previous.get(BATCH - 1)?.key())))
        });
        batches.flatten().filter_map(|record| self.row(record))
    }

    /// How many records there are.
    pub fn count(&self) -> usize {
        // Only the rules that forbid pruning leave something behind when a record is deleted.
        match self.declaration.fields.values().any(|rule| rule.forbids_pruning()) {
            true => self.list(None).count(),
            false => self.node.facts().count(&self.collection),
        }
    }

    /// Makes all of the updates to one record, or none. Other fields keep their values.
    pub async fn update(
        &self,
        key: &str,
        updates: impl IntoIterator<Item = Update>,
    ) -> Result<Receipt, CollectionError> {
        if !(1..=NAME_BYTES_MAX).contains(&key.len()) {
            return Err(CollectionError::Key);
        }
        let updates: Vec<_> = updates.into_iter().collect();
        let mut fields = BTreeSet::new();
        for field in updates.iter().map(Update::field) {
            self.check_declared(field)?;
            if !fields.insert(field) {
                return Err(invalid(field, "it is updated twice".into()));
            }
        }
        // A caller that gave up halfway would free the lock while its write was still on the way
        // to the disk, and the next update would count from the total before it.
        let (records, key) = (self.clone(), key.to_owned());
        let task =
            self.node.context().tasks().spawn(async move { records.write(&key, updates).await });
        task.await.unwrap_or(Err(WriteError::Store(StoreError::Closed).into()))
    }

    /// Like [`Records::update`], with each field's update as JSON. Null deletes a field's value.
    pub async fn update_json(
        &self,
        key: &str,
        updates: Map<String, Value>,
    ) -> Result<Receipt, CollectionError> {
        let updates = updates.into_iter().map(|(field, update)| {
            self.check_declared(&field)?;
            let rule = self.declaration.fields[&field].clone();
            Ok(if update.is_null() {
                rule.deletion(&field)
            } else {
                rule.update_json(&field, update)
            })
        });
        let updates = updates.collect::<Result<Vec<_>, CollectionError>>()?;
        self.update(key, updates).await
    }

    /// Deletes all that this node has seen of a record. Concurrent updates survive, alone.
    pub async fn delete(&self, key: &str) -> Result<Receipt, CollectionError> {
        let fields = self.declaration.fields.keys().map(|field| (field.clone(), Value::Null));
        self.update_json(key, fields.collect()).await
    }

    /// Follows the records that change from now on, here or elsewhere.
    pub fn subscribe(&self) -> Subscription {
        Subscription { name: self.declaration.name.clone(), changes: self.node.facts().subscribe() }
    }

    pub(super) fn new(node: &Node, declaration: Declaration) -> Self {
        Self {
            node: node.clone(),
            collection: declaration.collection(),
            declaration: Arc::new(declaration),
        }
    }

    async fn write(&self, key: &str, updates: Vec<Update>) -> Result<Receipt, CollectionError> {
        let facts = self.node.facts();
        let _lock = facts.lock(&self.collection, key).await;
        let author = self.author().await.map_err(WriteError::Store)?;
        let record = facts.record(&self.collection, key);
        let change =
            updates.into_iter().try_fold(self.collection.change(key), |change, update| {
                let field = update.field().to_owned();
                let change = update.add_to(change, record.as_ref(), &author);
                change.map_err(|refusal| CollectionError::Refused { field, refusal })
            })?;
        Ok(facts.write(change).await?)
    }

    async fn author(&self) -> Result<Author, StoreError> {
        let restored = restored::token(&**self.node.store()).await?;
        let context = self.node.context();
        let certificate = context.credentials().certificate();
        Ok(Author {
            tier: certificate.subject().tier,
            nodes: context.roster().certificates().iter().map(|node| node.name().into()).collect(),
            restored,
            ..Author::new(self.node.facts().writer(), certificate.name(), context.clock().now())
        })
    }

    fn check_declared(&self, field: &str) -> Result<(), CollectionError> {
        let Declaration { name, fields, .. } = &*self.declaration;
        fields.contains_key(field).then_some(()).ok_or_else(|| {
            let known: Vec<_> = fields.keys().map(String::as_str).collect();
            invalid(field, format!("{name} has no such field, only {}", known.join(", ")))
        })
    }

    fn row(&self, record: Record) -> Option<Row> {
        let now = self.node.context().clock().now();
        let row = Row { record, declaration: self.declaration.clone(), now };
        let exists = row.values().next().is_some();
        exists.then_some(row)
    }
}

fn invalid(field: &str, cause: String) -> CollectionError {
    CollectionError::Refused { field: field.into(), refusal: Refusal::Invalid(cause) }
}

/// One record of a declared collection at one moment.
#[derive(Clone)]
pub struct Row {
    record: Record,
    declaration: Arc<Declaration>,
    now: Duration,
}

impl Row {
    /// The record's key.
    pub fn key(&self) -> &str {
        self.record.key()
    }

    /// One field's value.
    pub fn get<R: Rule>(&self, field: &Field<R>) -> Option<R::Value> {
        field.read(&self.record, self.now)
    }

    /// Every field that has a value.
    pub fn to_json(&self) -> Map<String, Value> {
        self.values().map(|(field, value)| (field.clone(), value)).collect()
    }

    /// The entries behind the values.
    pub fn record(&self) -> &Record {
        &self.record
    }

    fn values(&self) -> impl Iterator<Item = (&String, Value)> {
        let fields = self.declaration.fields.iter();
        fields
            .filter_map(|(name, rule)| Some((name, rule.read_json(&self.record, name, self.now)?)))
    }
}

/// The changes to one collection.
pub struct Subscription {
    name: String,
    changes: broadcast::Receiver<Changed>,
}

/// What a subscriber should read again.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Updated {
    /// The record under this key, which may have been deleted.
    Key(String),
    /// Everything, because changes came faster than they were taken.
    All,
}

impl Subscription {
    /// The next change, or `None` once the node is gone. Cancelling it loses nothing.
    pub async fn next(&mut self) -> Option<Updated> {
        loop {
            match self.changes.recv().await {
                Ok(changed) if changed.collection() != self.name => {}
                Ok(changed) => return Some(Updated::Key(changed.key().into())),
                Err(RecvError::Lagged(_)) => return Some(Updated::All),
                Err(RecvError::Closed) => return None,
            }
        }
    }
}
