"""The one-page report: an analysis with sensible defaults, and its HTML."""
