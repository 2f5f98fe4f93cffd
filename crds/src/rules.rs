//! The rules on single values. Each has its Rust check, its CEL expression and its message side by side.

use std::fmt::{self, Debug};
use std::time::Duration;

use serde_json::{Value, json};

use crate::units::{DURATION_PATTERN, MAX_BYTES, MAX_TEXT, QUANTITY_PATTERN, Quantity, parse_duration};

/// One broken rule.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {message}")]
pub struct FieldError {
    /// The field's path, such as `spec.limits.iops`.
    pub field: String,
    /// What is wrong, and how to mend it.
    pub message: String,
}

/// Every rule that an object breaks. Never empty.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Invalid(pub Vec<FieldError>);

impl fmt::Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(FieldError::to_string).collect::<Vec<_>>().join("; "))
    }
}

/// A rule as the API server checks it.
pub(crate) fn cel(rule: &str, message: &str) -> Value {
    json!({"rule": rule, "message": message})
}

/// A whole number from 1 to `max`.
pub(crate) struct Count {
    max: u64,
    example: u64,
}

pub(crate) const IOPS: Count = Count { max: 1_000_000_000_000, example: 32_000 };
pub(crate) const WEIGHT: Count = Count { max: 10_000, example: 100 };

impl Count {
    fn message(&self) -> String {
        format!("must be a whole number from 1 to {}, such as {}", self.max, self.example)
    }

    pub(crate) fn cel(&self) -> Value {
        cel(&format!("self >= 1 && self <= {}", self.max), &self.message())
    }
}

/// A number above 0 and at most `max`.
pub(crate) struct Factor {
    max: f64,
}

pub(crate) const FRACTION: Factor = Factor { max: 1.0 };
pub(crate) const GAIN: Factor = Factor { max: 2.0 };

impl Factor {
    fn message(&self) -> String {
        format!("must be above 0 and at most {}, such as 0.5", self.max)
    }

    pub(crate) fn cel(&self) -> Value {
        cel(&format!("self > 0.0 && self <= {:.1}", self.max), &self.message())
    }
}

/// A duration from zero to `max_seconds`.
pub(crate) struct Span {
    max_seconds: u64,
}

pub(crate) const BURST: Span = Span { max_seconds: 10 };
pub(crate) const HOLD: Span = Span { max_seconds: 600 };

impl Span {
    fn message(&self) -> String {
        format!("must be a duration from 0s to {}s, with its unit, such as 500ms or 2s", self.max_seconds)
    }

    pub(crate) fn cel(&self) -> Value {
        let form = format!("size(self) <= {MAX_TEXT} && self.matches('{DURATION_PATTERN}')");
        cel(&format!("{form} && duration(self) <= duration('{}s')", self.max_seconds), &self.message())
    }
}

const BYTES: &str = "must be a number of bytes from 1 to 1Pi, such as 500Mi, 2G or 1048576";

pub(crate) fn bytes_cel() -> Value {
    let form = format!("size(self) <= {MAX_TEXT} && self.matches('{QUANTITY_PATTERN}')");
    let range = "!quantity(self).isLessThan(quantity('1')) && !quantity(self).isGreaterThan(quantity('1Pi'))";
    cel(&format!("type(self) == int ? self >= 1 && self <= {MAX_BYTES} : {form} && {range}"), BYTES)
}

/// Gathers errors, so that one run reports them all. A refused value reads as zero, which `finish` discards.
#[derive(Default)]
pub(crate) struct Checker(Vec<FieldError>);

impl Checker {
    pub(crate) fn refuse(&mut self, field: &str, message: impl Into<String>) {
        self.0.push(FieldError { field: field.to_owned(), message: message.into() });
    }

    pub(crate) fn require(&mut self, holds: bool, field: &str, message: &str) {
        if !holds {
            self.refuse(field, message);
        }
    }

    pub(crate) fn count(&mut self, field: &str, value: i64, rule: &Count) -> u64 {
        let good = u64::try_from(value).ok().filter(|count| (1..=rule.max).contains(count));
        self.accept(good, field, &value, &rule.message())
    }

    pub(crate) fn factor(&mut self, field: &str, value: f64, rule: &Factor) -> f64 {
        self.accept((value > 0.0 && value <= rule.max).then_some(value), field, &value, &rule.message())
    }

    pub(crate) fn millis(&mut self, field: &str, value: &str, rule: &Span) -> u32 {
        let good = parse_duration(value).filter(|span| *span <= Duration::from_secs(rule.max_seconds));
        self.accept(good.and_then(|span| span.as_millis().try_into().ok()), field, &clip(value), &rule.message())
    }

    pub(crate) fn bytes(&mut self, field: &str, value: &Quantity) -> u64 {
        self.accept(value.bytes(), field, &clip(&value.to_string()), BYTES)
    }

    pub(crate) fn finish<T>(self, value: T) -> Result<T, Invalid> {
        if self.0.is_empty() { Ok(value) } else { Err(Invalid(self.0)) }
    }

    fn accept<T: Default>(&mut self, good: Option<T>, field: &str, found: &dyn Debug, message: &str) -> T {
        good.unwrap_or_else(|| {
            self.refuse(field, format!("{message} (found {found:?})"));
            T::default()
        })
    }
}

/// The start of a user's text, short enough for a message.
pub(crate) fn clip(text: &str) -> String {
    match text.char_indices().nth(64) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

pub(crate) const NAME: &str = "must be at most 253 lower-case letters, digits, '-' and '.', with a letter or digit at \
                               each end, such as acme-prod";

/// Whether the API server would take this as an object's name.
pub(crate) fn is_object_name(name: &str) -> bool {
    let is_label = |label: &str| {
        !label.is_empty()
            && !label.starts_with('-')
            && !label.ends_with('-')
            && label.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
    };
    name.len() <= 253 && name.split('.').all(is_label)
}
