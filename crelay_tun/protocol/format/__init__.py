"""Frames and announcements, as bytes."""
