//! Holds values against a schema. Unlike a parser, it goes on after the first fault.

use serde_json::Value as Json;
use toml::{Table, Value};

use super::layer::{Layer, lookup};
use super::problems::{Fault, below};
use super::schema::{Schema, Shape};

pub(super) struct Conformance<'a> {
    schema: &'a Schema,
    layers: &'a [Layer],
    /// A key that the kernel has taken out of the table, of which others may be misspellings.
    reserved: Vec<String>,
}

impl<'a> Conformance<'a> {
    pub(super) fn new(schema: &'a Schema, layers: &'a [Layer]) -> Self {
        Self { schema, layers, reserved: Vec::new() }
    }

    pub(super) fn reserve(&mut self, path: Vec<String>) {
        self.reserved = path;
    }

    /// Finds the faults in the config at `path`, and removes the keys that have them.
    pub(super) fn check(&self, value: &mut Value, path: &[String]) -> Vec<Fault> {
        self.value(self.schema.root(), value, path)
    }

    fn value(&self, shape: Shape<'_>, value: &mut Value, path: &[String]) -> Vec<Fault> {
        if let Some(choices) = shape.choices() {
            return choice(shape, &choices, value, path).into_iter().collect();
        }
        let alternatives = shape.alternatives();
        if !alternatives.is_empty() && shape.keys().is_empty() {
            let tries = alternatives.into_iter().filter(|shape| has_type(*shape, value));
            let tries = tries.map(|shape| self.value(shape, &mut value.clone(), path));
            return tries
                .min_by_key(Vec::len)
                .unwrap_or_else(|| vec![mistyped(shape, value, path)]);
        }
        if !has_type(shape, value) {
            let Some(typed) = self.typed(path).filter(|_| shape.types().contains(&"string")) else {
                return vec![mistyped(shape, value, path)];
            };
            *value = typed.into();
        }
        match value {
            Value::Table(table) if !shape.types().is_empty() => self.table(shape, table, path),
            Value::Array(items) => (items.iter_mut().enumerate())
                .flat_map(|(index, item)| self.value(shape.item(index), item, path))
                .collect(),
            Value::Integer(number) => range(shape, *number as f64, path).into_iter().collect(),
            Value::Float(number) => range(shape, *number, path).into_iter().collect(),
            _ => Vec::new(),
        }
    }

    fn table(&self, shape: Shape<'_>, table: &mut Table, path: &[String]) -> Vec<Fault> {
        let missing = shape.required().filter(|key| !table.contains_key(*key));
        let missing = missing.filter_map(|key| {
            let remedy = format!("add it: {}", shape.field(key)?.takes());
            Some(Fault::new(&below(path, key), "is missing", remedy))
        });
        let mut faults: Vec<_> = missing.collect();
        let mut known = shape.keys();
        known.extend(
            self.reserved.split_last().filter(|(_, at)| *at == path).map(|(key, _)| &**key),
        );
        table.retain(|key, value| {
            let path = below(path, key);
            let found = match shape.field(key) {
                Some(field) => self.value(field, value, &path),
                None => vec![Fault::unknown(&path, "key", key, &known)],
            };
            let sound = found.iter().all(|fault| fault.path != path);
            faults.extend(found);
            sound
        });
        faults
    }

    /// The text behind the value at `path`, if that came from a variable or an argument.
    fn typed(&self, path: &[String]) -> Option<&'a str> {
        self.layers.iter().rfind(|layer| lookup(&layer.table, path).is_some())?.typed(path)
    }
}

fn has_type(shape: Shape<'_>, value: &Value) -> bool {
    let is = |name: &&str| match value {
        Value::String(_) | Value::Datetime(_) => *name == "string",
        Value::Integer(_) => matches!(*name, "integer" | "number"),
        Value::Float(_) => *name == "number",
        Value::Boolean(_) => *name == "boolean",
        Value::Array(_) => *name == "array",
        Value::Table(_) => *name == "object",
    };
    let types = shape.types();
    types.is_empty() || types.iter().any(is)
}

fn mistyped(shape: Shape<'_>, value: &Value, path: &[String]) -> Fault {
    let unquoted = value.as_str().and_then(|text| text.to_lowercase().parse::<Value>().ok());
    let types = shape.types();
    let remedy = match unquoted.filter(|unquoted| !types.is_empty() && has_type(shape, unquoted)) {
        Some(unquoted) => format!("write {unquoted}, without quotes"),
        None if types == ["array"] => format!("write a list, such as [{value}]"),
        None if types == ["object"] => format!("write [{}], with its keys below", path.join(".")),
        None if types == ["string"] => {
            "write text in quotes; a time has a unit, as in \"5s\"".into()
        }
        None => format!("give it a value of this type: {}", shape.takes()),
    };
    Fault::new(path, format!("expected {}, found {value}", shape.takes()), remedy)
}

fn choice(shape: Shape<'_>, choices: &[&Json], value: &Value, path: &[String]) -> Option<Fault> {
    if serde_json::to_value(value).is_ok_and(|json| choices.contains(&&json)) {
        return None;
    }
    let names: Vec<_> = choices.iter().filter_map(|choice| choice.as_str()).collect();
    Some(match value.as_str() {
        Some(typed) if !names.is_empty() => Fault::unknown(path, "value", typed, &names),
        _ => Fault::new(path, format!("{value} is not allowed"), format!("use {}", shape.takes())),
    })
}

fn range(shape: Shape<'_>, number: f64, path: &[String]) -> Option<Fault> {
    let remedy = match shape.bounds() {
        (Some(least), Some(most)) if !(least..=most).contains(&number) => {
            format!("use a number from {least} to {most}")
        }
        (Some(least), _) if number < least => format!("use {least} or more"),
        (_, Some(most)) if number > most => format!("use {most} or less"),
        _ if !number.is_finite() => "use a finite number".to_owned(),
        _ => return None,
    };
    Some(Fault::new(path, format!("{number} is out of range"), remedy))
}
