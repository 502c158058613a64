use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use muster::facts::{Change, Collection, Facts, Receipt, Record, generate_key};
use muster::runtime::Rng;
use muster::{Context, Node};
use parking_lot::Mutex;

use crate::survivors::{Groups, Neighbours};
use crate::{Error, Invalid, Kind, Progress, nodes, sensor, tak, text, zones};

/// The rescue application on one node. Clones share it.
#[derive(Clone)]
pub struct Rescue(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) node: Node,
    pub(crate) context: Context,
    pub(crate) groups: Mutex<Groups>,
    pub(crate) neighbours: Mutex<Neighbours>,
    pub(crate) importing: tokio::sync::Mutex<()>,
    pub(crate) progress: Mutex<Progress>,
    rng: Mutex<Rng>,
}

/// A write that is on this node's disk.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Written {
    /// The id of what was written.
    pub id: String,
    /// What to give [`Node::acknowledge`], to wait for the write to get further.
    pub receipt: Receipt,
}

impl Rescue {
    /// Starts the application, which stops with the node. It assigns zones whenever this node
    /// leads, and runs the TAK endpoint and the sensor bridge where the profile asks for them.
    pub fn start(node: &Node) -> Self {
        let context = node.context().child("rescue");
        let rescue = Self(Arc::new(Shared {
            node: node.clone(),
            groups: Mutex::new(Groups::new(node.facts())),
            neighbours: Mutex::new(Neighbours::new(node.facts())),
            importing: Default::default(),
            progress: Mutex::default(),
            rng: Mutex::new(context.rng()),
            context,
        }));
        rescue.context().spawn(zones::assign(rescue.clone()));
        rescue.context().spawn(tak::serve(rescue.clone()));
        rescue.context().spawn(sensor::poll(rescue.clone()));
        nodes::witness(&rescue);
        rescue
    }

    /// The node on which the application runs.
    pub fn node(&self) -> &Node {
        &self.0.node
    }

    pub(crate) fn facts(&self) -> &Facts {
        self.node().facts()
    }

    pub(crate) fn context(&self) -> &Context {
        &self.0.context
    }

    pub(crate) fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.context().clock().now()
    }

    /// Where a file that the profile names is: a relative path starts at the node's folder.
    pub(crate) fn locate(&self, path: &Path) -> PathBuf {
        let folder = self.context().data_dir().and_then(Path::parent);
        folder.map_or_else(|| path.to_owned(), |folder| folder.join(path))
    }

    pub(crate) fn id_or_new(&self, id: Option<&str>) -> Result<String, Invalid> {
        match id {
            Some(id) => text::check_id(id).map(|()| id.to_owned()),
            None => Ok(generate_key(&mut *self.0.rng.lock())),
        }
    }

    /// Reads a record and writes what `edit` makes of it, with no other edit in between.
    pub(crate) async fn edit(
        &self,
        collection: &Collection,
        id: &str,
        edit: impl FnOnce(Option<&Record>) -> Result<Vec<Change>, Error>,
    ) -> Result<Written, Error> {
        let facts = self.facts();
        let _lock = facts.lock(collection, id).await;
        let before = facts.record(collection, id);
        let changes = edit(before.as_ref())?;
        let receipt = match before.filter(|_| changes.iter().all(Change::is_empty)) {
            // Whoever repeats a write waits for what the first one wrote.
            Some(record) => facts.receipt(&record),
            None => facts.write_all(changes).await?,
        };
        Ok(Written { id: id.to_owned(), receipt })
    }

    /// Empties every slot of a record.
    pub(crate) async fn remove(
        &self,
        kind: Kind,
        collection: &Collection,
        id: &str,
    ) -> Result<Written, Error> {
        self.edit(collection, id, |record| {
            let record = record.filter(|record| !record.is_empty());
            let slots = record.ok_or_else(|| Error::not_found(kind, id))?.slots("");
            Ok(vec![slots.into_keys().fold(collection.change(id), Change::clear)])
        })
        .await
    }
}
