//! From text to one JSON tree a document, at a bounded cost.

use std::cell::Cell;
use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Number, Value};

use super::MAX_FILE_BYTES;
use crate::rules::clip;

/// What one file may grow to once its aliases are expanded: the bytes of its text, plus `NODE_COST` a value.
const BUDGET: usize = 4 * MAX_FILE_BYTES;
const NODE_COST: usize = 32;
/// The YAML scanner's time grows with the square of the depth of brackets, and it has no limit of its own.
const MAX_BRACKETS: usize = 128;
/// The YAML reader holds all of a document's values, at some 200 bytes each, before [`Tree`] sees the first.
const MAX_ENTRIES: usize = 250_000;

/// Each document that is not empty, or what is wrong with its syntax.
pub(super) fn documents(text: &str) -> Box<dyn Iterator<Item = Result<Value, String>> + '_> {
    if let Some(values) = json_stream(text) {
        return Box::new(values.into_iter().map(Ok));
    }
    let budget = Cell::new(BUDGET);
    let values = split(text).filter(|(_, part)| has_content(part)).map(move |(line, part)| yaml(line, part, &budget));
    Box::new(values.filter(|value| !matches!(value, Ok(Value::Null))))
}

/// YAML reads most JSON, but not several values in a row, nor escaped surrogate pairs.
fn json_stream(text: &str) -> Option<Vec<Value>> {
    let budget = Cell::new(BUDGET);
    let mut reader = serde_json::Deserializer::from_str(text);
    let mut values = Vec::new();
    while reader.end().is_err() {
        values.push(Tree(&budget).deserialize(&mut reader).ok().filter(|it| it.is_object() || it.is_array())?);
    }
    Some(values)
}

/// Cuts at the document markers, which YAML forbids inside a document, so that a syntax error stays in its part.
/// Gives each part with the number of lines before it.
fn split(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let is_marker = |line: &str| {
        let rest = line.strip_prefix("---").or_else(|| line.strip_prefix("..."));
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with([' ', '\t', '\n']))
    };
    let (mut rest, mut lines_before) = (text, 0);
    std::iter::from_fn(move || {
        let mut lines = rest.split_inclusive('\n');
        let first = lines.next()?;
        let (count, length) = lines
            .take_while(|line| !is_marker(line))
            .fold((1, first.len()), |(n, sum), line| (n + 1, sum + line.len()));
        let (part, after) = rest.split_at(length);
        let start = lines_before;
        (rest, lines_before) = (after, start + count);
        Some((start, if is_marker(first) { part.strip_prefix("...").unwrap_or(part) } else { part }))
    })
}

fn has_content(part: &str) -> bool {
    let part = part.strip_prefix("---").unwrap_or(part);
    part.lines().any(|line| !line.starts_with('%') && !line.trim().is_empty() && !line.trim().starts_with('#'))
}

fn yaml(lines_before: usize, part: &str, budget: &Cell<usize>) -> Result<Value, String> {
    let mut depth = 0usize;
    for byte in part.bytes() {
        match byte {
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > MAX_BRACKETS {
            return Err(format!("has more than {MAX_BRACKETS} open brackets; close them"));
        }
    }
    if most_entries(part) > MAX_ENTRIES {
        return Err(format!("has more than {MAX_ENTRIES} keys and items; split it into documents with ---"));
    }
    let read = |text: &str| Tree(budget).deserialize(serde_yaml::Deserializer::from_str(text));
    read(part).map_err(|error| {
        // Read it again at its place in the file, so that the message has the file's line numbers.
        let placed = (budget.get() > 0).then(|| read(&("\n".repeat(lines_before) + part)).err()).flatten();
        format!(
            "is not valid YAML: {}{}",
            placed.unwrap_or(error),
            likely_cause(lines_before, part).unwrap_or_default()
        )
    })
}

/// Every key and item comes with one of these marks. Those in strings and comments only make the count too high.
fn most_entries(part: &str) -> usize {
    let is_mark = |&(at, byte): &(usize, u8)| match byte {
        b'-' => part.as_bytes().get(at + 1).is_none_or(|next| !next.is_ascii_graphic()),
        _ => b":,?[{".contains(&byte),
    };
    part.bytes().enumerate().filter(is_mark).count()
}

/// Slips that are hard to see, and that the YAML parser does not name.
fn likely_cause(lines_before: usize, part: &str) -> Option<String> {
    part.lines().zip(lines_before + 1..).find_map(|(line, number)| {
        let cause = match line.trim_start_matches(' ') {
            text if text.starts_with('\t') => "is indented with a tab; use spaces",
            text if text.starts_with("```") => "is a Markdown fence; remove it",
            text if text.contains('\u{a0}') => "has a no-break space; retype it",
            _ => return None,
        };
        Some(format!(". Line {number} {cause}"))
    })
}

/// Builds a tree as kubectl would: merge keys are applied, nulls dropped, and `1e3` is a whole number.
#[derive(Clone, Copy)]
struct Tree<'a>(&'a Cell<usize>);

impl Tree<'_> {
    fn spend<E: Error>(self, bytes: usize) -> Result<(), E> {
        self.0.set(self.0.get().saturating_sub(bytes + NODE_COST));
        match self.0.get() {
            0 => Err(E::custom("the file holds too many values; use fewer aliases, or split it")),
            _ => Ok(()),
        }
    }
}

impl<'de> DeserializeSeed<'de> for Tree<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        self.spend::<D::Error>(0)?;
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Tree<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a plain value, with no !tag")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_none<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i128<E: Error>(self, value: i128) -> Result<Value, E> {
        self.visit_f64(value as f64)
    }

    fn visit_u128<E: Error>(self, value: u128) -> Result<Value, E> {
        self.visit_f64(value as f64)
    }

    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        let text = value.to_string();
        let number = text.parse::<i64>().ok().map(Number::from).or_else(|| Number::from_f64(value));
        Ok(number.map_or(Value::String(text), Value::Number))
    }

    fn visit_str<E: Error>(self, value: &str) -> Result<Value, E> {
        self.spend(value.len()).map(|()| value.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| items.next_element_seed(self).transpose()).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let mut map = Map::new();
        while let Some(key) = entries.next_key::<String>()? {
            self.spend::<A::Error>(key.len())?;
            if map.contains_key(&key) {
                return Err(A::Error::custom(format!("the key {:?} appears twice; keep one", clip(&key))));
            }
            map.insert(key, entries.next_value_seed(self)?);
        }
        let bases = match map.remove("<<") {
            Some(Value::Array(bases)) => bases,
            base => base.into_iter().collect(),
        };
        for base in bases {
            let Value::Object(base) = base else { return Err(A::Error::custom("`<<` must name a mapping")) };
            for (key, value) in base {
                map.entry(key).or_insert(value);
            }
        }
        map.retain(|_, value| !value.is_null());
        Ok(Value::Object(map))
    }
}
