//! Story lines about collections and documents. JSON in a line is written without spaces.

use std::collections::BTreeMap;

use muster::Node;
use muster::collections::{CollectionError, Records};
use muster::node::Ack;
use muster_storage::documents::{Documents, Edit};
use muster_testkit::story::{Nodes, Probe, Stage, Step, Vocabulary, Words};
use rand::RngExt;
use serde_json::{Map, Value, json};

pub(super) fn add(vocabulary: Vocabulary) -> Vocabulary {
    vocabulary
        .prepare(|_, cluster| cluster.app(Documents::new))
        .event(
            "update NODE COLLECTION/KEY/FIELD JSON [refused]",
            "Updates a field by its rule, or fails unless the rule refuses.",
            update,
        )
        .event(
            "sell NODE COLLECTION/KEY/FIELD MOST",
            "Spends a random amount of an escrow, if the node's quota allows.",
            sell,
        )
        .event("edit NODE DOCUMENT/PATH JSON", "Sets a place in a document.", edit)
        .event(
            "type NODE DOCUMENT/PATH TEXT [at INDEX] [delete COUNT]",
            "Types into a document's text, at its end unless told.",
            type_text,
        )
        .expectation("field COLLECTION/KEY/FIELD[/PATH] JSON", "It has this value, or null.", field)
        .expectation(
            "sales COLLECTION/KEY/FIELD",
            "The escrow has spent just what `sell` sold, and no quota is overdrawn.",
            sales,
        )
        .expectation(
            "document DOCUMENT/PATH JSON|has TEXT",
            "The nodes agree on the document, and this place has this value or holds this text.",
            document,
        )
}

/// What `sell` has sold of each escrow.
#[derive(Default)]
struct Sold(BTreeMap<Place, u64>);

/// A field of a record, and a JSON Pointer into its value.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    collection: String,
    key: String,
    field: String,
    pointer: String,
}

impl Place {
    fn read(words: &mut Words<'_>) -> Result<Self, String> {
        let word = words.word("COLLECTION/KEY/FIELD")?;
        let mut parts = word.split('/').map(String::from);
        let (Some(collection), Some(key), Some(field)) = (parts.next(), parts.next(), parts.next())
        else {
            return Err(format!("{word:?} is not COLLECTION/KEY/FIELD"));
        };
        Ok(Self { collection, key, field, pointer: parts.map(|part| format!("/{part}")).collect() })
    }

    fn records(&self, node: &Node) -> Result<Records, String> {
        let mut declared = Records::declared(node).into_iter();
        let found = declared.find(|records| records.declaration().name() == self.collection);
        found.ok_or_else(|| format!("the profile declares no collection {}", self.collection))
    }

    fn value(&self, stage: &Stage, number: usize) -> Result<Value, String> {
        let row = self.records(&stage.node(number)?)?.get(&self.key);
        let value = row.and_then(|row| row.to_json().remove(&self.field)).unwrap_or_default();
        Ok(value.pointer(&self.pointer).cloned().unwrap_or_default())
    }

    /// Makes the update, or returns the rule's refusal.
    async fn update(
        &self,
        stage: &Stage,
        node: &Nodes,
        update: Value,
    ) -> Result<Option<String>, String> {
        let (number, key) = (node.one(stage)?, self.key.clone());
        let (records, updates) =
            (self.records(&stage.node(number)?)?, Map::from_iter([(self.field.clone(), update)]));
        let write = |_| async move {
            match records.update_json(&key, updates).await {
                Err(refusal @ CollectionError::Refused { .. }) => Ok(Some(refusal.to_string())),
                outcome => outcome.map(|_| None),
            }
        };
        stage.call(number, write).await
    }
}

/// The next word as JSON, or else as a string.
fn value(words: &mut Words<'_>) -> Result<Value, String> {
    let word = words.word("a value")?;
    serde_json::from_str(&word).or_else(|error| match word.starts_with(['{', '[']) {
        true => Err(format!("{word} is not JSON without spaces: {error}")),
        false => Ok(word.into()),
    })
}

fn expect(found: &Value, wanted: &Value) -> Result<(), String> {
    if found == wanted { Ok(()) } else { Err(format!("has {found}")) }
}

fn update(words: &mut Words<'_>) -> Result<Step, String> {
    let (node, place, update) = (words.nodes()?, Place::read(words)?, value(words)?);
    let refused = words.keyword("refused");
    Ok(Step::new(move |stage| async move {
        match (place.update(&stage, &node, update).await?, refused) {
            (Some(refusal), false) => Err(refusal),
            (None, true) => Err("the update was not refused".into()),
            _ => Ok(()),
        }
    }))
}

fn sell(words: &mut Words<'_>) -> Result<Step, String> {
    let (node, place) = (words.nodes()?, Place::read(words)?);
    let most: std::num::NonZeroU32 = words.parse("an amount")?;
    Ok(Step::new(move |stage| async move {
        let amount = stage.with_rng(|rng| rng.random_range(1..=u64::from(most.get())));
        if place.update(&stage, &node, json!({ "spend": amount })).await?.is_none() {
            stage.remember(|Sold(sold)| *sold.entry(place).or_default() += amount);
        }
        Ok(())
    }))
}

fn field(words: &mut Words<'_>) -> Result<Probe, String> {
    let (place, wanted) = (Place::read(words)?, value(words)?);
    Ok(Probe::each(move |stage, number| expect(&place.value(stage, number)?, &wanted)))
}

fn sales(words: &mut Words<'_>) -> Result<Probe, String> {
    let place = Place::read(words)?;
    Ok(Probe::each(move |stage, number| {
        let (stock, sold) =
            (place.value(stage, number)?, stage.remember(|Sold(sold)| sold.get(&place).copied()));
        let mut quotas = stock["quotas"].as_object().into_iter().flat_map(Map::values);
        match stock["spent"] == sold.unwrap_or(0) && quotas.all(Value::is_u64) {
            true => Ok(()),
            false => Err(format!("has {stock} after sales of {}", sold.unwrap_or(0))),
        }
    }))
}

/// A document's id and a JSON Pointer into it.
fn document_path(words: &mut Words<'_>) -> Result<(String, String), String> {
    let mut id = words.word("DOCUMENT/PATH")?;
    let path = id.split_off(id.find('/').unwrap_or(id.len()));
    Ok((id, path))
}

fn edit_step(node: Nodes, id: String, edit: Edit) -> Result<Step, String> {
    Ok(Step::new(move |stage| async move {
        let number = node.one(&stage)?;
        let write = |_| {
            let documents: Documents = stage.cluster().app(number);
            async move { documents.edit(&id, None, vec![edit]).await }
        };
        stage.write(number, Ack::Local, write).await
    }))
}

fn edit(words: &mut Words<'_>) -> Result<Step, String> {
    let (node, (id, path), value) = (words.nodes()?, document_path(words)?, value(words)?);
    edit_step(node, id, Edit::Set { path, value })
}

fn type_text(words: &mut Words<'_>) -> Result<Step, String> {
    let (node, (id, path), insert) = (words.nodes()?, document_path(words)?, words.word("a text")?);
    let at = words.clause("at", |words| words.parse("an index"))?;
    let delete = words.clause("delete", |words| words.parse("a count"))?.unwrap_or(0);
    edit_step(node, id, Edit::Splice { path, at, delete, insert })
}

fn document(words: &mut Words<'_>) -> Result<Probe, String> {
    let ((id, path), holds) = (document_path(words)?, words.keyword("has"));
    let wanted = if holds { words.word("a text")?.into() } else { value(words)? };
    Ok(Probe::new(move |stage, nodes| {
        let mut agreed = None;
        for &number in nodes {
            let documents: Documents = stage.cluster().app(number);
            // A read waits only while an edit is on its way to the disk.
            let read =
                futures::FutureExt::now_or_never(documents.get(&id)).and_then(Result::ok).flatten();
            let content = read.ok_or_else(|| format!("n{number} cannot show {id}"))?.content;
            let found = content.pointer(&path).unwrap_or(&Value::Null);
            if !(holds
                && found
                    .as_str()
                    .zip(wanted.as_str())
                    .is_some_and(|(text, part)| text.contains(part)))
            {
                expect(found, &wanted).map_err(|amiss| format!("n{number} {amiss}"))?;
            }
            if *agreed.get_or_insert_with(|| content.clone()) != content {
                return Err(format!("n{} and n{number} differ", nodes[0]));
            }
        }
        Ok(())
    }))
}
