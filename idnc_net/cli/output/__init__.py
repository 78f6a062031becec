"""Everything that the commands show: logs, progress, summaries and metrics."""
