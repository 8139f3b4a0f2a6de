"""From prices to realized covariance matrices."""
