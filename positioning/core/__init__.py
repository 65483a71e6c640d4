"""The words that every other package shares: ids, readings, positions, limits and errors."""
