use std::io::Read;
use std::path::Path;

use toml::de::{DeTable, DeValue};
use toml::{Table, Value};

use super::Problem;
use crate::text::{self, TextError};

/// The largest profile.
const FILE_BYTES_MAX: u64 = 1 << 20;
/// The most keys in the path of one assignment.
const DEPTH_MAX: usize = 16;

/// The settings from one file, variable or argument.
#[derive(Clone)]
pub(super) struct Layer {
    origin: String,
    pub(super) table: Table,
    source: Source,
}

#[derive(Clone)]
enum Source {
    /// The TOML that the table came from.
    Document(String),
    /// The one value as it was typed, where nothing tells `7` from `"7"`.
    Assignment(Vec<String>, String),
}

impl Layer {
    pub(super) fn text(origin: &str, toml: &str) -> Result<Self, Vec<Problem>> {
        let toml = toml.replace("\r\n", "\n").replace('\r', "\n");
        match toml.parse() {
            Ok(table) => Ok(Self { origin: origin.into(), table, source: Source::Document(toml) }),
            Err(error) => Err(syntax_problems(origin, &toml, error)),
        }
    }

    pub(super) fn file(path: &Path) -> Result<Self, Vec<Problem>> {
        let origin = path.display().to_string();
        let refuse = |what: String, remedy| vec![Problem::in_layer(&origin, what, remedy)];
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes))
            .map_err(|error| refuse(format!("cannot be read: {error}"), "check the path"))?;
        if bytes.len() as u64 > FILE_BYTES_MAX {
            return Err(refuse("is too large for a profile".into(), "check the path"));
        }
        let undecodable = |error: TextError| refuse(error.to_string(), "save it as UTF-8 text");
        match text::decode(&bytes, None) {
            Ok(toml) => Self::text(&origin, &toml),
            // The code page does not matter while only comments depend on it.
            Err(error @ TextError::CodePage { .. }) => {
                let layer = Self::text(&origin, &String::from_utf8_lossy(&bytes)).ok();
                let intact = |layer: &Self| !layer.table.to_string().contains('\u{FFFD}');
                layer.filter(intact).ok_or_else(|| undecodable(error))
            }
            Err(error) => Err(undecodable(error)),
        }
    }

    pub(super) fn assignment(origin: &str, key: &str, typed: &str) -> Result<Self, Vec<Problem>> {
        let path: Vec<_> = key.split('.').map(|part| part.trim().to_owned()).collect();
        if path.len() > DEPTH_MAX || path.iter().any(String::is_empty) {
            let what = format!("{key:?} is not a key");
            return Err(vec![Problem::in_layer(origin, what, "keys look like consensus.plugin")]);
        }
        let typed = typed.trim();
        let value = typed.parse().unwrap_or_else(|_| Value::from(typed));
        let nest = |value, key: &String| Table::from_iter([(key.clone(), value)]);
        let inner = path[1..].iter().rfold(value, |value, key| nest(value, key).into());
        let table = nest(inner, &path[0]);
        Ok(Self { origin: origin.into(), table, source: Source::Assignment(path, typed.into()) })
    }

    pub(super) fn is_document(&self) -> bool {
        matches!(self.source, Source::Document(_))
    }

    /// What was typed for `path`, if this layer is an assignment to it.
    pub(super) fn typed(&self, path: &[String]) -> Option<&str> {
        match &self.source {
            Source::Assignment(assigned, typed) if assigned == path => Some(typed),
            _ => None,
        }
    }

    /// Names the layer, with the line on which it sets `path` if it has lines.
    pub(super) fn locate(&self, path: &[String]) -> String {
        let Source::Document(toml) = &self.source else { return self.origin.clone() };
        let document = DeTable::parse(toml).ok();
        let mut table = document.as_ref().map(toml::Spanned::get_ref);
        let mut offset = None;
        for part in path {
            let found = table.and_then(|table| table.iter().find(|(key, _)| key.get_ref() == part));
            let Some((key, value)) = found else { break };
            offset = Some(key.span().start);
            table = if let DeValue::Table(inner) = value.get_ref() { Some(inner) } else { None };
        }
        match offset {
            Some(offset) => format!("{}:{}", self.origin, line_at(toml, offset)),
            None => self.origin.clone(),
        }
    }
}

pub(super) fn lookup<'a>(table: &'a Table, path: &[String]) -> Option<&'a Value> {
    let (first, rest) = path.split_first()?;
    rest.iter().try_fold(table.get(first)?, |value, key| value.get(key))
}

/// One problem for each line that is not TOML.
fn syntax_problems(origin: &str, toml: &str, first: toml::de::Error) -> Vec<Problem> {
    let (_, mut errors) = DeTable::parse_recoverable(toml);
    errors.insert(0, first);
    let line = |error: &toml::de::Error| line_at(toml, error.span().map_or(0, |span| span.start));
    errors.sort_by_key(line);
    errors.dedup_by_key(|error| line(error));
    let problem = |error: &toml::de::Error| {
        let text = toml.lines().nth(line(error) - 1).unwrap_or_default();
        let remedy = if text.contains(['“', '”', '‘', '’', '„']) {
            "use straight quotes (\")"
        } else if text.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
            "replace the special spaces on this line with plain ones"
        } else if text.contains('\\') {
            "put text that has backslashes in single quotes"
        } else {
            "write each line as [table] or key = value, once, with text in quotes"
        };
        let what = format!("not valid TOML: {}", error.message());
        Problem::in_layer(&format!("{origin}:{}", line(error)), what, remedy)
    };
    errors.iter().map(problem).collect()
}

fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
}
