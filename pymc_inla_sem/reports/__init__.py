"""Text, HTML and figures."""
