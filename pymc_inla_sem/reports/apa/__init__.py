"""Tables for a manuscript, in the style of the American Psychological Association."""
