"""The compiled machine that runs a tape and differentiates it."""
