"""Positions from files, frames and lines of text."""
