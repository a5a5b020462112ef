//! What a fitted object keeps of its fit besides the matrices, as one text of JSON.

use std::path::Path;

use serde_json::{Value, json};
use topicstream_store::{Error, Result};

use super::{is_valid, json, summary_json};
use crate::run::summary::Summary;

/// The layout of fitted objects. The first had no record. Weights and gene sets are optional parts of the second.
const LAYOUT: u32 = 2;

pub struct Record {
    pub summary: Summary,
    /// The text of `progress.tsv`.
    pub progress: Option<String>,
    /// The texts of `guided.tsv` and `guided-genes.tsv`.
    pub guided: Option<[String; 2]>,
    /// The column sums of W.
    pub scales: Option<Vec<f64>>,
    /// The names of any batches, in the order of their multipliers. They are read with those.
    pub batches: Option<Vec<String>>,
}

fn summary_in(json: Value) -> Option<Summary> {
    serde_json::from_value::<json::Summary>(json).ok()?.live().filter(is_valid)
}

impl Record {
    /// Reads the record of the object at `path`.
    pub fn parse(text: &str, path: &Path) -> Result<Self> {
        let unreadable =
            || Error::input(path, "the record of its fit cannot be read", "fit again, or put the fit back");
        let mut json: Value =
            serde_json::from_str(text).ok().filter(Value::is_object).ok_or_else(unreadable)?;
        if json["layout"].as_u64().is_some_and(|layout| layout > LAYOUT.into()) {
            return Err(Error::input(path, "was fitted by a later release", "upgrade topicstream"));
        }
        let summary = summary_in(json["summary"].take()).ok_or_else(unreadable)?;
        let is_usable =
            |scales: &Vec<f64>| scales.len() == summary.k() && scales.iter().all(|&scale| scale > 0.0);
        Ok(Self {
            scales: serde_json::from_value(json["scales"].take()).ok().filter(is_usable),
            progress: json["progress"].as_str().map(str::to_owned),
            guided: serde_json::from_value(json["guided"].take()).ok(),
            batches: None,
            summary,
        })
    }

    /// Stands in where an object has none: it has the shape, the topics' `shares`, and no other figure. `None` if
    /// that is no possible shape.
    pub fn unknown(cells: usize, features: usize, shares: &[f64]) -> Option<Self> {
        let summary = summary_in(json!({
            "format": 1, "version": env!("CARGO_PKG_VERSION"), "loglik": null, "loglik_multinom": null,
            "deviance": null, "converged": false, "finished": true, "seconds": 0, "empty_cells": 0,
            "empty_features": 0, "topic_shares": shares, "iterations": 0, "kernel": "", "store": "",
            "data": { "cells": cells, "features": features, "nonzeros": 0, "total": f64::MAX, "fingerprint": "" },
            "settings": {
                "k": shares.len(), "seed": 0, "precision": "f64", "init": "unknown", "restarts": 0, "prior_rate": [],
                "tolerance": 0, "max_iterations": 0, "kkt_every": 0,
            },
        }))?;
        Some(Self { summary, progress: None, guided: None, scales: None, batches: None })
    }

    /// The number that marks each cell of the fit, so that those of two fits are not taken for one.
    pub fn origin(&self) -> Option<f64> {
        self.summary.likelihood.map(|own| own.loglik.abs())
    }

    /// What goes into `uns`: the summary's fields for people to read, and the record as `record`.
    pub fn notes(&self) -> Value {
        let mut notes = summary_json(&self.summary);
        if let Some(fields) = notes.as_object_mut() {
            fields.retain(|name, _| !["files", "sources", "checksum"].contains(&name.as_str()));
        }
        let mut record = json!({ "layout": LAYOUT, "summary": notes, "progress": self.progress, "scales": self.scales, "batches": self.batches });
        self.guided.iter().for_each(|tables| record["guided"] = json!(tables));
        notes["record"] = record.to_string().into();
        notes
    }
}
