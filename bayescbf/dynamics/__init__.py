"""How the conditional mean Σ moves: BEKK and HAR, their parametrisation and their moments."""
