//! What a config type's JSON schema says, in a profile's terms.

use serde::Serialize;
use serde_json::Value as Json;

/// How deep a listing follows tables, since a type can contain itself.
const DEPTH_MAX: usize = 4;

/// One option of a plugin or section.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Setting {
    /// Its dotted key within the table. `NAME` stands for a name of the user's choice.
    pub key: String,
    /// What it takes, in words.
    #[serde(rename = "type")]
    pub takes: String,
    /// Its value where no layer sets it.
    pub default: Option<Json>,
    /// Whether it must be set wherever the table around it is present.
    pub required: bool,
    /// Its documentation.
    pub description: String,
}

pub(crate) struct Schema(Json);

impl Schema {
    pub(crate) fn new(schema: schemars::Schema) -> Self {
        Self(schema.to_value())
    }

    pub(crate) fn summary(&self) -> String {
        let text = self.0["title"].as_str().filter(|title| title.contains(' '));
        let text = text.or(self.0["description"].as_str()).unwrap_or_default();
        one_line(text.split("\n\n").next().unwrap_or_default())
    }

    pub(crate) fn settings(&self) -> Vec<Setting> {
        let mut settings = Vec::new();
        self.root().list(&[], &mut settings);
        settings
    }

    pub(super) fn root(&self) -> Shape<'_> {
        Shape { root: &self.0, json: &self.0 }.resolved()
    }

    pub(super) fn has_key(&self, key: &str) -> bool {
        self.root().field(key).is_some()
    }

    /// How to mend the value under `keys`, which has the right type but was refused.
    pub(super) fn advice(&self, keys: &[String]) -> String {
        let key = keys.join(".");
        match self.settings().into_iter().find(|setting| setting.key == key) {
            Some(Setting { default: Some(default), .. }) => {
                format!("write it like the default, {default}, or remove it")
            }
            Some(setting) if !setting.description.is_empty() => {
                format!("correct it: {}", setting.description)
            }
            _ => "correct it; `muster plugins` describes each option".to_owned(),
        }
    }
}

/// The part of a schema that describes one value.
#[derive(Clone, Copy)]
pub(super) struct Shape<'a> {
    root: &'a Json,
    pub(super) json: &'a Json,
}

impl<'a> Shape<'a> {
    /// The shapes of which the value must have one. TOML has no null, so that is never one.
    pub(super) fn alternatives(self) -> Vec<Self> {
        let listed = ["oneOf", "anyOf"].into_iter().filter_map(|key| self.json[key].as_array());
        listed.flatten().filter(|json| json["type"] != "null").map(|json| self.at(json)).collect()
    }

    /// The only values allowed, where they can be listed.
    pub(super) fn choices(self) -> Option<Vec<&'a Json>> {
        if let Some(only) = self.json.get("const") {
            return Some(vec![only]);
        }
        if let Some(listed) = self.json["enum"].as_array() {
            return Some(listed.iter().filter(|choice| !choice.is_null()).collect());
        }
        let each: Option<Vec<_>> = self.alternatives().into_iter().map(Self::choices).collect();
        each.map(|each| each.concat()).filter(|all| !all.is_empty())
    }

    pub(super) fn types(self) -> Vec<&'a str> {
        let json = &self.json["type"];
        let listed = json.as_array().map_or(std::slice::from_ref(json), Vec::as_slice);
        listed.iter().filter_map(Json::as_str).filter(|name| *name != "null").collect()
    }

    pub(super) fn keys(self) -> Vec<&'a str> {
        self.json["properties"].as_object().into_iter().flatten().map(|(key, _)| &**key).collect()
    }

    pub(super) fn required(self) -> impl Iterator<Item = &'a str> {
        self.json["required"].as_array().into_iter().flatten().filter_map(Json::as_str)
    }

    /// The shape under `key`. A type that ignores unknown keys is not taken at its word.
    pub(super) fn field(self, key: &str) -> Option<Self> {
        let named = self.json["properties"].get(key).map(|json| self.at(json));
        let flattened = || self.alternatives().into_iter().find_map(|shape| shape.field(key));
        named.or_else(flattened).or_else(|| self.map_values())
    }

    pub(super) fn item(self, index: usize) -> Self {
        self.at(self.json["prefixItems"].get(index).unwrap_or(&self.json["items"]))
    }

    pub(super) fn bounds(self) -> (Option<f64>, Option<f64>) {
        (self.json["minimum"].as_f64(), self.json["maximum"].as_f64())
    }

    /// What the value may be, in words.
    pub(super) fn takes(self) -> String {
        self.words(DEPTH_MAX)
    }

    fn words(self, depth: usize) -> String {
        let word = |name| match name {
            "string" => "text".to_owned(),
            "integer" => "whole number".to_owned(),
            "boolean" => "true or false".to_owned(),
            "object" => "table".to_owned(),
            "array" if depth > 0 => format!("list ({})", self.item(0).words(depth - 1)),
            other => other.to_owned(),
        };
        let mut words: Vec<_> = match self.choices() {
            Some(choices) => choices.iter().map(ToString::to_string).collect(),
            None if self.types().is_empty() => {
                self.alternatives().into_iter().map(|shape| shape.words(depth)).collect()
            }
            None => self.types().into_iter().map(word).collect(),
        };
        words.dedup();
        if words.is_empty() { "any value".to_owned() } else { words.join(" or ") }
    }

    fn map_values(self) -> Option<Self> {
        let patterned = self.json["patternProperties"].as_object().and_then(|p| p.values().next());
        let any = self.json.get("additionalProperties").filter(|json| **json != false);
        any.or(patterned).map(|json| self.at(json))
    }

    fn list(self, path: &[&str], settings: &mut Vec<Setting>) {
        let named = self.json["properties"].as_object().into_iter().flatten();
        let named = named.map(|(key, json)| (key.as_str(), json, self.at(json)));
        for (key, json, shape) in named.chain(self.map_values().map(|v| ("NAME", v.json, v))) {
            let path = [path, &[key]].concat();
            let is_table = !shape.keys().is_empty() || shape.map_values().is_some();
            if is_table && path.len() < DEPTH_MAX {
                shape.list(&path, settings);
                continue;
            }
            let description = json["description"].as_str().or(shape.json["description"].as_str());
            settings.push(Setting {
                key: path.join("."),
                takes: shape.takes(),
                default: json.get("default").filter(|default| !default.is_null()).cloned(),
                required: self.required().any(|required| required == key),
                description: one_line(description.unwrap_or_default()),
            });
        }
    }

    fn at(self, json: &'a Json) -> Self {
        Self { json, ..self }.resolved()
    }

    /// Follows a reference, and looks through an `Option`.
    fn resolved(self) -> Self {
        let pointer = self.json["$ref"].as_str().and_then(|target| target.strip_prefix('#'));
        if let Some(json) = pointer.and_then(|pointer| self.root.pointer(pointer)) {
            return self.at(json);
        }
        match self.alternatives()[..] {
            [only] if self.keys().is_empty() => only,
            _ => self,
        }
    }
}

fn one_line(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}
