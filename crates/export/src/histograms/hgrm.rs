//! HdrHistogram's percentile table (`.hgrm`), which its plotting tools read.

use std::io::{self, Write};

use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;

/// Rows for each halving of the distance to 100%, as in HdrHistogram's own output.
const TICKS_PER_HALF: u32 = 5;

/// Each row's value, its quantile, and the count up to it.
pub(crate) fn rows(histogram: &Histogram<u64>) -> impl Iterator<Item = (u64, f64, u64)> {
    histogram.iter_quantiles(TICKS_PER_HALF).scan(0u64, |count, row| {
        *count = count.saturating_add(row.count_since_last_iteration());
        Some((row.value_iterated_to(), row.quantile_iterated_to(), *count))
    })
}

/// Values are written in the unit that they were recorded in.
pub fn write(histogram: &Histogram<u64>, mut output: impl Write) -> io::Result<()> {
    writeln!(output, "{:>12} {:>14} {:>10} {:>14}\n", "Value", "Percentile", "TotalCount", "1/(1-Percentile)")?;
    for (value, quantile, count) in rows(histogram) {
        write!(output, "{:12.3} {quantile:2.12} {count:10}", value as f64)?;
        if quantile < 1.0 {
            write!(output, " {:14.2}", 1.0 / (1.0 - quantile))?;
        }
        writeln!(output)?;
    }
    let sub_buckets = 2 * histogram.distinct_values() / (usize::from(histogram.buckets()) + 1);
    writeln!(output, "#[Mean    = {:12.3}, StdDeviation   = {:12.3}]", histogram.mean(), histogram.stdev())?;
    writeln!(output, "#[Max     = {:12.3}, Total count    = {:12}]", histogram.max() as f64, histogram.len())?;
    writeln!(output, "#[Buckets = {:12}, SubBuckets     = {sub_buckets:12}]", histogram.buckets())?;
    output.flush()
}

pub fn is_header(line: &str) -> bool {
    line.split_whitespace().take(3).eq(["Value", "Percentile", "TotalCount"])
}

/// Each row's value in nanoseconds, and the count up to it.
pub fn read(text: &str) -> Result<Vec<(u64, u64)>> {
    let (mut rows, mut reached) = (Vec::new(), 0.0);
    let is_row = |line: &str| !(line.is_empty() || line.starts_with('#') || is_header(line));
    for (number, line) in (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| is_row(line)) {
        let (value, quantile, count) =
            row(line).with_context(|| format!("line {number} is not a value, a percentile and a count"))?;
        let advice = "HistogramLogProcessor writes those with -outputValueUnitRatio 1";
        ensure!(value.fract() == 0.0, "line {number} has {value}, which is not whole nanoseconds; {advice}");
        let (least, counted) = rows.last().copied().unwrap_or_default();
        ensure!(value as u64 >= least && count >= counted, "line {number} is out of order");
        rows.push((value as u64, count));
        reached = quantile;
    }
    ensure!(!rows.is_empty(), "the histogram is empty");
    ensure!(reached == 1.0, "the histogram is cut short before its maximum");
    Ok(rows)
}

fn row(line: &str) -> Option<(f64, f64, u64)> {
    let mut columns = line.split_whitespace();
    let value = columns.next()?.parse().ok().filter(|value| (0.0..1e18).contains(value))?;
    Some((value, columns.next()?.parse().ok()?, columns.next()?.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(values: std::ops::Range<u64>) -> Vec<String> {
        let mut histogram = Histogram::new_with_max(3_600_000, 3).unwrap();
        values.for_each(|value| histogram.record(value).unwrap());
        let mut text = Vec::new();
        write(&histogram, &mut text).unwrap();
        String::from_utf8(text).unwrap().lines().map(String::from).collect()
    }

    #[test]
    fn rows_run_from_the_least_value_to_the_greatest() {
        let lines = lines(1..101);
        let start = [
            "       Value     Percentile TotalCount 1/(1-Percentile)",
            "",
            "       1.000 0.000000000000          1           1.00",
        ];
        let end = [
            "     100.000 1.000000000000        100",
            "#[Mean    =       50.500, StdDeviation   =       28.866]",
            "#[Max     =      100.000, Total count    =          100]",
            "#[Buckets =           12, SubBuckets     =         2048]",
        ];
        assert_eq!(lines[..3], start);
        assert!(lines.iter().any(|line| line == "      50.000 0.500000000000         50           2.00"), "{lines:#?}");
        assert_eq!(lines[lines.len() - 4..], end);
    }

    #[test]
    fn reading_gives_back_the_rows_and_names_a_bad_line() {
        let text = lines(1..101).join("\r\n");
        let rows = read(&text).unwrap();
        assert!(rows.contains(&(50, 50)) && rows.ends_with(&[(100, 100)]), "{rows:?}");
        let error = |from, to| read(&text.replacen(from, to, 1)).unwrap_err().to_string();
        assert_eq!(error("1.000", "NaN"), "line 3 is not a value, a percentile and a count");
        assert_eq!(error("1.000", "99"), "line 4 is out of order");
        assert!(error("1.000", "0.002").starts_with("line 3 has 0.002, which is not whole nanoseconds"));
        assert_eq!(error("     100.000 1.0", "#"), "the histogram is cut short before its maximum");
        assert_eq!(read(&lines(0..0).join("\n")).unwrap_err().to_string(), "the histogram is empty");
    }

    #[test]
    fn an_empty_histogram_has_no_rows() {
        let lines = lines(0..0);
        assert_eq!((lines.len(), lines[2].as_str()), (5, "#[Mean    =        0.000, StdDeviation   =        0.000]"));
    }
}
