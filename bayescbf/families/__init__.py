"""The contract that every model meets, and a folder or module for each family."""
