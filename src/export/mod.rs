//! Flow records and latency histograms, as files and text.
