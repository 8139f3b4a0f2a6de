"""The labelled array, and its validation and cleaning. It knows no file format."""
