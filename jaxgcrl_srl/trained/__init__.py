"""What is done with a finished run: load it, evaluate it, forecast with it, and render it."""
