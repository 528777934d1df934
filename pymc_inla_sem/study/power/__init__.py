"""Power, bias and coverage, by fitting many simulated samples."""
