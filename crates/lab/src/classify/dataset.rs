//! Labelled flows, and their CSV form: `time,label,group,sizes`.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use flowcache_classify::train::Example;
use flowcache_classify::{Model, Request};
use flowcache_packet::{Nanos, SECOND};

use super::table::{self, Table};

/// Numbers names in the order in which they first come.
#[derive(Debug, Default, PartialEq)]
pub struct Names {
    pub list: Vec<String>,
    numbers: HashMap<String, usize>,
}

impl Names {
    pub fn number(&mut self, name: &str) -> usize {
        self.numbers.get(name).copied().unwrap_or_else(|| {
            self.numbers.insert(name.into(), self.list.len());
            self.list.push(name.into());
            self.list.len() - 1
        })
    }

    pub fn class(&mut self, label: &str) -> Result<u16> {
        ensure!(!label.is_empty(), "the label is empty");
        let class = u16::try_from(self.number(label)).ok().filter(|&class| class < u16::MAX - 1);
        class.context("there are more than 65,534 different labels")
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Dataset {
    pub flows: Vec<Example>,
    /// Each flow's start in seconds, or nothing if the file has no times.
    pub times: Vec<f64>,
    pub classes: Names,
    /// Empty if the file has no groups; then each flow is a group of its own.
    pub groups: Names,
}

impl Dataset {
    pub fn read(path: &Path) -> Result<Self> {
        Table::read(path, Self::parse)
    }

    pub fn parse(table: &Table) -> Result<Self> {
        let (label, sizes) = (table.column("label")?, table.column("sizes")?);
        let (time, group) = (table.find("time")?, table.find("group")?);
        let mut dataset = Self::default();
        table.for_each_row(|row| {
            if let Some(text) = time.map(|time| &row[time]) {
                dataset.times.push(table::number(text).with_context(|| format!("the time `{text}` is not seconds"))?);
            }
            dataset.push(&parse_sizes(&row[sizes])?, &row[label], group.map(|group| &row[group]))
        })?;
        ensure!(!dataset.flows.is_empty(), "it has no flows");
        Ok(dataset)
    }

    pub fn to_csv(&self) -> Result<Vec<u8>> {
        let mut rows = csv::Writer::from_writer(Vec::new());
        let wanted = [!self.times.is_empty(), true, !self.groups.list.is_empty(), true];
        let mut write =
            |row: [&str; 4]| rows.write_record(row.iter().zip(wanted).filter(|cell| cell.1).map(|cell| cell.0));
        write(["time", "label", "group", "sizes"])?;
        for (index, flow) in self.flows.iter().enumerate() {
            let time = format!("{:.6}", self.times.get(index).unwrap_or(&0.0));
            let group = self.groups.list.get(flow.group as usize).map_or("", String::as_str);
            let sizes: Vec<String> = flow.request.sizes().iter().map(i16::to_string).collect();
            write([&time, &self.classes.list[usize::from(flow.class)], group, &sizes.join(" ")])?;
        }
        Ok(rows.into_inner()?)
    }

    /// Gives each flow the model's answer as its label, and only the sizes that the model reads.
    pub fn relabel(&mut self, model: &mut Model) -> Result<()> {
        let read =
            |flow: &Example| Request::new(&flow.request.sizes()[..flow.request.sizes().len().min(model.inputs())]);
        let (requests, mut answers): (Vec<_>, _) = (self.flows.iter().map(read).collect(), Vec::new());
        model.infer(&requests, &mut answers)?;
        for (flow, (request, answer)) in self.flows.iter_mut().zip(requests.into_iter().zip(answers)) {
            (flow.request, flow.class) = (request, answer.class);
        }
        let list = model.class_names().to_vec();
        self.classes = Names { numbers: list.iter().cloned().zip(0..).collect(), list };
        Ok(())
    }

    /// From the start of the first flow. `None` if the file has no times.
    pub fn start_of(&self, flow: usize) -> Option<Nanos> {
        Some(((self.times.get(flow)? - self.times[0]) * SECOND as f64) as Nanos)
    }

    pub fn push(&mut self, sizes: &[i16], label: &str, group: Option<&str>) -> Result<()> {
        let group = group.map_or(self.flows.len(), |name| self.groups.number(name)) as u32;
        self.flows.push(Example { request: Request::new(sizes), class: self.classes.class(label)?, group });
        Ok(())
    }
}

/// Sizes saturate, as they do in the dataplane. Zeros are empty packets or padding, and are left out.
fn parse_sizes(text: &str) -> Result<Vec<i16>> {
    let mut sizes = Vec::new();
    for word in text.split_whitespace() {
        let size: i32 = word.parse().ok().with_context(|| format!("the size `{word}` is not a whole number"))?;
        sizes.extend((size != 0).then_some(size.clamp((-i16::MAX).into(), i16::MAX.into()) as i16));
    }
    ensure!(!sizes.is_empty(), "the flow has no sizes");
    Ok(sizes)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Dataset> {
        Dataset::parse(&Table::new(text)?)
    }

    #[test]
    fn spreadsheet_forms_read_as_the_clean_file() {
        let clean = parse("time,label,group,sizes\n0.5,dns,a,40 -56\n2,tls,b,517\n").unwrap();
        for text in [
            str::from_utf8(&clean.to_csv().unwrap()).unwrap(),
            "time,label,group,sizes\r\n0.5,dns,a,40 -56\r\n2,tls,b,517",
            "Flows of Monday,,,\nBy label and time\n\ntime,label,group,sizes\n0.5,dns,a,40 -56\n2,tls,b,517",
            "time,label,group,sizes\r0.5,dns,a,40 -56\r2,tls,b,517\r",
            "sep=;\nTime;Label;Group;Sizes;;\n;;;;;\n0,5;dns;a;40 -56;;\n\n2;tls;b;517;;\n",
            "\n\"SIZES\",\"note\",\"group\",\"label\",\"time\"\n\"40 -56\",\"x,\ny\",a,dns,0.5\n517,,b, tls ,2\n,,,,\n",
            "time\tlabel\tgroup\tsizes\n0.5\tdns\ta\t40  -56 0 0\n2\ttls\tb\t517\n",
        ] {
            assert_eq!(parse(text).unwrap(), clean, "{text:?}");
        }
    }

    #[test]
    fn a_bad_row_is_named_by_its_line() {
        for (text, message) in [
            ("label,sizes\r\n\r\ndns,40\r\n\r\n\r\ntls,5x7\r\n", "line 6: the size `5x7` is not a whole number"),
            ("label,sizes\ndns\n", "line 2: the row has 1 fields, but the header has 2"),
            ("label,sizes\ndns,40,56\n", "line 2: the row has 3 fields, but the header has 2"),
            ("label,sizes\n,40\n", "line 2: the label is empty"),
            ("label,sizes\ndns,\n", "line 2: the flow has no sizes"),
            ("time,label,sizes\nnoon,dns,40\n", "line 2: the time `noon` is not seconds"),
            ("label,size\ndns,40\n", "line 1: the header has no `sizes` column"),
            ("label,sizes,Label\n", "line 1: the header has two `label` columns"),
            ("label,sizes\n", "it has no flows"),
            ("\n", "it is empty"),
        ] {
            assert_eq!(format!("{:#}", parse(text).unwrap_err()), message);
        }
    }
}
