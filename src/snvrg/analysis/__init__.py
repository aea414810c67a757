"""Everything that reads run folders: comparison, tuning and the report."""
