//! What a class cache is tried on: labelled flows, or any labelled vectors.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use flowcache_classify::similar::Points;

use super::dataset::{Dataset, Names};
use super::table::{self, Table};

pub enum Workload {
    Flows(Dataset),
    Vectors(Vectors),
}

pub struct Vectors {
    pub points: Points,
    pub labels: Vec<u16>,
    pub classes: Names,
}

impl Workload {
    /// A file with a `sizes` column holds flows.
    pub fn read(path: &Path) -> Result<Self> {
        Table::read(path, |table| match table.find("sizes")? {
            Some(_) => Dataset::parse(table).map(Self::Flows),
            None => Vectors::parse(table).context("read as vectors, for want of a `sizes` column").map(Self::Vectors),
        })
    }

    pub fn class_names(&self) -> &[String] {
        match self {
            Self::Flows(dataset) => &dataset.classes.list,
            Self::Vectors(vectors) => &vectors.classes.list,
        }
    }
}

impl Vectors {
    /// A vector is the numbers of every column but `label`, `time` and `group`. A cell may hold several.
    fn parse(table: &Table) -> Result<Self> {
        let label = table.column("label")?;
        let holds_numbers = |column: &usize| !["label", "time", "group", ""].contains(&table.header[*column].as_str());
        let columns: Vec<usize> = (0..table.header.len()).filter(holds_numbers).collect();
        let (mut points, mut labels, mut classes) = (None, Vec::new(), Names::default());
        table.for_each_row(|row| {
            let words = columns.iter().flat_map(|&column| row[column].split_whitespace());
            let vector = words.map(coordinate).collect::<Result<Vec<f32>>>()?;
            ensure!(!vector.is_empty(), "the row has no numbers");
            let points = points.get_or_insert_with(|| Points::new(vector.len()));
            let (length, expected) = (vector.len(), points.dimensions);
            ensure!(length == expected, "the row has {length} numbers, but the first has {expected}");
            points.set(points.count(), &vector);
            labels.push(classes.class(&row[label])?);
            Ok(())
        })?;
        Ok(Self { points: points.context("it has no rows")?, labels, classes })
    }
}

/// The bound keeps squared distances finite.
fn coordinate(word: &str) -> Result<f32> {
    let number = table::number(word).filter(|number| number.abs() <= 1e15);
    Ok(number.with_context(|| format!("`{word}` is not a number between -1e15 and 1e15"))? as f32)
}
