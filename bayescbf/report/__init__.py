"""The one-page report: a contest out of sample, its verdict, and the HTML."""
