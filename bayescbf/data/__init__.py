"""The labelled array, its validation, and the ways to get one."""
