//! Latitudes and longitudes in degrees, with or without minutes and seconds.

use super::Position;
use crate::Invalid;
use crate::error::invalid;
use crate::text::quote;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Axis {
    Latitude,
    Longitude,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Token {
    Number {
        value: f64,
        signed: bool,
        whole: bool,
    },
    /// The sign after degrees (0), minutes (1) or seconds (2).
    Unit(usize),
    Hemisphere(Axis, f64),
    /// What stands between a latitude and a longitude.
    Break,
}

/// Reads one angle, in which a comma can only be a decimal comma.
pub(super) fn parse_one(text: &str, axis: Axis) -> Result<f64, Invalid> {
    let name = if axis == Axis::Latitude { "latitude" } else { "longitude" };
    if text.trim().is_empty() {
        return Err(invalid!("the {name} is missing"));
    }
    // Spreadsheets write a small number as 1E-05.
    if let Ok(degrees) = text.trim().replace(',', ".").parse() {
        return Ok(degrees);
    }
    match tokens(&text.replace(',', ".")).and_then(|tokens| angle(&tokens)) {
        Some((degrees, named)) if named.is_none_or(|named| named == axis) => Ok(degrees),
        _ => Err(invalid!("{} is not a {name}", quote(text))),
    }
}

/// Reads two angles. The latitude is the first, unless their letters say otherwise.
pub(super) fn parse_pair(text: &str) -> Option<Result<Position, Invalid>> {
    // Brackets may enclose the pair. Around one angle they could be an accountant's minus.
    let bare = text.trim().strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    let tokens = tokens(&with_decimal_points(bare.unwrap_or(text)))?;
    let (first, second) = halves(&tokens)?;
    match (angle(first)?, angle(second)?) {
        ((lat, None | Some(Axis::Latitude)), (lon, None | Some(Axis::Longitude)))
        | ((lon, Some(Axis::Longitude)), (lat, Some(Axis::Latitude))) => {
            Some(Position::new(lat, lon))
        }
        _ => None,
    }
}

/// Spells an angle in degrees and minutes, or with seconds too.
pub(super) fn spell(degrees: f64, axis: Axis, with_seconds: bool) -> String {
    let letters = if axis == Axis::Latitude { ['N', 'S'] } else { ['E', 'W'] };
    let letter = letters[usize::from(degrees < 0.0)];
    // Rounding comes first, so that 59.99999 minutes carry into the degrees.
    let per_minute = if with_seconds { 6_000 } else { 10_000 };
    let steps = (degrees.abs() * 60.0 * per_minute as f64).round() as u64;
    let (minutes, rest) = (steps / per_minute, steps % per_minute);
    let (whole, minutes) = (minutes / 60, minutes % 60);
    match with_seconds {
        true => format!("{whole}°{minutes:02}'{:02}.{:02}\"{letter}", rest / 100, rest % 100),
        false => format!("{whole}°{minutes:02}.{rest:04}'{letter}"),
    }
}

/// Turns commas between digits into points, where something else parts the two angles.
fn with_decimal_points(text: &str) -> String {
    let characters: Vec<char> = text.trim().chars().collect();
    let is_inner_comma = |index: usize| match characters.get(index.wrapping_sub(1)..=index + 1) {
        Some([before, ',', after]) => before.is_ascii_digit() && after.is_ascii_digit(),
        _ => false,
    };
    let commas = (0..characters.len()).filter(|index| is_inner_comma(*index)).count();
    let decimal = commas == 2 && !text.contains('.');
    let convert =
        |(index, c): (usize, &char)| if decimal && is_inner_comma(index) { '.' } else { *c };
    characters.iter().enumerate().map(convert).collect()
}

fn tokens(text: &str) -> Option<Vec<Token>> {
    // East Asian keyboards type ASCII in full width.
    let narrow =
        |c| if ('！'..='～').contains(&c) { char::from((c as u32 - 0xfee0) as u8) } else { c };
    let text: String = text.chars().map(narrow).collect();
    let text = text.replace(['−', '–'], "-").replace("''", "\"").to_ascii_uppercase();
    let (mut rest, mut tokens) = (text.as_str(), Vec::new());
    while let Some(first) = rest.chars().next() {
        let mut length = first.len_utf8();
        match first {
            '0'..='9' | '.' | '-' | '+' => {
                let is_part = |c: char| c.is_ascii_digit() || c == '.';
                length += rest[1..].find(|c| !is_part(c)).unwrap_or(rest.len() - 1);
                let (value, whole) = (rest[..length].parse().ok()?, !rest[..length].contains('.'));
                tokens.push(Token::Number { value, signed: !is_part(first), whole });
                // Air crews write 9-0.3N for 9 degrees and 0.3 minutes.
                length += usize::from(whole && rest[length..].starts_with('-'));
            }
            '°' | 'º' | '˚' => tokens.push(Token::Unit(0)),
            '\'' | '′' | '’' | '‘' | '´' => tokens.push(Token::Unit(1)),
            '"' | '″' | '”' | '“' => tokens.push(Token::Unit(2)),
            'N' => tokens.push(Token::Hemisphere(Axis::Latitude, 1.0)),
            'S' => tokens.push(Token::Hemisphere(Axis::Latitude, -1.0)),
            'E' => tokens.push(Token::Hemisphere(Axis::Longitude, 1.0)),
            'W' => tokens.push(Token::Hemisphere(Axis::Longitude, -1.0)),
            ',' | ';' | '/' => tokens.push(Token::Break),
            ':' => {}
            _ if first.is_whitespace() => {}
            _ => return None,
        }
        rest = &rest[length..];
    }
    Some(tokens)
}

/// Finds where the first angle ends: at a break, by the letters, or else in the middle.
fn halves(tokens: &[Token]) -> Option<(&[Token], &[Token])> {
    if let Some(index) = tokens.iter().position(|token| *token == Token::Break) {
        return Some((&tokens[..index], &tokens[index + 1..]));
    }
    let mut letters = (0..tokens.len()).filter(|i| matches!(tokens[*i], Token::Hemisphere(..)));
    match (letters.next(), letters.next()) {
        (Some(0), Some(second)) => Some(tokens.split_at(second)),
        (Some(first), Some(_)) => Some(tokens.split_at(first + 1)),
        (None, _) if tokens.len().is_multiple_of(2) => Some(tokens.split_at(tokens.len() / 2)),
        _ => None,
    }
}

/// An angle in degrees, and the axis that its letter names.
fn angle(tokens: &[Token]) -> Option<(f64, Option<Axis>)> {
    let (letter, mut rest) = match tokens {
        [Token::Hemisphere(axis, sign), rest @ ..] | [rest @ .., Token::Hemisphere(axis, sign)] => {
            (Some((*axis, *sign)), rest)
        }
        _ => (None, tokens),
    };
    let (mut degrees, mut sign) = (0.0, letter.map_or(1.0, |(_, sign)| sign));
    for (place, per_degree) in [1.0, 60.0, 3600.0].into_iter().enumerate() {
        let (&Token::Number { value, signed, whole }, after) = rest.split_first()? else {
            return None;
        };
        rest = after.strip_prefix(&[Token::Unit(place)]).unwrap_or(after);
        // A sign beside a letter could cancel it or repeat it.
        if (signed && (place > 0 || letter.is_some())) || (place > 0 && value >= 60.0) {
            return None;
        }
        sign *= value.signum();
        degrees += value.abs() / per_degree;
        if rest.is_empty() {
            return Some((sign * degrees, letter.map(|(axis, _)| axis)));
        }
        if !whole {
            return None;
        }
    }
    None
}
