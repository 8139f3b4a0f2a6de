"""``python -m bayescbf``."""

from bayescbf.cli import main

if __name__ == "__main__":
    main()
