"""What a family must answer, on plain arrays. Everything later is written against this."""
