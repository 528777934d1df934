"""Files, frames and bundled data sets to numeric columns."""
