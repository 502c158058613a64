//! The collections that the profile declares.

use std::collections::BTreeMap;

use muster::Priority;
use muster::collections::{CollectionError, Records, Row};
use muster::merge::Refusal;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::{
    Acked, ApiError, ApiResult, App, Cause, Event, Json, List, Paging, Path, Query, Routes, State,
    StatusCode, Wanted,
};

const RECORD: &str = "/v1/collections/{name}/{key}";

pub(super) fn routes() -> Routes {
    Routes::default()
        .get("/v1/collections", "Lists the collections that the profile declares.", declarations)
        .get("/v1/collections/{name}", "Lists a collection's records.", list)
        .get(RECORD, "Shows a record's merged value.", show)
        .patch(RECORD, "Updates the named fields, each by its rule. Null deletes a value.", update)
        .put(RECORD, "The same as PATCH: fields that are not named keep their values.", update)
        .delete(RECORD, "Deletes all that this node has seen of a record.", delete)
}

/// What `/v1/events` says about `cause`, if it concerns these routes.
pub(super) fn event(app: &App, cause: &Cause) -> Option<Event> {
    let Cause::Fact { collection, key } = cause else { return None };
    let records = app.collections.iter().find(|it| it.declaration().name() == collection)?;
    Some(match records.get(key) {
        Some(row) => Event::new("record", &RecordView::new(app, records, &row)),
        None => {
            Event::new("record", &json!({ "collection": collection, "key": key, "removed": true }))
        }
    })
}

/// A collection as the profile declares it.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Collection")]
struct Declared {
    name: String,
    priority: Priority,
    /// Each field's rule, with any options.
    fields: BTreeMap<String, String>,
}

/// A record of a collection.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Record")]
struct RecordView {
    collection: String,
    key: String,
    /// Each field that has a value, as its rule shows it.
    fields: Map<String, Value>,
    /// Whether another node is known to hold all that this node wrote to it.
    has_left_node: bool,
}

impl RecordView {
    fn new(app: &App, records: &Records, row: &Row) -> Self {
        Self {
            collection: records.declaration().name().into(),
            key: row.key().into(),
            fields: row.to_json(),
            has_left_node: app.node.facts().has_left(row.record()),
        }
    }

    /// The record after a write, which may have left it with no value.
    fn written(app: &App, records: &Records, key: String) -> Self {
        let collection = records.declaration().name().into();
        let empty = Self { collection, key, fields: Map::new(), has_left_node: false };
        records.get(&empty.key).map_or(empty, |row| Self::new(app, records, &row))
    }
}

async fn declarations(State(app): State<App>, Query(paging): Query<Paging>) -> List<Declared> {
    let declared = app.collections.iter().map(Records::declaration).map(|it| Declared {
        name: it.name().into(),
        priority: it.priority(),
        fields: it.rules(),
    });
    paging.page(app.collections.len(), declared, |it| it.name.clone())
}

async fn list(
    State(app): State<App>,
    Path(name): Path<String>,
    Query(paging): Query<Paging>,
) -> ApiResult<List<RecordView>> {
    let records = find(&app, &name)?;
    let views = records.list(paging.after()).map(|row| RecordView::new(&app, records, &row));
    Ok(paging.page(records.count(), views, |view| view.key.clone()))
}

async fn show(
    State(app): State<App>,
    Path((name, key)): Path<(String, String)>,
) -> ApiResult<Json<RecordView>> {
    let records = find(&app, &name)?;
    Ok(Json(RecordView::new(&app, records, &row(records, &key)?)))
}

async fn update(
    State(app): State<App>,
    Path((name, key)): Path<(String, String)>,
    Query(wanted): Query<Wanted>,
    Json(updates): Json<Map<String, Value>>,
) -> ApiResult<Acked<RecordView>> {
    let records = find(&app, &name)?;
    if updates.is_empty() {
        return Err(ApiError::invalid("the body names no field"));
    }
    let receipt = records.update_json(&key, updates).await?;
    Ok(wanted.reach(&app, &receipt, RecordView::written(&app, records, key)).await)
}

async fn delete(
    State(app): State<App>,
    Path((name, key)): Path<(String, String)>,
    Query(wanted): Query<Wanted>,
) -> ApiResult<Acked<RecordView>> {
    let records = find(&app, &name)?;
    row(records, &key)?;
    let receipt = records.delete(&key).await?;
    Ok(wanted.reach(&app, &receipt, RecordView::written(&app, records, key)).await)
}

fn find<'a>(app: &'a App, name: &str) -> ApiResult<&'a Records> {
    app.collections.iter().find(|it| it.declaration().name() == name).ok_or_else(|| {
        ApiError::not_found(format!(
            "the profile declares no collection {name:?} under [collections]"
        ))
    })
}

fn row(records: &Records, key: &str) -> ApiResult<Row> {
    let name = records.declaration().name();
    records.get(key).ok_or_else(|| ApiError::not_found(format!("{name} has no record {key:?}")))
}

impl From<CollectionError> for ApiError {
    fn from(error: CollectionError) -> Self {
        match &error {
            CollectionError::Write(error) => error.clone().into(),
            CollectionError::Refused { field, refusal: Refusal::Conflict(_) } => {
                Self::new(StatusCode::CONFLICT, "refused", &error).with("field", field)
            }
            _ => Self::invalid(error),
        }
    }
}
