//! The files that responders already use. Each reader turns its format into [`Feature`]s, and
//! each writer does the reverse, so what a feature means is settled in one place.

pub(crate) mod cot;
mod csv;
mod export;
mod feature;
mod geojson;
mod gpx;
mod kml;
pub(crate) mod xml;

pub(crate) use feature::{Feature, Fields};

use crate::Problem;
use crate::import::Batch;
use crate::words::words;

words! {
    /// A file format.
    pub enum Format ("a file format") {
        /// A table with a row for each survivor.
        Csv = 0, "csv" | "tsv";
        /// GeoJSON, as in RFC 7946 or as CalTopo writes it.
        GeoJson = 1, "geojson" | "json";
        /// GPX 1.1.
        Gpx = 2, "gpx";
        /// KML 2.2.
        Kml = 3, "kml";
        /// Cursor-on-Target events.
        Cot = 4, "cot";
    }
}

impl Format {
    /// The media type of a file in this format.
    pub const fn media_type(self) -> &'static str {
        match self {
            Self::Csv => "text/csv; charset=utf-8",
            Self::GeoJson => "application/geo+json",
            Self::Gpx => "application/gpx+xml",
            Self::Kml => "application/vnd.google-earth.kml+xml",
            Self::Cot => "application/xml",
        }
    }

    /// The format that a file's content shows, whatever its name says.
    pub(crate) fn of(text: &str) -> Self {
        let mut text = text.trim_start();
        // JSON has no comments, but its reader is the one to say so.
        while text.starts_with("//") {
            text = text.split_once('\n').unwrap_or_default().1.trim_start();
        }
        match text.chars().next() {
            Some('{') => Self::GeoJson,
            Some('[') if text[1..].trim_start().starts_with(['{', ']']) => Self::GeoJson,
            Some('<') => match xml::root(text).as_deref() {
                Some("gpx") => Self::Gpx,
                Some("event" | "events") => Self::Cot,
                _ => Self::Kml,
            },
            _ => Self::Csv,
        }
    }

    /// Adds a file's features to `batch`. An error means that the rest cannot be read.
    pub(crate) fn read(self, text: &str, batch: &mut Batch<'_>) -> Result<(), Problem> {
        match self {
            Self::Csv => csv::read(text, batch),
            Self::GeoJson => geojson::read(text, batch),
            Self::Gpx => gpx::read(text, batch),
            Self::Kml => kml::read(text, batch),
            Self::Cot => cot::read(text, batch),
        }
    }
}

/// Finds the lines of offsets that never go back, in one pass over a text.
struct Lines<'a> {
    text: &'a [u8],
    offset: usize,
    line: usize,
}

impl<'a> Lines<'a> {
    fn new(text: &'a str) -> Self {
        Self { text: text.as_bytes(), offset: 0, line: 1 }
    }

    fn at(&mut self, offset: usize) -> usize {
        let passed = self.text.get(self.offset..offset).unwrap_or_default();
        self.line += passed.iter().filter(|byte| **byte == b'\n').count();
        self.offset += passed.len();
        self.line
    }
}

#[cfg(test)]
mod tests;
