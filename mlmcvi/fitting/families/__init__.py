"""The built-in guides."""
