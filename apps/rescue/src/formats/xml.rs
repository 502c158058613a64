//! What the XML formats share. No entity is ever defined or fetched.

use std::fmt::Write;

use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::Lines;
use crate::error::invalid;
use crate::text::{is_unprintable, quote};
use crate::{Invalid, Position, Problem};

pub(crate) const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";
const DEPTH_MAX: usize = 64;
/// The most elements and attributes in one record: enough for a track of 100,000 points.
const RECORD_PARTS_MAX: usize = 600_000;

/// An element and all that is in it. Names have no prefix, and are in lower case.
#[derive(Debug, Default)]
pub(crate) struct Element {
    pub(crate) name: String,
    pub(super) attributes: Vec<(String, String)>,
    pub(super) children: Vec<Element>,
    pub(super) text: String,
}

impl Element {
    pub(crate) fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(key, _)| key == name).map(|(_, value)| value.trim())
    }

    pub(super) fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.name == name)
    }

    /// The outermost elements inside this one that `matches` accepts.
    pub(super) fn find(&self, matches: &dyn Fn(&Self) -> bool) -> Vec<&Self> {
        let within = |child| if matches(child) { vec![child] } else { Self::find(child, matches) };
        self.children.iter().flat_map(within).collect()
    }

    pub(super) fn named(&self, name: &str) -> Vec<&Self> {
        self.find(&|element| element.name == name)
    }

    /// The place in the attributes `lat` and `lon`.
    pub(super) fn position(&self) -> Result<Position, Invalid> {
        let angle = |name| self.attribute(name).unwrap_or_default();
        Position::from_angles(angle("lat"), angle("lon"))
    }

    fn open(start: &BytesStart<'_>, room: &mut usize) -> Result<Self, Invalid> {
        let mut spend = || {
            let left = room.checked_sub(1).map(|left| *room = left);
            left.ok_or_else(|| {
                invalid!("one feature may have {RECORD_PARTS_MAX} elements and attributes")
            })
        };
        spend()?;
        let mut element =
            Self { name: start.local_name().as_ref().to_lowercase(), ..Self::default() };
        for attribute in start.attributes() {
            spend()?;
            let attribute = attribute.map_err(malformed)?;
            let value = attribute.normalized_value(XmlVersion::Implicit1_0).map_err(malformed)?;
            element
                .attributes
                .push((attribute.key.local_name().as_ref().to_lowercase(), value.into()));
        }
        Ok(element)
    }
}

/// The name of the first element.
pub(super) fn root(text: &str) -> Option<String> {
    let mut reader = Reader::from_str(text);
    loop {
        match reader.read_event().ok()? {
            Event::Start(tag) | Event::Empty(tag) => {
                return Some(tag.local_name().as_ref().to_lowercase());
            }
            Event::Eof => return None,
            _ => {}
        }
    }
}

/// Hands `each` the outermost elements that have one of `names`, with their lines. Only one such
/// record is in memory at a time.
pub(crate) fn records(
    text: &str,
    names: &[&str],
    mut each: impl FnMut(usize, Element) -> Result<(), Problem>,
) -> Result<(), Problem> {
    let (mut reader, mut lines) = (Reader::from_str(text), Lines::new(text));
    reader.config_mut().expand_empty_elements = true;
    let mut walk = Walk { names, depth: 0, open: Vec::new(), room: 0 };
    let mut record_line = 1;
    loop {
        let line = lines.at(reader.buffer_position() as usize);
        if walk.open.is_empty() {
            record_line = line;
        }
        let step = match reader.read_event() {
            Ok(Event::Eof) if walk.depth == 0 => return Ok(()),
            Ok(event) => walk.step(event),
            Err(error) => Err(malformed(error)),
        };
        if let Some(record) = step.map_err(|cause| Problem::at(line, cause))? {
            each(record_line, record)?;
        }
    }
}

struct Walk<'a> {
    names: &'a [&'a str],
    depth: usize,
    /// The current record, and the elements in it that have not closed yet.
    open: Vec<Element>,
    room: usize,
}

impl Walk<'_> {
    /// Returns a record when its end is reached.
    fn step(&mut self, event: Event<'_>) -> Result<Option<Element>, Invalid> {
        match (event, self.open.last_mut()) {
            (Event::Eof, _) => return Err(invalid!("the file ends in the middle of an element")),
            (Event::Start(_), _) if self.depth == DEPTH_MAX => {
                return Err(invalid!("elements may be nested at most {DEPTH_MAX} deep"));
            }
            (Event::Start(start), parent) => {
                self.depth += 1;
                let is_inside = parent.is_some();
                if !is_inside {
                    self.room = RECORD_PARTS_MAX;
                }
                let element = Element::open(&start, &mut self.room)?;
                if is_inside || self.names.contains(&element.name.as_str()) {
                    self.open.push(element);
                }
            }
            (Event::End(_), _) => {
                self.depth = self.depth.saturating_sub(1);
                match (self.open.pop(), self.open.last_mut()) {
                    (Some(child), Some(parent)) => parent.children.push(child),
                    (record, _) => return Ok(record),
                }
            }
            (Event::Text(text), Some(element)) => element.text += &text.xml10_content(),
            (Event::CData(text), Some(element)) => element.text += &text.xml10_content(),
            (Event::GeneralRef(name), Some(element)) => {
                match name.resolve_char_ref().map_err(malformed)? {
                    Some(character) => element.text.push(character),
                    None => {
                        let known = resolve_predefined_entity(&name);
                        element.text += known.ok_or_else(|| {
                            invalid!("the entity {} is not supported", quote(&name))
                        })?;
                    }
                }
            }
            _ => {}
        }
        Ok(None)
    }
}

fn malformed(error: impl std::fmt::Display) -> Invalid {
    invalid!("this is not well-formed XML: {error}")
}

/// Text as it may stand in an element or in a quoted attribute.
pub(super) fn escape(text: &str) -> String {
    let text = text.replace(|c| is_unprintable(c) && !matches!(c, '\n' | '\t'), " ");
    quick_xml::escape::escape(text).replace('\n', "&#10;").replace('\t', "&#9;")
}

/// An element with attributes, around `inner`, which is XML already.
pub(crate) fn element(name: &str, attributes: &[(&str, &str)], inner: &str) -> String {
    let mut out = format!("<{name}");
    for (key, value) in attributes {
        let _ = write!(out, " {key}=\"{}\"", escape(value));
    }
    out + &if inner.is_empty() { "/>".to_owned() } else { format!(">{inner}</{name}>") }
}

/// An element that holds text, or nothing where there is no text.
pub(super) fn leaf(name: &str, text: &str) -> String {
    if text.is_empty() { String::new() } else { element(name, &[], &escape(text)) }
}
