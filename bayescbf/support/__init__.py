"""Small tools that every part uses: errors, atomic files, progress, seeds and threads."""
