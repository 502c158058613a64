use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;

use super::assembly::Assembly;
use super::layer::Layer;
use super::problems::Fault;
use super::{Problem, Problems, Profile};
use crate::plugin::Registry;

/// Begins the name of each environment variable that is a setting.
const VARIABLE_PREFIX: &str = "MUSTER__";
pub(super) const EXTENDS: &str = "extends";

/// Builds a [`Profile`] from layers, of which a later one overrides an earlier one.
///
/// Tables merge key by key, and any other value replaces the one beneath it. `extends = "NAME"`
/// puts a [built-in](Loader::built_in) profile beneath all layers. `enabled = false` drops a
/// transport. A change of `plugin` drops the options that earlier layers gave the old plugin.
#[derive(Clone, Default)]
pub struct Loader {
    built_in: BTreeMap<String, String>,
    layers: Vec<Layer>,
    unreadable: Vec<Problem>,
    nodes: Option<usize>,
    complete: bool,
}

impl Loader {
    /// Offers a profile that a layer can name in `extends`.
    #[must_use]
    pub fn built_in(mut self, name: &str, toml: &str) -> Self {
        self.built_in.insert(name.to_owned(), toml.to_owned());
        self
    }

    /// Adds a layer of TOML, which problems will call `origin`.
    #[must_use]
    pub fn text(self, origin: &str, toml: &str) -> Self {
        self.with(Layer::text(origin, toml))
    }

    /// Adds a TOML file, in any encoding that [`text::decode`](crate::text::decode) recognises.
    #[must_use]
    pub fn file(self, path: &Path) -> Self {
        self.with(Layer::file(path))
    }

    /// Adds each variable that is named like `MUSTER__SECTION__KEY`, and ignores the others.
    #[must_use]
    pub fn environment(self, variables: impl IntoIterator<Item = (OsString, OsString)>) -> Self {
        let variables: BTreeMap<_, _> = variables.into_iter().collect();
        variables.iter().fold(self, |loader, (name, value)| {
            let name = name.to_string_lossy();
            let Some(key) = name.strip_prefix(VARIABLE_PREFIX) else { return loader };
            loader.with(match value.to_str() {
                Some(value) => {
                    Layer::assignment(&name, &key.to_lowercase().replace("__", "."), value)
                }
                None => Err(vec![Problem::in_layer(&name, "is not UTF-8", "set it again")]),
            })
        })
    }

    /// Adds one `KEY=VALUE`. The value is read as TOML, or as text where the key takes text.
    #[must_use]
    pub fn set(self, assignment: &str) -> Self {
        let origin = format!("--set {assignment}");
        self.with(match assignment.split_once('=') {
            Some((key, value)) => Layer::assignment(&origin, key, value),
            None => Err(vec![Problem::in_layer(&origin, "has no value", "write KEY=VALUE")]),
        })
    }

    /// Says how many nodes will run the profile, for the checks that depend on it.
    #[must_use]
    pub fn nodes(mut self, nodes: usize) -> Self {
        self.nodes = Some(nodes);
        self
    }

    /// Requires every plugin that a node needs, as none will be handed to its builder.
    #[must_use]
    pub fn complete(mut self) -> Self {
        self.complete = true;
        self
    }

    /// Merges, parses and checks the layers.
    pub fn load(&self) -> Result<Profile, Problems> {
        let registry = Registry::linked().map_err(|duplicate| {
            Problems(vec![Problem::in_layer("plugins", duplicate, "rename or unlink one of them")])
        })?;
        self.load_from(&registry)
    }

    pub(super) fn load_from(&self, registry: &Registry) -> Result<Profile, Problems> {
        let mut problems = self.unreadable.clone();
        let mut layers = self.bases().unwrap_or_else(|unreadable| {
            problems.extend(unreadable);
            Vec::new()
        });
        layers.extend(self.layers.iter().cloned());
        // With a layer missing, each layer can still be faulted, but their sum cannot.
        let mut assembly = Assembly::new(registry, layers, problems.is_empty());
        assembly.read(self.complete, self.nodes);
        assembly.finish(problems)
    }

    fn with(mut self, layer: Result<Layer, Vec<Problem>>) -> Self {
        match layer {
            Ok(layer) => self.layers.push(layer),
            Err(problems) => self.unreadable.extend(problems),
        }
        self
    }

    /// The built-in profiles that the layers extend, lowest first.
    fn bases(&self) -> Result<Vec<Layer>, Vec<Problem>> {
        let mut bases = Vec::new();
        let mut heir = self.layers.iter().rfind(|layer| layer.table.contains_key(EXTENDS));
        while let Some(layer) = heir {
            let path = [EXTENDS.to_owned()];
            let refuse = |Fault { what, remedy, .. }| {
                vec![Problem { key: EXTENDS.into(), origin: layer.locate(&path), what, remedy }]
            };
            let value = &layer.table[EXTENDS];
            let name = value.as_str().map_or_else(|| value.to_string(), String::from);
            let Some(toml) = self.built_in.get(&name) else {
                let known: Vec<_> = self.built_in.keys().map(String::as_str).collect();
                return Err(refuse(Fault::unknown(&path, "built-in profile", &name, &known)));
            };
            if bases.len() == self.built_in.len() {
                return Err(refuse(Fault::new(&path, "the profile extends itself", "remove it")));
            }
            bases.insert(0, Layer::text(&format!("built-in {name}"), toml)?);
            heir = bases.first().filter(|base| base.table.contains_key(EXTENDS));
        }
        Ok(bases)
    }
}
