//! HdrHistogram's percentile table (`.hgrm`), which its plotting tools read.

use std::io::{self, Write};

use hdrhistogram::Histogram;

/// Rows for each halving of the distance to 100%, as in HdrHistogram's own output.
const TICKS_PER_HALF: u32 = 5;

/// Values are written in the unit that they were recorded in.
pub fn write(histogram: &Histogram<u64>, mut output: impl Write) -> io::Result<()> {
    writeln!(output, "{:>12} {:>14} {:>10} {:>14}\n", "Value", "Percentile", "TotalCount", "1/(1-Percentile)")?;
    let mut count = 0;
    for row in histogram.iter_quantiles(TICKS_PER_HALF) {
        count += row.count_since_last_iteration();
        let quantile = row.quantile_iterated_to();
        write!(output, "{:12.3} {quantile:2.12} {count:10}", row.value_iterated_to() as f64)?;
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
