"""Tests, profiles and scans."""
