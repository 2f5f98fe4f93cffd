//! A deterministic simulator that drives the production core.
