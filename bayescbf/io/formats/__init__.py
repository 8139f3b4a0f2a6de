"""File formats. Each loader turns bytes into named objects: arrays, frames or sheets."""
