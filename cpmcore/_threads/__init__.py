"""The parallel loop, work arrays, and what the machine allows."""
