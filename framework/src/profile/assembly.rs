//! From layers to configs.

use std::sync::Arc;

use config::{Config, File, FileFormat};
use serde_path_to_error::Segment;
use toml::{Table, Value};

use super::conform::Conformance;
use super::layer::{Layer, lookup};
use super::loader::EXTENDS;
use super::problems::{Fault, below};
use super::{Problem, Problems, Profile, Review};
use crate::plugin::{Kind, ParseError, Parser, Registration, Registry};

const PLUGIN: &str = "plugin";
const ENABLED: &str = "enabled";

/// A profile in the making. It goes on after a fault, so that one run finds them all.
pub(super) struct Assembly<'a> {
    registry: &'a Registry,
    layers: Vec<Layer>,
    has_all_layers: bool,
    profile: Profile,
    faults: Vec<Fault>,
}

impl<'a> Assembly<'a> {
    pub(super) fn new(registry: &'a Registry, layers: Vec<Layer>, has_all_layers: bool) -> Self {
        Self { registry, layers, has_all_layers, profile: Profile::default(), faults: Vec::new() }
    }

    pub(super) fn read(&mut self, complete: bool, nodes: Option<usize>) {
        Kind::CHOSEN.into_iter().for_each(|kind| self.drop_options_of_replaced(kind));
        let settings = self.merge();
        self.read_transports(&settings);
        for kind in Kind::CHOSEN {
            self.read_chosen(kind, &settings, complete);
        }
        for section in self.registry.of(Kind::Section) {
            match settings.get(section.name) {
                Some(value) => self.configure(section, value.clone()),
                // Defaults can clash with the rest too. A section that has none is simply absent.
                None => drop(self.install(section, Table::new().into())),
            }
        }
        self.profile.settings = Arc::new(settings);
        if !self.has_all_layers {
            return;
        }
        let transport = [Kind::Transport.name().to_owned()];
        let alone = self.profile.transports.is_empty() && !self.has_fault_under(&transport);
        if complete && alone && nodes.is_some_and(|nodes| nodes > 1) {
            let remedy = "add a table such as [transport.NAME]; `muster plugins` lists the names";
            self.faults.push(Fault::new(&transport, "several nodes need a transport", remedy));
        }
        let (mut faults, notes) = Review::all(&self.profile, nodes);
        // A faulty value gave way to its default, which is not the user's to answer for.
        faults.retain(|fault| self.faults.iter().all(|known| known.path != fault.path));
        self.faults.extend(faults);
        self.profile.notes.extend(notes);
    }

    pub(super) fn finish(mut self, mut problems: Vec<Problem>) -> Result<Profile, Problems> {
        for Fault { path, what, remedy } in std::mem::take(&mut self.faults) {
            problems.push(Problem {
                key: path.join("."),
                origin: self.locate(&path),
                what,
                remedy,
            });
        }
        if problems.is_empty() { Ok(self.profile) } else { Err(Problems(problems)) }
    }

    /// Options belong to the plugin that was chosen when they were set.
    fn drop_options_of_replaced(&mut self, kind: Kind) {
        let path = [kind.name().to_owned(), PLUGIN.to_owned()];
        let choice = |layer: &Layer| lookup(&layer.table, &path).cloned();
        let last = self.layers.iter().rev().find_map(choice);
        let mut chosen = None;
        for layer in &mut self.layers {
            chosen = choice(layer).or(chosen);
            if chosen.is_some() && chosen != last {
                layer.table.remove(kind.name());
            }
        }
    }

    fn merge(&mut self) -> Table {
        let mut known = vec![EXTENDS, Kind::Transport.name()];
        known.extend(Kind::CHOSEN.map(Kind::name));
        known.extend(self.registry.names(Kind::Section));
        let mut merged = Config::builder();
        for layer in &self.layers {
            let mut table = layer.table.clone();
            table.retain(|key, _| {
                let is_known = known.contains(&key);
                if !is_known {
                    self.faults.push(Fault::unknown(&[key.to_owned()], "table", key, &known));
                }
                is_known && key != EXTENDS
            });
            merged = merged.add_source(File::from_str(&table.to_string(), FileFormat::Toml));
        }
        merged.build().and_then(Config::try_deserialize).unwrap_or_else(|error| {
            self.faults.push(Fault::new(&[], error.to_string(), "correct it"));
            Table::new()
        })
    }

    fn read_transports(&mut self, settings: &Table) {
        let path = [Kind::Transport.name().to_owned()];
        for (name, _) in self.table_at(settings, &path) {
            let path = below(&path, &name);
            let Some(transport) = self.find(Kind::Transport, &name, &path) else { continue };
            let mut options = self.table_at(settings, &path);
            match options.remove(ENABLED) {
                None | Some(Value::Boolean(true)) => self.configure(transport, options.into()),
                Some(Value::Boolean(false)) => {}
                Some(other) => self.faults.push(Fault::new(
                    &below(&path, ENABLED),
                    format!("{other} is not true or false"),
                    "write true or false, without quotes",
                )),
            }
        }
    }

    fn read_chosen(&mut self, kind: Kind, settings: &Table, complete: bool) {
        let table = [kind.name().to_owned()];
        let path = below(&table, PLUGIN);
        let mut options = self.table_at(settings, &table);
        let Some(name) = options.remove(PLUGIN) else {
            let needed = complete || !options.is_empty();
            if needed && self.has_all_layers && !self.has_fault_under(&table) {
                let names = self.registry.names(kind).join(", ");
                let remedy = format!("extend a built-in profile, or set it to one of: {names}");
                self.faults.push(Fault::new(&path, "no plugin is chosen", remedy));
                for key in
                    options.keys().filter(|key| crate::text::nearest(key, [PLUGIN]).is_some())
                {
                    self.faults.push(Fault::unknown(&below(&table, key), "key", key, &[PLUGIN]));
                }
            }
            return;
        };
        let name = name.as_str().map_or_else(|| name.to_string(), String::from);
        let Some(plugin) = self.find(kind, &name, &path) else { return };
        // One line swaps the plugin even in the file that holds the old one's options.
        let takes = |plugin: &Registration, key: &str| plugin.schema().has_key(key);
        options.retain(|key, _| {
            let owner = self.registry.of(kind).find(|other| takes(other, key));
            let Some(owner) = owner.filter(|_| !takes(plugin, key)) else { return true };
            let note = format!("{kind}.{key} is ignored: it is for {}, not {name}", owner.name);
            self.profile.notes.push(note);
            false
        });
        self.configure(plugin, options.into());
    }

    /// Parses one config, leaving out each value that is at fault.
    fn configure(&mut self, registration: &Registration, mut value: Value) {
        let table = registration.table();
        let schema = registration.schema();
        let mut conformance = Conformance::new(&schema, &self.layers);
        if Kind::CHOSEN.contains(&registration.kind()) {
            conformance.reserve(below(&table, PLUGIN));
        } else if registration.kind() == Kind::Transport {
            conformance.reserve(below(&table, ENABLED));
        }
        self.faults.extend(conformance.check(&mut value, &table));
        while let Err(error) = self.install(registration, value.clone()) {
            let keys = error.path().iter().map_while(|segment| match segment {
                Segment::Map { key } => Some(key.clone()),
                _ => None,
            });
            let keys: Vec<_> = keys.collect();
            let path = [&table[..], &keys].concat();
            if !self.has_fault_under(&path) {
                let what = error.inner().message().to_owned();
                self.faults.push(Fault::new(&path, what, schema.advice(&keys)));
            }
            if remove(&mut value, &keys).is_none() {
                return;
            }
        }
    }

    fn install(&mut self, registration: &Registration, value: Value) -> Result<(), ParseError> {
        let (name, profile) = (registration.name.to_owned(), &mut self.profile);
        match registration.parse {
            Parser::Transport(parse) => profile.transports.push((name, parse(value)?)),
            Parser::Membership(parse) => profile.membership = Some((name, parse(value)?)),
            Parser::Consensus(parse) => profile.consensus = Some((name, parse(value)?)),
            Parser::Store(parse) => profile.store = Some((name, parse(value)?)),
            Parser::Section(parse) => profile.sections.push((name, parse(value)?)),
        }
        Ok(())
    }

    fn find(&mut self, kind: Kind, name: &str, path: &[String]) -> Option<&'static Registration> {
        let found = self.registry.find(kind, name);
        if found.is_none() {
            let thing = format!("{kind} plugin");
            self.faults.push(Fault::unknown(path, &thing, name, &self.registry.names(kind)));
        }
        found
    }

    fn table_at(&mut self, settings: &Table, path: &[String]) -> Table {
        let value = match lookup(settings, path) {
            Some(Value::Table(table)) => return table.clone(),
            Some(value) => value,
            None => return Table::new(),
        };
        let remedy = match path {
            [kind] if kind == Kind::Transport.name() => "write [transport.NAME]".to_owned(),
            [kind] => format!("write [{kind}], and plugin = \"NAME\" below it"),
            _ => format!("write [{}]; enabled = false below it drops it", path.join(".")),
        };
        self.faults.push(Fault::new(path, format!("{value} is not a table"), remedy));
        Table::new()
    }

    fn has_fault_under(&self, path: &[String]) -> bool {
        self.faults.iter().any(|fault| fault.path.starts_with(path))
    }

    /// The last layer that sets `path`, or else the nearest table around it.
    fn locate(&self, path: &[String]) -> String {
        let setter = (1..=path.len()).rev().find_map(|depth| {
            self.layers.iter().rfind(|layer| lookup(&layer.table, &path[..depth]).is_some())
        });
        let layer = setter.or_else(|| self.layers.iter().rfind(|layer| layer.is_document()));
        layer.map_or_else(|| "profile".to_owned(), |layer| layer.locate(path))
    }
}

fn remove(value: &mut Value, keys: &[String]) -> Option<Value> {
    let (last, parents) = keys.split_last()?;
    let parent = parents.iter().try_fold(value, |value, key| value.get_mut(key))?;
    parent.as_table_mut()?.remove(last)
}
