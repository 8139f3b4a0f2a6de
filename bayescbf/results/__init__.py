"""What `fit`, `fix` and `sample` return: thin fronts on inference, diagnostics and forecasts."""
