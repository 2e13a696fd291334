"""What a fitted model is given afterwards, read as the fit read its own rows:
subjects to predict for, populations to average over, and markers."""
