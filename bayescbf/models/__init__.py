"""What users hold: the models, their registry, model files and `load`."""
