"""What the filters share whose assets come and go."""
