"""From what users hold (results, limits, frames, files) to arrays and category ranges."""
