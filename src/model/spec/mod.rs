//! Converts a stored spec to a type that cannot be invalid, or lists all of its faults.
//!
//! The webhook, the sync loop and `glff check` all convert through here, so they cannot disagree.

pub mod address;
pub mod alerts;
pub mod duration;
pub mod evolution;
mod lifecycle;
pub mod project;
pub mod resource;
pub mod secret_names;
pub mod selector;
pub mod store;
pub mod syntax;
pub mod system_paths;

use crate::model::config::{Gate, OperatorConfig};
use crate::text::quoted;
use std::{collections::HashSet, fmt};

#[derive(Clone, Debug, PartialEq)]
pub struct FieldError {
    pub field: String,
    pub message: String,
    /// What the operator does if this fault is stored already, which status then warns of.
    /// It is set only for faults that are denied only where they are new.
    pub workaround: Option<&'static str>,
}

impl fmt::Display for FieldError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: {}", self.field, self.message)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct FieldWarning {
    pub field: String,
    pub message: String,
}

/// The errors and warnings that a check has found.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Findings {
    pub errors: Vec<FieldError>,
    pub warnings: Vec<FieldWarning>,
}

impl Findings {
    pub fn deny(&mut self, field: impl Into<String>, message: impl Into<String>) {
        self.errors.push(FieldError {
            field: field.into(),
            message: message.into(),
            workaround: None,
        });
    }

    pub fn warn(&mut self, field: impl Into<String>, message: impl Into<String>) {
        self.warnings.push(FieldWarning {
            field: field.into(),
            message: message.into(),
        });
    }

    fn mend(&mut self, field: impl Into<String>, message: String) {
        self.deny_where_new(field, message, "the nearest allowed setting is in use");
    }

    fn deny_where_new(
        &mut self,
        field: impl Into<String>,
        message: String,
        workaround: &'static str,
    ) {
        self.errors.push(FieldError {
            field: field.into(),
            message,
            workaround: Some(workaround),
        });
    }

    fn invalid(&mut self, field: impl Into<String>, value: &str, allowed: impl fmt::Display) {
        self.deny(
            field,
            format!("Invalid value: {}: {allowed}", quoted(value)),
        );
    }

    fn parse<T>(
        &mut self,
        field: &str,
        value: &str,
        parser: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        match parser(value) {
            Ok(parsed) => Some(parsed),
            Err(allowed) => {
                self.invalid(field, value, allowed);
                None
            }
        }
    }

    /// True if `gate` is on, so that the field takes effect. Otherwise this records an error.
    fn gate_allows(&mut self, field: &str, gate: Gate, operator: &OperatorConfig) -> bool {
        if !operator.gates.on(gate) {
            self.mend(
                field,
                format!(
                    "Forbidden: needs the operator's feature gate {}, which is off",
                    gate.name()
                ),
            );
        }
        operator.gates.on(gate)
    }

    fn is_usable(&self) -> bool {
        self.errors.iter().all(|error| error.workaround.is_some())
    }

    /// Drops the errors that the stored object has too, so that an update is denied only for a fault that it brings in.
    /// List indexes are ignored, because an entry may move and stay the same fault.
    pub fn drop_preexisting_errors(&mut self, stored: &Findings) {
        let identity = |error: &FieldError| {
            (
                error.field.replace(|c: char| c.is_ascii_digit(), ""),
                error.message.clone(),
            )
        };
        let stored: HashSet<_> = stored.errors.iter().map(identity).collect();
        self.errors
            .retain(|error| !stored.contains(&identity(error)));
    }

    pub fn describe_errors(&self) -> String {
        self.errors
            .iter()
            .map(FieldError::to_string)
            .collect::<Vec<_>>()
            .join("; ")
    }

    fn unreadable(error: &serde_json::Error) -> Self {
        let mut findings = Self::default();
        findings.deny(
            "spec",
            crate::text::cut(format!("cannot be read: {error}; apply it again"), 300),
        );
        findings
    }
}
