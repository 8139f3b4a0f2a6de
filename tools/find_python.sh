#!/bin/sh
# Print the path of a Python that is 3.12 or later and can make virtual environments.
try() {
    found=$("$1" -c 'import sys, venv, ensurepip
assert sys.version_info >= (3, 12)
print(sys.executable)' 2>/dev/null) && echo "$found" && exit 0
}

if [ -n "${PYTHON:-}" ]; then
    try "$PYTHON"
    echo "$PYTHON is not Python 3.12 or later with the venv module." >&2
    exit 1
fi
for name in python3.12 python3.13 python3 python python3.14; do try "$name"; done
for path in "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python; do try "$path"; done
if command -v uv >/dev/null 2>&1; then try "$(uv python find '>=3.12' 2>/dev/null)"; fi
cat >&2 <<'END'
bayescbf needs Python 3.12 or later, and none was found. Install one, for example with
    uv python install 3.12    or    pyenv install 3.12    or    apt install python3.12-venv
and run make again, or name it: make PYTHON=/path/to/python3.12
END
exit 1
