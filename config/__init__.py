"""The site file and the points file."""
