"""The HTTP listener: metrics for Prometheus, and the live page."""
