"""Any model, run on a few factors of many assets."""
