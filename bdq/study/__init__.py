"""Studies of models over many parameter values."""
