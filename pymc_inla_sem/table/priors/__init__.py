"""Prior strings, and which parameter gets which."""
